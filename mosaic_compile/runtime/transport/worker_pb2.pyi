from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Ring(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    RING_UNSPECIFIED: _ClassVar[Ring]
    RING_RESIDUES: _ClassVar[Ring]
    RING_DIGITS: _ClassVar[Ring]
RING_UNSPECIFIED: Ring
RING_RESIDUES: Ring
RING_DIGITS: Ring

class Chunk(_message.Message):
    __slots__ = ("data", "rows", "columns", "session", "handle", "first_row")
    DATA_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    SESSION_FIELD_NUMBER: _ClassVar[int]
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    FIRST_ROW_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    rows: int
    columns: int
    session: bytes
    handle: str
    first_row: int
    def __init__(self, data: _Optional[bytes] = ..., rows: _Optional[int] = ..., columns: _Optional[int] = ..., session: _Optional[bytes] = ..., handle: _Optional[str] = ..., first_row: _Optional[int] = ...) -> None: ...

class RenewRequest(_message.Message):
    __slots__ = ("session", "free")
    SESSION_FIELD_NUMBER: _ClassVar[int]
    FREE_FIELD_NUMBER: _ClassVar[int]
    session: bytes
    free: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, session: _Optional[bytes] = ..., free: _Optional[_Iterable[str]] = ...) -> None: ...

class Lease(_message.Message):
    __slots__ = ("milliseconds",)
    MILLISECONDS_FIELD_NUMBER: _ClassVar[int]
    milliseconds: int
    def __init__(self, milliseconds: _Optional[int] = ...) -> None: ...

class CloseRequest(_message.Message):
    __slots__ = ("session",)
    SESSION_FIELD_NUMBER: _ClassVar[int]
    session: bytes
    def __init__(self, session: _Optional[bytes] = ...) -> None: ...

class AllocateRequest(_message.Message):
    __slots__ = ("session", "handle", "ring", "rows", "columns")
    SESSION_FIELD_NUMBER: _ClassVar[int]
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    RING_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    session: bytes
    handle: str
    ring: Ring
    rows: int
    columns: int
    def __init__(self, session: _Optional[bytes] = ..., handle: _Optional[str] = ..., ring: _Optional[_Union[Ring, str]] = ..., rows: _Optional[int] = ..., columns: _Optional[int] = ...) -> None: ...

class StackRequest(_message.Message):
    __slots__ = ("session", "handle", "parts", "rows")
    SESSION_FIELD_NUMBER: _ClassVar[int]
    HANDLE_FIELD_NUMBER: _ClassVar[int]
    PARTS_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    session: bytes
    handle: str
    parts: _containers.RepeatedScalarFieldContainer[str]
    rows: int
    def __init__(self, session: _Optional[bytes] = ..., handle: _Optional[str] = ..., parts: _Optional[_Iterable[str]] = ..., rows: _Optional[int] = ...) -> None: ...

class Done(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...
