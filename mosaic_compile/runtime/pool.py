"""The client's view of its workers: who holds what, who has failed, and who has cheated."""

import contextlib
import dataclasses
import functools
import itertools
import os
import threading
import warnings
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NoReturn, TypeVar

import torch
from torch import Tensor

from mosaic_compile.errors import IntegrityError, MosaicError, MosaicWarning, UnknownHandleError, WorkerError
from mosaic_compile.kernels.layout import Layout
from mosaic_compile.kernels.memory import empty
from mosaic_compile.protocol.check import Check
from mosaic_compile.runtime.forking import ResetOnFork
from mosaic_compile.runtime.stats import Counters
from mosaic_compile.runtime.worker import HandshakeError, NoRoomError, Worker, is_out_of_memory

T = TypeVar("T")
Blocks = Iterable[Tensor]
_UPLOAD_ATTEMPTS = 3
IN_FLIGHT = 3
"""Chunks of a long input under way at once: one going out, one being multiplied, one coming back."""


def new_handle() -> str:
    return os.urandom(16).hex()


@dataclasses.dataclass(eq=False)
class Shard:
    """Consecutive rows of a masked weight, or of a helper matrix. Workers drop it when it is collected."""

    handle: str
    layout: Layout
    rows: int
    columns: int
    blocks: Callable[[], Blocks]
    """Gives the same limbs each time, in blocks of rows, for a worker that lacks them."""
    check: Check = dataclasses.field(init=False)
    preloaded: bool = False
    """Whether workers may hold it already, from an export."""


class Stack:
    """The shards that one worker multiplies by in one call, and their check."""

    def __init__(self, parts: Sequence[Shard], member: "Member") -> None:
        self.handle, self.parts, self.member = new_handle(), parts, member
        self.rows = sum(part.rows for part in parts)
        self.check = Check.stack([part.check for part in parts])


class Member(ResetOnFork):
    """One worker of the pool."""

    def __init__(self, worker: Worker, name: str) -> None:
        super().__init__()
        self.worker, self.name = worker, name
        self.resident: set[str] = set()
        self._watched: weakref.WeakSet[Shard | Stack] = weakref.WeakSet()
        self.losses = 0
        self.failed = self.refused = self.was_full = False

    def _reset(self) -> None:
        self.lock = threading.RLock()
        self.threads = ThreadPoolExecutor(IN_FLIGHT, "mosaic")

    def call(self, method: Callable[..., T], *arguments: object) -> T:
        """Call the worker. Whatever goes wrong there is the worker's failure."""
        try:
            return method(*arguments)
        except IntegrityError as error:
            self.refuse(error)
        except WorkerError:
            raise
        except Exception as error:
            if is_out_of_memory(error):
                raise NoRoomError(f"it is out of memory ({str(error) or type(error).__name__})") from error
            raise WorkerError(f"{type(error).__name__}: {error}") from error

    def refuse(self, error: IntegrityError) -> NoReturn:
        self.refused = True
        raise IntegrityError(
            f"Worker {self.name} failed the integrity check: {error}. The reply was discarded, and this "
            "worker will not be used again. It is faulty or dishonest; replace it."
        ) from None

    def hold(self, item: Shard | Stack) -> None:
        """Have the worker drop `item` when the client does."""
        if item not in self._watched:
            self._watched.add(item)
            weakref.finalize(item, self._release, item.handle).atexit = False

    def _release(self, handle: str) -> None:
        self.resident.discard(handle)
        self.worker.free(handle)


