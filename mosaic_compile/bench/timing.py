"""Clocks that compare fairly on a machine whose speed drifts."""

import statistics
import time
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from mosaic_compile.runtime.worker import LocalWorker

_MIN_ROUNDS, _MAX_ROUNDS = 3, 15


def now() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def timed(function: Callable[[], object], calls: int = 1) -> float:
    """The mean seconds of a call."""
    began = now()
    for _ in range(calls):
        function()
    return (now() - began) / calls


def in_turn(jobs: Mapping[str, Callable[[], Mapping[str, float]]], seconds: float) -> dict[str, float]:
    """Run the jobs in turn, round after round, and give the median of each figure that they return.

    A job gets about `seconds` in all, and at least three rounds unless one round takes five times that.
    """
    samples: dict[str, list[float]] = {}
    spent = dict.fromkeys(jobs, 0.0)
    for turn in range(_MAX_ROUNDS):
        for name, job in jobs.items():
            if spent[name] < seconds or (turn < _MIN_ROUNDS and spent[name] / turn < max(5 * seconds, 1)):
                began = now()
                for figure, value in job().items():
                    samples.setdefault(figure, []).append(value)
                spent[name] += now() - began
    return {figure: statistics.median(values) for figure, values in samples.items()}


class TimedWorker(LocalWorker):
    """Adds up the time of its products. All other time is the client's."""

    seconds = 0.0

    def gemm(self, handle: str, limbs: Tensor) -> Tensor:
        began = now()
        reply = super().gemm(handle, limbs)
        self.seconds += now() - began
        return reply

    def split(self, function: Callable[[], object], calls: int = 1) -> dict[str, float]:
        """The mean seconds of a call: in all, on the worker, and on the client."""
        self.seconds = 0.0
        total = timed(function, calls)
        return {"total": total, "worker": self.seconds / calls, "client": total - self.seconds / calls}
