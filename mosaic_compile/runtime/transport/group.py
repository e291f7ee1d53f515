"""The ranks of `torchrun` as one worker. Each holds a share of every matrix's rows, and rank 0 leads.

Commands travel as integer tensors, never as pickles: `torch.distributed` authenticates nobody.
"""

import contextlib
import dataclasses
import datetime
import enum
import itertools
import logging
import threading
from collections.abc import Callable, Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from mosaic_compile.errors import UnknownHandleError, WorkerError
from mosaic_compile.kernels.layout import LIMBS, Layout
from mosaic_compile.runtime.worker import LocalWorker, NoRoomError, Worker, is_out_of_memory

_TIMEOUT = datetime.timedelta(minutes=5)
_PING_SECONDS = 5
_WORDS = 5
_FAILURES: list[tuple[type[Exception], str]] = [
    (UnknownHandleError, "does not hold every matrix"),
    (WorkerError, "refused the request"),
    (NoRoomError, "is out of memory"),
    (RuntimeError, "failed"),
]
_log = logging.getLogger(__name__)


class _Command(enum.IntEnum):
    PING = 0
    STOP = 1
    ALLOCATE = 2
    WRITE = 3
    STACK = 4
    GEMM = 5
    FREE = 6


@dataclasses.dataclass
class _Shape:
    rows: list[int]
    """Of the matrix, or of each matrix in the stack."""
    columns: int


