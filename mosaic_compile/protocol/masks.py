"""The low-rank part of a mask: a secret (L or R) times a public matrix (M or N).

With Gaussian noise added, each row of the product is an LWE sample, and so looks uniform.
A secret is a tuple of tensors, each with one row for each row that it masks.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from mosaic_compile.kernels.routes import kernels_for
from mosaic_compile.protocol.ring import POWER_RING, Ring
from mosaic_compile.protocol.sampling import RandomStream

Secret = tuple[Tensor, ...]


class MaskFamily(Protocol):
    @property
    def height(self) -> int:
        """h, the rows of the public matrix."""

    @property
    def secret_bytes(self) -> int:
        """The size of one row of a secret."""

    @property
    def multiplications(self) -> int:
        """The ring multiplications in one entry of secret·public."""

    def public(self, stream: RandomStream, width: int) -> Tensor:
        """M or Nᵀ, as elements [h, n]."""

    def draw(self, stream: RandomStream, count: int) -> Secret:
        """A secret that masks `count` rows."""

    def apply(self, secret: Secret, matrix: Tensor, out: Tensor) -> None:
        """Write secret·matrixᵀ to out [count, c], for elements [c, h]."""

    def apply_transposed(self, secret: Secret, matrix: Tensor, out: Tensor) -> None:
        """Write matrix·secretᵀ to out [c, count]."""


@dataclasses.dataclass(frozen=True)
class SmallSecretMask:
    """LWE with a secret uniform on [−127, 127]: the same integers in every limb."""

    ring: Ring
    rank: int

    @property
    def height(self) -> int:
        return self.rank

    secret_bytes = multiplications = height

    def public(self, stream: RandomStream, width: int) -> Tensor:
        return self.ring.uniform(stream, self.rank, width)

    def draw(self, stream: RandomStream, count: int) -> Secret:
        return (stream.uniform(255, count, self.rank),)

    def apply(self, secret: Secret, matrix: Tensor, out: Tensor) -> None:
        self.ring.small_product(secret[0], matrix, out)

    def apply_transposed(self, secret: Secret, matrix: Tensor, out: Tensor) -> None:
        self.ring.small_product(matrix, secret[0], out)


@dataclasses.dataclass(frozen=True)
class NestedMask:
    """LWE modulo 2³², whose uniform secret is replaced by an LPN sample at each further rank.

    At depth 3 the secret is [S₂ | S₃ | L] and the public matrix is [M₁; M₂M₁; M₃M₂M₁]. L is uniform.
    Each row of an S has `weight` entries, all odd: even ones would vanish modulo 2, and ease decoding.
    The tuple holds L, then the columns and the values of each S.
    """

    ranks: tuple[int, ...]
    weight: int

    @property
    def height(self) -> int:
        return sum(self.ranks)

    @property
    def secret_bytes(self) -> int:
        return 4 * self.ranks[-1] + 6 * self.weight * (len(self.ranks) - 1)

    @property
    def multiplications(self) -> int:
        return self.ranks[-1] + self.weight * (len(self.ranks) - 1)

    def public(self, stream: RandomStream, width: int) -> Tensor:
        ring = POWER_RING
        chain = [ring.uniform(stream, self.ranks[0], width)]
        for outer, inner in itertools.pairwise(self.ranks):
            factor = ring.limbs(ring.uniform(stream, inner, outer))
            chain.append(ring.elements(ring.product(factor, ring.limbs(chain[-1].T))))
        return torch.cat(chain)

    def draw(self, stream: RandomStream, count: int) -> Secret:
        secret = [POWER_RING.uniform(stream, count, self.ranks[-1])]
        for rank in self.ranks[:-1]:
            secret.append(stream.subsets(count, self.weight, rank))
            secret.append(POWER_RING.uniform(stream, count, self.weight) | 1)
        secret[0] = POWER_RING.limbs(secret[0]).transpose(0, 1)  # Kept as limbs, ready to multiply.
        return tuple(secret)

    def apply(self, secret: Secret, matrix: Tensor, out: Tensor) -> None:
        out.copy_(sum(self._terms(secret, matrix)))  # type: ignore[arg-type]  # int32 wraps modulo 2³².

    def apply_transposed(self, secret: Secret, matrix: Tensor, out: Tensor) -> None:
        self.apply(secret, matrix, out.T)

    def _terms(self, secret: Secret, matrix: Tensor) -> Iterator[Tensor]:
        *outer, innermost = matrix.split(list(self.ranks), 1)
        yield POWER_RING.elements(POWER_RING.product(secret[0].transpose(0, 1), POWER_RING.limbs(innermost)))
        for columns, values, level in zip(secret[1::2], secret[2::2], outer, strict=True):
            yield kernels_for(matrix.device).sparse_product(columns, values, level.T)
