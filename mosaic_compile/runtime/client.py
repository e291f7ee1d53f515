"""The trusted side: its settings, its workers, and the secrets of every weight it has masked."""

import functools
from collections.abc import Sequence
from typing import Any

import torch

from mosaic_compile.errors import UsageError
from mosaic_compile.protocol.parameters import REQUIRED_SOUNDNESS, Parameters, require_number
from mosaic_compile.runtime.cache import WeightCache
from mosaic_compile.runtime.coverage import Coverage
from mosaic_compile.runtime.pool import Pool
from mosaic_compile.runtime.stats import Counters, Stats
from mosaic_compile.runtime.supply import MaskBudget
from mosaic_compile.runtime.worker import LocalWorker, Worker

WorkerSpec = str | torch.device | Worker


class Client:
    """Masks weights and activations, sends them to `workers`, and checks what comes back.

    Args:
        workers: Devices (`"cpu"`, `"cuda:1"`), URLs or `Worker` objects. The default is a worker in this
            process, on the CPU, which isolates nothing.
        preset: `"default"`, or `"paper"` for the protocol as published.
        sharding: `"matrix"` gives each worker some rows of every weight, and `"layer"` a range of layers.
        mask_memory: The most bytes that activation masks made ahead of time may take.
        rank: The LWE dimension.
        sigma: The width of the discrete Gaussian noise.
        rotation: Whether to apply the Hadamard rotation before rounding.
        soundness: A wrong reply passes the check with probability at most 2 to the minus this.
        depth: The nesting of weight masks in the paper preset, from 1 to 3 (its default).
        activation_depth: The same for activation masks.
        allow_insecure: Accept settings with no recorded estimate of 128 bits. Every report then says so.

    One client may serve several models and threads. `copy.deepcopy` returns the same client, and a pickle
    holds its settings but no secret.
    """

    def __init__(
        self,
        workers: Sequence[WorkerSpec] | WorkerSpec | None = None,
        preset: str = "default",
        *,
        sharding: str = "matrix",
        mask_memory: int = 1 << 30,
        rank: int = 1536,
        sigma: float = 0.5,
        rotation: bool = True,
        soundness: int = REQUIRED_SOUNDNESS,
        depth: int | None = None,
        activation_depth: int = 1,
        allow_insecure: bool = False,
    ) -> None:
        self._parameters = Parameters(
            preset, rank, sigma, rotation, soundness, depth, activation_depth, allow_insecure
        )
        if sharding not in ("matrix", "layer"):
            raise UsageError(f"Unknown sharding {sharding!r}. Choose from: matrix, layer.")
        require_number("mask_memory", mask_memory, 0, 1 << 50)
        self._sharding, self._mask_memory = sharding, mask_memory
        self._counters, self._coverage = Counters(), Coverage()
        self._pool = Pool(_resolve(workers), sharding, self._counters)
        self._cache = WeightCache(self._parameters, self._pool, MaskBudget(mask_memory))

    def stats(self) -> Stats:
        """What this client has done so far, and which layers stayed local."""
        client_bytes, worker_bytes = self._cache.memory()
        totals: dict[str, Any] = self._counters.totals()
        return Stats(
            **totals,
            client_bytes=client_bytes,
            worker_bytes=worker_bytes,
            local_layers=self._coverage.local_layers(),
            security=self._parameters.security,
        )

    def refresh(self) -> None:
        """Forget every masked weight, so that the next call masks the current values.

        Most changes are noticed without this. An edit to a few elements through `.data` or NumPy is not.
        """
        self._cache.clear()

    def __repr__(self) -> str:
        workers = [member.name for member in self._pool.members]
        insecure = ", INSECURE" if self._parameters.weakness else ""
        return f"Client(workers={workers}, preset={self._parameters.preset!r}{insecure})"

    def __copy__(self) -> "Client":
        return self

    def __deepcopy__(self, memo: object) -> "Client":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        settings = {name: getattr(self._parameters, name) for name in Parameters.__dataclass_fields__}
        make = functools.partial(Client, sharding=self._sharding, mask_memory=self._mask_memory, **settings)
        return make, ([member.worker for member in self._pool.members if not member.refused],)


def _resolve(workers: Sequence[WorkerSpec] | WorkerSpec | None) -> list[Worker]:
    specs = workers if isinstance(workers, list | tuple) else ["cpu" if workers is None else workers]
    if not specs:
        raise UsageError("workers is empty. Give at least one device or URL, or leave it out to use the CPU.")
    return [_worker(spec) for spec in specs]


def _worker(spec: object) -> Worker:
    if isinstance(spec, Worker):
        return spec
    if not isinstance(spec, str | torch.device):
        raise UsageError(f"A worker is a device, a URL or a Worker object, not {spec!r}.")
    if isinstance(spec, str) and "/" in spec:
        from mosaic_compile.runtime.transport.remote import RemoteWorker

        return RemoteWorker(spec)
    return LocalWorker(spec)