class Rank:
    """One process of the group. All ranks run each command together; only rank 0 has its operand."""

    def __init__(self, local: LocalWorker) -> None:
        self._local, self._device = local, local.device
        self._shapes: dict[int, _Shape] = {}
        if self._device.type == "cuda":
            torch.cuda.set_device(self._device)
        backend = "cpu:gloo,cuda:nccl" if self._device.type == "cuda" else "gloo"
        dist.init_process_group(backend, timeout=_TIMEOUT)
        self.index, self.count = dist.get_rank(), dist.get_world_size()

    def follow(self) -> None:
        """Run rank 0's commands until it stops."""
        try:
            while (words := self.announce())[0] != _Command.STOP:
                self.run(words, None)
        except RuntimeError as error:
            raise WorkerError(f"Rank {self.index} lost its process group: {error}") from None
        dist.destroy_process_group()

    def announce(self, *words: int) -> list[int]:
        message = torch.tensor([*words, *[0] * (_WORDS - len(words))])
        dist.broadcast(message, 0)
        return message.tolist()

    def run(self, words: Sequence[int], operand: Tensor | None) -> Tensor | Exception | None:
        """The result, or the error that all ranks agree on. It raises only if the group is broken."""
        command, key, a, b, c = words
        match command:
            case _Command.ALLOCATE:
                self._shapes[key] = _Shape([b], c)
                return self._agree(lambda: self._local.allocate(str(key), Layout(a), len(self._share(b)), c))
            case _Command.WRITE:
                return self._write(key, a, self._spread(operand, key, b))
            case _Command.STACK:
                parts = torch.empty(a, dtype=torch.int64) if operand is None else operand
                dist.broadcast(parts, 0)
                return self._stack(key, parts.tolist())
            case _Command.GEMM:
                return self._gemm(key, self._spread(operand, key, a))
            case _Command.FREE:
                self._shapes.pop(key, None)
                self._local.free(str(key))
        return self._agree(lambda: None)

    def _share(self, rows: int, rank: int | None = None) -> range:
        rank = self.index if rank is None else rank
        return range(rows * rank // self.count, rows * (rank + 1) // self.count)

    def _spread(self, limbs: Tensor | None, key: int, rows: int) -> Tensor:
        shared = torch.empty((LIMBS, rows, self._shapes[key].columns), dtype=torch.int8, device=self._device)
        dist.broadcast(shared if limbs is None else shared.copy_(limbs), 0)
        return shared

    def _write(self, key: int, first_row: int, limbs: Tensor) -> Exception | None:
        share = self._share(self._shapes[key].rows[0])
        start = max(first_row, share.start)
        own = limbs[:, start - first_row : max(share.stop - first_row, 0)]
        return self._agree(
            lambda: self._local.write(str(key), start - share.start, own) if own.numel() else None
        )

    def _stack(self, key: int, parts: list[int]) -> Exception | None:
        rows = [self._shapes[part].rows[0] for part in parts]
        self._shapes[key] = _Shape(rows, self._shapes[parts[0]].columns)
        own = sum(len(self._share(count)) for count in rows)
        return self._agree(lambda: self._local.stack(str(key), [str(part) for part in parts], own))

    def _gemm(self, key: int, limbs: Tensor) -> Tensor | Exception | None:
        rows = self._shapes[key].rows
        sizes = [[len(self._share(count, rank)) for count in rows] for rank in range(self.count)]
        own = limbs.new_zeros((LIMBS, limbs.shape[1], max(map(sum, sizes))))  # Gathering needs one size.
        filled = own[:, :, : sum(sizes[self.index])]
        if error := self._agree(lambda: filled.copy_(self._local.gemm(str(key), limbs))):
            return error
        replies = [torch.empty_like(own) for _ in sizes] if self.index == 0 else None
        dist.gather(own, replies, 0)
        if replies is None:
            return None
        pieces = [reply[:, :, : sum(size)].split(size, 2) for reply, size in zip(replies, sizes, strict=True)]
        return torch.cat([piece for matrix in zip(*pieces, strict=True) for piece in matrix], 2)

    def _agree(self, step: Callable[[], object]) -> Exception | None:
        """Do a local step, and learn whether it failed on any rank."""
        failure = -1
        try:
            step()
        except Exception as error:
            kinds = [kind for kind, _ in _FAILURES]
            kind = NoRoomError if is_out_of_memory(error) else type(error)
            if kind not in kinds[:-1]:
                _log.exception("Rank %d failed", self.index)
                kind = kinds[-1]
            failure = kinds.index(kind) * self.count + self.index
        worst = torch.tensor(failure)
        dist.all_reduce(worst, dist.ReduceOp.MAX)
        if worst < 0:
            return None
        kind, what = _FAILURES[int(worst) // self.count]
        return kind(f"rank {int(worst) % self.count} {what}")


class GroupWorker(Worker):
    """Rank 0's view. It sits behind a `Store`, which has checked every handle and shape."""

    def __init__(self, rank: Rank, on_loss: Callable[[], None]) -> None:
        self.name = f"{rank.count} ranks"
        self._rank, self._on_loss = rank, on_loss
        self._keys: dict[str, int] = {}
        self._fresh, self._lock, self._closed = itertools.count(), threading.Lock(), threading.Event()
        self._loss: str | None = None
        threading.Thread(target=self._ping, name="mosaic-ranks", daemon=True).start()

    def allocate(self, handle: str, layout: Layout, rows: int, columns: int) -> None:
        self._create(handle, _Command.ALLOCATE, layout, rows, columns)

    def write(self, handle: str, first_row: int, limbs: Tensor) -> None:
        self._lead(_Command.WRITE, self._keys[handle], first_row, limbs.shape[1], operand=limbs)

    def stack(self, handle: str, parts: Sequence[str], rows: int) -> None:
        self._create(handle, _Command.STACK, len(parts), operand=torch.tensor([self._keys[p] for p in parts]))

    def gemm(self, handle: str, limbs: Tensor) -> Tensor:
        reply = self._lead(_Command.GEMM, self._keys[handle], limbs.shape[1], operand=limbs)
        assert reply is not None
        return reply

    def free(self, handle: str) -> None:
        if (key := self._keys.pop(handle, None)) is not None:
            with contextlib.suppress(ConnectionError):
                self._lead(_Command.FREE, key)

    def close(self) -> None:
        """Stop the other ranks, or raise if one was lost."""
        with self._lock:
            self._closed.set()
            if self._loss:
                raise WorkerError(f"The server stopped because it lost a rank: {self._loss}")
            self._rank.announce(_Command.STOP)
            dist.destroy_process_group()

    def _create(self, handle: str, command: _Command, *words: int, operand: Tensor | None = None) -> None:
        self._keys[handle] = key = next(self._fresh)
        try:
            self._lead(command, key, *words, operand=operand)
        except Exception:
            self.free(handle)  # It may have worked on some ranks.
            raise

    def _lead(self, *words: int, operand: Tensor | None = None) -> Tensor | None:
        with self._lock:
            if self._closed.is_set():
                raise ConnectionError("its process group has ended")
            try:
                result = self._rank.run(self._rank.announce(*words), operand)
            except Exception as error:  # The ranks are out of step now, and only a restart mends that.
                self._loss = str(error)
                self._closed.set()
                self._on_loss()
                raise ConnectionError("it lost one of its ranks") from error
        if isinstance(result, Exception):
            raise result
        return result

    def _ping(self) -> None:
        """Keeps idle ranks from timing out, and notices a dead one."""
        with contextlib.suppress(ConnectionError):
            while not self._closed.wait(_PING_SECONDS):
                self._lead(_Command.PING)
