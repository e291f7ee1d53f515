"""How a ring element is stored as four signed bytes."""

import enum
import math

LIMBS = 4
PRIMES = (251, 241, 239, 233)


class Layout(enum.IntEnum):
    """Limbs are an int8 tensor [4, rows, columns]. Whole elements are int32, centred on zero."""

    RESIDUES = 0
    """Modulo 251·241·239·233. Limb i is the centred residue modulo prime i. A product takes 4 in int8."""

    DIGITS = 1
    """Modulo 2³². Limb i is the signed digit of weight 256^i. A product takes 10 in int8."""

    @property
    def modulus(self) -> int:
        return math.prod(PRIMES) if self is Layout.RESIDUES else 2**32

    @property
    def units(self) -> tuple[int, ...]:
        """An element is the sum of its limbs times these, modulo the modulus."""
        if self is Layout.DIGITS:
            return tuple(256**i for i in range(LIMBS))
        return tuple(self.modulus // p * pow(self.modulus // p, -1, p) for p in PRIMES)

    @property
    def products(self) -> int:
        """The int8 products in one ring product."""
        return 4 if self is Layout.RESIDUES else 10
