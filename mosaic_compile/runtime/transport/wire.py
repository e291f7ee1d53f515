"""What both ends agree on: the version, the limits, and tensors as chunks of raw bytes."""

import re
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from google.protobuf.message import DecodeError, Message
from torch import Tensor

from mosaic_compile.errors import WorkerError
from mosaic_compile.kernels.layout import LIMBS, Layout
from mosaic_compile.runtime.transport import worker_pb2 as pb

M = TypeVar("M", bound=Message)

SERVICE = pb.DESCRIPTOR.services_by_name["Worker"].full_name
VERSION = int(pb.DESCRIPTOR.package.removeprefix("mosaic.v"))
RINGS = {Layout.RESIDUES: pb.RING_RESIDUES, Layout.DIGITS: pb.RING_DIGITS}

SESSION_BYTES = 16
CHUNK_BYTES = 4_000_000  # Within gRPC's default limit on a message.
MAX_MESSAGE_BYTES = CHUNK_BYTES + 1024
MAX_TENSOR_BYTES = 128 << 20
MAX_ROWS, MAX_COLUMNS = 1 << 22, 1 << 20
MAX_HANDLE_LENGTH = 128
MAX_HANDLES = 4096
"""In one message."""

CHANNEL_OPTIONS: list[tuple[str, int]] = [
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    # Sizes must depend on shapes alone, and a small message must not inflate into a large one.
    ("grpc.compression_enabled_algorithms_bitset", 1),
    ("grpc.per_message_decompression", 0),
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.http2.max_pings_without_data", 0),
]
_DATA_PREFIX = re.compile(rb"\x0a([\x80-\xff]{0,3}[\x00-\x7f])")


class MalformedError(WorkerError):
    """A message breaks the protocol, or one of its limits."""


def parse(kind: type[M], data: bytes | None) -> M:
    if data is None:
        raise MalformedError("the message is missing")
    try:
        return kind.FromString(data)
    except DecodeError:
        raise MalformedError(f"the message is not a {kind.__name__}") from None


def require_shape(rows: int, columns: int) -> None:
    if not (1 <= rows <= MAX_ROWS and 1 <= columns <= MAX_COLUMNS):
        raise MalformedError(
            f"a matrix has 1 to {MAX_ROWS:,} rows and 1 to {MAX_COLUMNS:,} columns, "
            f"not {rows:,} by {columns:,}"
        )


def split(limbs: Tensor, **header: Any) -> Iterator[bytes]:
    """The serialised chunks of int8 limbs [4, rows, columns]."""
    array = limbs.numpy() if limbs.is_cpu else limbs.numpy(force=True)
    flat = array.ravel().data
    fields = pb.Chunk(rows=array.shape[1], columns=array.shape[2], **header).SerializeToString()
    for start in range(0, len(flat), CHUNK_BYTES):
        data = flat[start : start + CHUNK_BYTES]
        yield b"".join((_data_prefix(len(data)), data, b"" if start else fields))


def parse_chunk(message: bytes | None) -> tuple[pb.Chunk, memoryview]:
    """A chunk's other fields, and its data.

    The library would copy the data twice here and four times in `split`, which doubles a large round trip.
    So both step over that field where it comes first, as every encoder puts it.
    """
    data = memoryview(b"")
    if message and (prefix := _DATA_PREFIX.match(message)):
        stop = prefix.end()
        for index, byte in enumerate(prefix[1]):
            stop += (byte & 127) << 7 * index
        if stop <= len(message):
            data, message = memoryview(message)[prefix.end() : stop], message[stop:]
    chunk = parse(pb.Chunk, message)
    if chunk.HasField("data"):
        data = memoryview(chunk.data)
    return chunk, data


def _data_prefix(length: int) -> bytearray:
    """The tag of `Chunk.data`, and its length as a varint."""
    prefix = bytearray(b"\x0a")
    while length > 127:
        prefix.append(length & 127 | 128)
        length >>= 7
    prefix.append(length)
    return prefix


def join(first: pb.Chunk, data: memoryview, rest: Iterator[bytes]) -> Tensor:
    """The limbs that begin with `data`, whose shape in `first` the caller has checked."""
    shape = (LIMBS, first.rows, first.columns)
    size = LIMBS * shape[1] * shape[2]
    _require_length(data, size)
    if size <= CHUNK_BYTES:
        limbs = np.asarray(_Borrowed(data, shape))
    else:
        limbs = np.empty(shape, np.int8)
        flat = limbs.data.cast("B")
        for start in range(0, size, CHUNK_BYTES):
            if start:
                _, data = parse_chunk(next(rest, b""))
                _require_length(data, size - start)
            flat[start : start + len(data)] = data
    return torch.from_numpy(limbs)


class _Borrowed:
    """A received message as an array, with no copy. Nothing else reads the message, so it may be written."""

    def __init__(self, data: memoryview, shape: tuple[int, int, int]) -> None:
        self._owner = np.ndarray(shape, np.int8, data)
        interface = self._owner.__array_interface__
        self.__array_interface__ = interface | {"data": (interface["data"][0], False)}


def _require_length(data: memoryview, remaining: int) -> None:
    if len(data) != (due := min(remaining, CHUNK_BYTES)):
        raise MalformedError(f"the tensor is {'truncated' if len(data) < due else 'oversized'}")


def printable(text: str | None, limit: int = 300) -> str:
    """Text from the other end, made short and free of control characters."""
    text = text or ""
    return "".join(c if " " <= c <= "~" else "?" for c in text[:limit]) + ("..." if len(text) > limit else "")
