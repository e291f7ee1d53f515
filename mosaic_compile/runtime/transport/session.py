"""What one client holds on one server, and the thread that keeps the lease on it."""

import atexit
import collections
import contextlib
import os
import queue
import threading
import time
from collections.abc import Iterator, Sequence

import torch
from google.protobuf.message import Message
from torch import Tensor

from mosaic_compile.errors import IntegrityError, UnknownHandleError, WorkerError
from mosaic_compile.kernels.layout import LIMBS, Layout
from mosaic_compile.runtime.transport import wire
from mosaic_compile.runtime.transport import worker_pb2 as pb
from mosaic_compile.runtime.transport.connection import Connection
from mosaic_compile.runtime.transport.endpoint import Endpoint
from mosaic_compile.runtime.transport.lane import Lane

_RENEWALS_A_LEASE = 4
_SHORTEST_INTERVAL, _LONGEST_INTERVAL = 0.1, 15.0
_CLOSE_SECONDS, _SETTLE_SECONDS = 2.0, 0.05

# A forked child never takes its parent's sessions out of here, so it never closes their channels.
_OPEN: set["Session"] = set()


class Session:
    def __init__(self, endpoint: Endpoint) -> None:
        self._id, self._process = os.urandom(wire.SESSION_BYTES), os.getpid()
        self._connection = Connection(endpoint)
        self._stack_rows: dict[str, int] = {}
        self._idle_lanes: list[Lane] = []
        self._unwanted: collections.deque[str] = collections.deque()
        self._renewing = threading.Lock()
        self._wake: queue.SimpleQueue[None] = queue.SimpleQueue()  # The garbage collector may use this one.
        self._ended = False
        try:
            self._renew(retry=False)
        except BaseException:
            self._connection.close()
            raise
        self._keeper = threading.Thread(target=self._keep, name="mosaic-lease", daemon=True)
        self._keeper.start()
        _OPEN.add(self)

    def allocate(self, handle: str, layout: Layout, rows: int, columns: int) -> None:
        wire.require_shape(rows, columns)
        ring = wire.RINGS[layout]
        self._create(
            "Allocate",
            pb.AllocateRequest(session=self._id, handle=handle, ring=ring, rows=rows, columns=columns),
        )

    def stack(self, handle: str, parts: Sequence[str], rows: int) -> None:
        self._create("Stack", pb.StackRequest(session=self._id, handle=handle, parts=parts, rows=rows))
        self._stack_rows[handle] = rows

    def _create(self, method: str, request: Message) -> None:
        while self._unwanted:  # What was freed makes room first.
            self._renew(retry=True)
        self._connection.run(lambda: self._connection.send(method, request.SerializeToString()))

    def write(self, handle: str, first_row: int, limbs: Tensor) -> None:
        step = _rows_a_call(limbs, 0)
        for start in range(0, limbs.shape[1], step):
            self._write(handle, first_row + start, limbs[:, start : start + step])

    def _write(self, handle: str, first_row: int, limbs: Tensor) -> None:
        header = {"session": self._id, "handle": handle, "first_row": first_row}
        self._connection.run(lambda: self._connection.send("Write", wire.split(limbs, **header)))

    def gemm(self, handle: str, limbs: Tensor) -> Tensor:
        if (rows := self._stack_rows.get(handle)) is None:
            raise UnknownHandleError("it does not hold the stack")
        step, tokens = _rows_a_call(limbs, rows), limbs.shape[1]
        if not tokens:
            return limbs.new_empty((LIMBS, 0, rows))
        if tokens > step:
            return torch.cat([self.gemm(handle, part) for part in limbs.split(step, 1)], 1)
        try:
            return self._connection.run(lambda: self._multiply(handle, limbs, tokens, rows))
        except wire.MalformedError as error:
            raise IntegrityError(f"its reply is malformed ({error})") from None

    def _multiply(self, handle: str, limbs: Tensor, tokens: int, rows: int) -> Tensor:
        lane = self._send(wire.split(limbs, session=self._id, handle=handle))
        try:
            first, data = wire.parse_chunk(next(lane.replies, None))
            if (first.rows, first.columns) != (tokens, rows):
                raise wire.MalformedError("the tensor has the wrong shape")
            reply = wire.join(first, data, lane.replies)
        except BaseException:
            lane.replies.cancel()
            raise
        self._idle_lanes.append(lane)
        return reply

    def _send(self, chunks: Iterator[bytes]) -> Lane:
        try:
            while not (lane := self._idle_lanes.pop()).offer(chunks):
                pass
        except IndexError:
            return Lane(self._connection, chunks)
        return lane

    def free(self, handle: str) -> None:
        self._stack_rows.pop(handle, None)
        self._unwanted.append(handle)
        self._wake.put(None)

    def end(self) -> None:
        """Have the server drop everything. Like `free`, this does not wait."""
        self._ended = True
        self._wake.put(None)

    def _renew(self, retry: bool) -> None:
        with self._renewing:
            handles = [self._unwanted[i] for i in range(min(len(self._unwanted), wire.MAX_HANDLES))]
            request = pb.RenewRequest(session=self._id, free=handles).SerializeToString()
            reply = self._connection.run(lambda: self._connection.send("Renew", request), retry)
            interval = wire.parse(pb.Lease, reply).milliseconds / 1000 / _RENEWALS_A_LEASE
            self._interval = min(max(interval, _SHORTEST_INTERVAL), _LONGEST_INTERVAL)
            for _ in handles:
                self._unwanted.popleft()

    def _keep(self) -> None:
        while True:
            with contextlib.suppress(queue.Empty):
                self._wake.get(timeout=self._interval)
                while True:
                    self._wake.get_nowait()
            if self._ended:
                break
            with contextlib.suppress(WorkerError):  # The next product meets the same failure, and reports it.
                self._renew(retry=False)
                while self._unwanted and not self._ended:
                    self._renew(retry=False)
        request = pb.CloseRequest(session=self._id).SerializeToString()
        with contextlib.suppress(WorkerError):  # The lease will run out instead.
            self._connection.run(lambda: self._connection.send("Close", request, _CLOSE_SECONDS), retry=False)
        self._connection.close()
        _OPEN.discard(self)


def _rows_a_call(limbs: Tensor, reply_columns: int) -> int:
    shape = limbs.shape
    if limbs.dtype != torch.int8 or len(shape) != 3 or shape[0] != LIMBS:
        raise WorkerError(f"expected int8 limbs [4, rows, columns], got {limbs.dtype} {list(shape)}")
    wire.require_shape(1, shape[2])
    return wire.MAX_TENSOR_BYTES // (LIMBS * max(shape[2], reply_columns))


def _own_sessions() -> list[Session]:
    return [session for session in _OPEN.copy() if session._process == os.getpid()]


def _before_fork() -> None:
    """gRPC prepares for a fork only if none of its threads is waiting on a stream."""
    cancelled = False
    for session in _own_sessions():
        with contextlib.suppress(IndexError):
            while True:
                cancelled |= session._idle_lanes.pop().replies.cancel()
    if cancelled:
        time.sleep(_SETTLE_SECONDS)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork)


@atexit.register
def _end_all() -> None:
    sessions = _own_sessions()
    for session in sessions:
        session.end()
    deadline = time.monotonic() + _CLOSE_SECONDS
    for session in sessions:
        session._keeper.join(max(0, deadline - time.monotonic()))