class Pool:
    def __init__(self, workers: Sequence[Worker], sharding: str, counters: Counters) -> None:
        names = [worker.name for worker in workers]
        self.members = [
            Member(worker, name if names.count(name) == 1 else f"{name} (workers[{index}])")
            for index, (worker, name) in enumerate(zip(workers, names, strict=True))
        ]
        self.shards = len(workers) if sharding == "matrix" else 1
        self.concurrent = self.shards > 1 or not all(worker.in_process for worker in workers)
        self.counters = counters
        self._placed, self._connected = 0, False

    def connect(self) -> None:
        """Reach the workers, once. Wrong settings are an error; a worker that is only down is passed over."""
        if self._connected:
            return
        usable = [member for member in self.members if not member.refused]
        pending = {member: self.start(member, _try_connect, member) for member in usable}
        failures = {member: error for member, result in pending.items() if (error := result())}
        if wrong := {
            member: error for member, error in failures.items() if isinstance(error, HandshakeError)
        }:
            raise WorkerError(_causes(wrong))
        if len(failures) == len(usable):
            raise self._none_left(failures)
        for member, error in failures.items():
            self._note_failure(member, error, failures)
        self._connected = True

    def start(self, member: Member, function: Callable[..., T], *arguments: object) -> Callable[[], T]:
        """Begin a call to `member`, and return what waits for its result."""
        if self.concurrent:
            # Executors take no work once the main thread has ended, though other threads may go on.
            with contextlib.suppress(RuntimeError):
                return member.threads.submit(function, *arguments).result
        return functools.partial(function, *arguments)

    def place(self, size: int, model_size: int) -> list[Member]:
        """The member for each shard of the next layer. Layers of one model arrive in order."""
        self.connect()
        healthy = [member for member in self.members if not member.failed and not member.refused]
        healthy = healthy or self.members
        if self.shards > 1:
            stand_ins = itertools.cycle(healthy)
            return [member if member in healthy else next(stand_ins) for member in self.members]
        position = (self._placed + size // 2) % model_size
        self._placed += size
        return [healthy[position * len(healthy) // model_size]]

    def begin_model(self) -> None:
        self._placed = 0

    def offer(self, member: Member, shard: Shard, blocks: Blocks) -> None:
        """Run through `blocks`, uploading them if the worker takes them. If not, `install` tries again."""
        remaining = iter(blocks)
        if not member.refused and not member.failed:
            try:
                self._upload(member, shard, remaining)
            except UnknownHandleError:
                pass
            except WorkerError as error:
                self._note_failure(member, error, ())
        for _ in remaining:
            pass

    def install(self, stack: Stack) -> None:
        """Make sure that some worker holds the stack."""
        self.connect()
        self._with_failover(stack, lambda member: None)

    def multiply(self, stack: Stack, masked: Tensor) -> tuple[Member, Tensor]:
        """Who answered, and a private copy of the reply, not yet checked. Sending X′ again is safe."""

        def ask(member: Member) -> tuple[Member, Tensor]:
            # A worker in this process could change X′ or its reply while they are checked.
            self.counters.add(bytes_sent=masked.numel())
            reply = member.call(member.worker.gemm, stack.handle, _copy(masked, masked.device))
            shape = (*masked.shape[:2], stack.rows)
            plain = type(reply) is Tensor and reply.layout == torch.strided and not reply.is_meta
            if not plain or reply.dtype != torch.int8 or reply.shape != shape:
                member.refuse(IntegrityError("its reply has the wrong shape or type"))
            self.counters.add(bytes_received=reply.numel())
            return member, _copy(reply, masked.device)

        return self._with_failover(stack, ask)

    def _with_failover(self, stack: Stack, action: Callable[[Member], T]) -> T:
        failures: dict[Member, WorkerError] = {}
        while member := self._choose(stack, failures):
            try:
                result = self._attempt(member, stack, action)
            except WorkerError as error:
                failures[member] = error
                self._note_failure(member, error, failures)
                continue
            if member is not stack.member:
                self.counters.add(failovers=1)
            stack.member, member.failed = member, False
            return result
        raise self._none_left(failures) from next(reversed(failures.values()), None)

    def _none_left(self, failures: Mapping[Member, WorkerError]) -> MosaicError:
        cheats = ", ".join(member.name for member in self.members if member.refused)
        if not failures:
            return IntegrityError(f"No worker is left: {cheats} failed an integrity check. Use others.")
        causes = _causes(failures) + (f" {cheats} failed an integrity check earlier." if cheats else "")
        return WorkerError(f"{causes} No other worker is left, and nothing was computed locally.")

    def _choose(self, stack: Stack, tried: Collection[Member]) -> Member | None:
        """The stack's own worker, else the least loaded. One that failed earlier is the last resort."""
        left = [member for member in self.members if not member.refused and member not in tried]
        return min(left, key=lambda m: (m.failed, m is not stack.member, len(m.resident)), default=None)

    def _note_failure(self, member: Member, error: WorkerError, tried: Collection[Member]) -> None:
        if isinstance(error, NoRoomError):  # Moving what it holds as well would only fill the others.
            first, member.was_full, moves = not member.was_full, True, "What does not fit"
        else:
            first, member.failed, moves = not member.failed, True, "Its work"
        if first and any(m is not member and m not in tried and not m.refused for m in self.members):
            message = f"{_causes({member: error})} {moves} moves to the other workers."
            warnings.warn(message, MosaicWarning, stacklevel=2)

    def _attempt(self, member: Member, stack: Stack, action: Callable[[Member], T]) -> T:
        for _ in range(_UPLOAD_ATTEMPTS):
            losses = member.losses
            try:
                if stack.handle not in member.resident:
                    self._install(member, stack)
                return action(member)
            except UnknownHandleError:
                with member.lock:
                    if member.losses == losses:  # Else another thread has seen the same loss.
                        member.resident.clear()
                        member.losses += 1
        raise WorkerError(f"it lost the uploaded weights {_UPLOAD_ATTEMPTS} times in a row")

    def _install(self, member: Member, stack: Stack) -> None:
        def try_stack() -> None:
            member.call(member.worker.stack, stack.handle, [part.handle for part in stack.parts], stack.rows)
            member.hold(stack)
            member.resident.add(stack.handle)

        with member.lock:
            if stack.handle in member.resident:  # Another chunk's thread was first.
                return None
            missing = [part for part in stack.parts if part.handle not in member.resident]
            if all(part.preloaded for part in missing):
                try:
                    return try_stack()
                except UnknownHandleError:
                    if not missing:
                        raise
            for part in missing:
                self._upload(member, part, iter(part.blocks()))
            return try_stack()

    def _upload(self, member: Member, shard: Shard, blocks: Iterator[Tensor]) -> None:
        member.hold(shard)
        member.call(member.worker.allocate, shard.handle, shard.layout, shard.rows, shard.columns)
        row = 0
        for limbs in blocks:
            rows, size = limbs.shape[1], limbs.numel()
            member.call(member.worker.write, shard.handle, row, limbs)
            self.counters.add(bytes_uploaded=size)
            row += rows
        member.resident.add(shard.handle)


def _try_connect(member: Member) -> WorkerError | None:
    try:
        member.call(member.worker.connect)
    except WorkerError as error:
        return error
    return None


def _causes(failures: Mapping[Member, WorkerError]) -> str:
    return " ".join(
        f"Worker {member.name} failed: {str(error).rstrip('.')}." for member, error in failures.items()
    )


def _copy(limbs: Tensor, device: torch.device) -> Tensor:
    return empty(limbs.shape, torch.int8, device).copy_(limbs)
