"""How far vectors are scaled before rounding. A wrap modulo q is silent, so each rule excludes it."""

import dataclasses
import math
from typing import Protocol

from torch import Tensor

from mosaic_compile.kernels.routes import kernels_for
from mosaic_compile.protocol.secret import Secretive

# Far more than the relative error of a norm in FP64.
_MARGIN = 1 - 1e-9


class Scaling(Protocol):
    @property
    def by_peak(self) -> bool: ...

    def limit(self, modulus: int, width: int, noise_bound: int) -> float: ...


@dataclasses.dataclass(frozen=True)
class NormScaling:
    """After rounding and noise a vector is shorter than √(q/2). By Cauchy-Schwarz, no product wraps."""

    by_peak = False

    def limit(self, modulus: int, width: int, noise_bound: int) -> float:
        return math.sqrt((modulus - 1) // 2) * _MARGIN - (0.5 + noise_bound) * math.sqrt(width)


@dataclasses.dataclass(frozen=True)
class PeakScaling:
    """After rounding and noise no entry exceeds √(q/2n), so no sum of n products wraps."""

    by_peak = True

    def limit(self, modulus: int, width: int, noise_bound: int) -> float:
        return float(math.isqrt((modulus - 1) // 2 // width) - noise_bound)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Quantizer(Secretive):
    """quantize(rotate(·)) for one width. Weights and activations go through the same one."""

    signs: Tensor
    limit: float
    by_peak: bool

    def __call__(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The integers (int32 [l, n]), and what one unit of each row is worth (FP64 [l])."""
        return kernels_for(rows.device).quantize(rows, self.signs, self.limit, self.by_peak)

    def rotate(self, rows: Tensor) -> Tensor:
        return kernels_for(rows.device).rotate(rows, self.signs)

    def quantize(self, rotated: Tensor) -> tuple[Tensor, Tensor]:
        return kernels_for(rotated.device).quantize(rotated, self.signs[:0], self.limit, self.by_peak)
