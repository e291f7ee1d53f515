"""Activation masks, made ahead in batches under a memory bound, and used once."""

import itertools
import math
import threading
import weakref
from collections.abc import Sequence

from torch import Tensor

from mosaic_compile.protocol.linear import ActivationMasks
from mosaic_compile.protocol.parameters import Parameters
from mosaic_compile.protocol.secret import Secretive
from mosaic_compile.runtime.forking import ResetOnFork

MAX_BATCH = 64
# From here on, making masks when they are needed is as fast as making them in a batch.
_ON_DEMAND = 16
# Work ahead comes in steps of this many columns, which are worth a call's overhead. Layers take their
# steps at different phases, so that every token meets about as many.
_STEP = 768
_phases = itertools.cycle(index / 16 for index in range(16))


def token_bytes(parameters: Parameters, rows: int, columns: int) -> int:
    """The memory of one token's masks for a layer."""
    return 4 * (rows + columns) + parameters.activation_mask.secret_bytes


def fair_batch(limit: int, all_token_bytes: int) -> int:
    """The batch at which every layer can hold two: one in use, and one being made."""
    batch = min(MAX_BATCH, limit // (2 * all_token_bytes))
    return batch // 16 * 16 or batch  # The kernels take tokens 16 at a time.


class MaskBudget(ResetOnFork):
    """Shares `limit` bytes among the supplies of one client."""

    def __init__(self, limit: int) -> None:
        super().__init__()
        self._limit = limit
        self._supplies: weakref.WeakSet[MaskSupply] = weakref.WeakSet()

    def _reset(self) -> None:
        self._lock = threading.Lock()

    def join(self, supply: "MaskSupply") -> None:
        with self._lock:
            self._supplies.add(supply)

    def held(self) -> int:
        with self._lock:
            return self._held()

    def _held(self) -> int:
        return sum(supply.reserved * supply.token_bytes for supply in self._supplies)

    def reserve(self, supply: "MaskSupply") -> int:
        """The size of the supply's next batch, which may be zero."""
        with self._lock:
            fair = fair_batch(self._limit, sum(other.token_bytes for other in self._supplies))
            count = min(fair, (self._limit - self._held()) // supply.token_bytes)
            supply.reserved += count
            return count


class MaskSupply(Secretive, ResetOnFork):
    """The masks of one layer. Each call makes its share of the next batch, so that no call stalls."""

    def __init__(
        self, parameters: Parameters, basis: Tensor, projections: Sequence[Tensor], budget: MaskBudget
    ) -> None:
        super().__init__()
        self._parameters, self._basis, self._projections = parameters, basis, projections
        self._budget, self._phase = budget, next(_phases)
        self.token_bytes = token_bytes(parameters, sum(map(len, projections)), len(basis))
        budget.join(self)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._ready: ActivationMasks | None = None
        self._next: ActivationMasks | None = None
        self.reserved = 0

    def take(self, count: int) -> tuple[Tensor, Tensor]:
        """U and K for `count` tokens, which nobody else will get."""
        if count < _ON_DEMAND:
            with self._lock:
                if self._ready is None or self._ready.left < count:
                    self._replace_ready()
                if self._ready is not None and self._ready.left >= count:
                    return self._ready.take(count)
        return self._make(count).take(count)

    def prime(self) -> None:
        """Make the first batch."""
        with self._lock:
            if self._ready is None:
                self._replace_ready()
            if self._ready is not None:
                self._ready.fill(self._ready.columns)

    def work_ahead(self) -> None:
        """Bring the next batch as far as the one in use is spent."""
        with self._lock:
            if self._ready is None or self._ready.left == self._ready.count:
                return
            self._next = self._next or self._reserve()
            if self._next is not None:
                spent = 1 - self._ready.left / self._ready.count
                self._next.fill(_STEP * int(spent * math.ceil(self._next.columns / _STEP) + self._phase))

    def _replace_ready(self) -> None:
        self._ready, self._next = self._next, None
        self.reserved = self._ready.count if self._ready else 0
        self._ready = self._ready or self._reserve()

    def _reserve(self) -> ActivationMasks | None:
        count = self._budget.reserve(self)
        return self._make(count) if count else None

    def _make(self, count: int) -> ActivationMasks:
        return ActivationMasks(self._parameters, self._basis, self._projections, count)
