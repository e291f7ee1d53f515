"""What both ends agree on: the version, the limits, and tensors as chunks of raw bytes."""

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
CHUNK_BYTES = 1 << 20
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
    _, rows, columns = limbs.shape
    flat = limbs.numpy(force=True).reshape(-1)
    yield pb.Chunk(
        rows=rows, columns=columns, data=flat[:CHUNK_BYTES].tobytes(), **header
    ).SerializeToString()
    for start in range(CHUNK_BYTES, len(flat), CHUNK_BYTES):
        yield pb.Chunk(data=flat[start : start + CHUNK_BYTES].tobytes()).SerializeToString()


def join(first: pb.Chunk, rest: Iterator[bytes]) -> Tensor:
    """The limbs that begin in `first`, whose shape the caller has checked. Reads no surplus into them."""
    limbs = np.empty((LIMBS, first.rows, first.columns), np.int8)
    flat = limbs.data.cast("B")
    for start in range(0, len(flat), CHUNK_BYTES):
        data = parse(pb.Chunk, next(rest, b"")).data if start else first.data
        due = min(CHUNK_BYTES, len(flat) - start)
        if len(data) != due:
            raise MalformedError(f"the tensor is {'truncated' if len(data) < due else 'oversized'}")
        flat[start : start + due] = data
    if next(rest, None) is not None:
        raise MalformedError("the tensor is oversized")
    return torch.from_numpy(limbs)


def printable(text: str | None, limit: int = 300) -> str:
    """Text from the other end, made short and free of control characters."""
    text = text or ""
    return "".join(c if " " <= c <= "~" else "?" for c in text[:limit]) + ("..." if len(text) > limit else "")
