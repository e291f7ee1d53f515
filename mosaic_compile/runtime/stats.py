"""What a client has done."""

import collections
import dataclasses
import threading

from mosaic_compile.runtime.forking import ResetOnFork


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stats:
    """A snapshot. Counts and times run from the client's creation; docs/api.md describes each field."""

    round_trips: int = 0
    checks_passed: int = 0
    weights_uploaded: int = 0
    parameters_outsourced: int = 0
    bytes_uploaded: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
    failovers: int = 0
    setup_seconds: float = 0.0
    masking_seconds: float = 0.0
    waiting_seconds: float = 0.0
    unmasking_seconds: float = 0.0
    client_bytes: int = 0
    worker_bytes: int = 0
    local_layers: dict[str, str] = dataclasses.field(default_factory=dict)
    security: str = ""


class Counters(ResetOnFork):
    """The running totals behind `Stats`."""

    def __init__(self) -> None:
        super().__init__()
        self._totals: dict[str, float] = collections.defaultdict(int)

    def _reset(self) -> None:
        self._lock = threading.Lock()

    def add(self, **amounts: float) -> None:
        with self._lock:
            for name, amount in amounts.items():
                self._totals[name] += amount

    def totals(self) -> dict[str, float]:
        with self._lock:
            return dict(self._totals)
