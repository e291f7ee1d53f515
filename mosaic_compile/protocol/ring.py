"""Arithmetic modulo q. A matrix is either elements (int32) or limbs (int8, with a leading axis of 4)."""

import dataclasses

from torch import Tensor

from mosaic_compile.kernels.layout import PRIMES, Layout
from mosaic_compile.kernels.routes import kernels_for
from mosaic_compile.protocol.sampling import RandomStream


@dataclasses.dataclass(frozen=True)
class Ring:
    layout: Layout
    smallest_prime: int
    """One random check vector misses a wrong reply with probability at most 1 / smallest_prime."""

    @property
    def modulus(self) -> int:
        return self.layout.modulus

    def uniform(self, stream: RandomStream, *shape: int) -> Tensor:
        """Elements uniform modulo q, whose residues are therefore independent for each prime."""
        return stream.uniform(self.modulus, *shape)

    def limbs(self, values: Tensor, addend: Tensor | None = None) -> Tensor:
        """The fully reduced limbs of values + addend."""
        return kernels_for(values.device).to_limbs(self.layout, values, addend)

    def elements(self, limbs: Tensor) -> Tensor:
        return kernels_for(limbs.device).from_limbs(self.layout, limbs)

    def add(self, a: Tensor, b: Tensor) -> Tensor:
        """The sum of two limb matrices."""
        return self.limbs(self.elements(a), self.elements(b))

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        """a·bᵀ, limbs in and limbs out."""
        return kernels_for(a.device).limb_product(self.layout, a, b)

    def small_product(self, a: Tensor, b: Tensor, out: Tensor | None = None) -> Tensor:
        """a·bᵀ as elements, where one side is elements and the other is integers in [−127, 127]."""
        return kernels_for(a.device).small_product(self.layout, a, b, out)


PRIME_RING = Ring(Layout.RESIDUES, min(PRIMES))
POWER_RING = Ring(Layout.DIGITS, 2)
