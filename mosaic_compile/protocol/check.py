"""Freivalds' check of a worker's reply: A·(B·X′) = (A·B)·X′ for secret, uniform A."""

import dataclasses
import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from mosaic_compile.errors import IntegrityError
from mosaic_compile.kernels.routes import kernels_for
from mosaic_compile.protocol.ring import Ring
from mosaic_compile.protocol.sampling import RandomStream, fresh_key
from mosaic_compile.protocol.secret import Secretive


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Check(Secretive):
    """Checks products with one matrix B [rows, n] that a worker holds."""

    ring: Ring
    vectors: Tensor
    """A, limbs [4, k, rows]."""
    image: Tensor
    """C = A·B, limbs [4, k, n]."""

    @classmethod
    def draw(cls, ring: Ring, count: int, matrix: Tensor) -> "Check":
        """A check with `count` fresh vectors for the limbs of B."""
        stream = RandomStream(fresh_key(), "check vectors", matrix.device)
        vectors = ring.limbs(ring.uniform(stream, count, matrix.shape[1]))
        return cls(ring, vectors, ring.product(vectors, kernels_for(matrix.device).transpose(matrix)))

    @classmethod
    def stack(cls, checks: Sequence["Check"]) -> "Check":
        """The check for the matrices of `checks`, one above the other."""
        if len({id(check) for check in checks}) < len(checks):
            raise ValueError("a check cannot be stacked on itself: two errors could cancel")
        ring = checks[0].ring
        image = functools.reduce(ring.add, (check.image for check in checks))
        return cls(ring, torch.cat([check.vectors for check in checks], 2), image)

    def verify(self, masked: Tensor, reply: Tensor) -> None:
        """Raise unless reply [4, l, rows] is the reduced product of masked [4, l, n] with B."""
        if reply.dtype != torch.int8 or reply.shape != (*masked.shape[:2], self.vectors.shape[2]):
            raise IntegrityError("its reply has the wrong shape or type")
        if not kernels_for(reply.device).is_reduced(self.ring.layout, reply):
            raise IntegrityError("its reply is not reduced")
        difference = self.ring.product(reply, self.vectors) ^ self.ring.product(masked, self.image)
        if difference.count_nonzero():  # No early exit: the time taken does not tell which vector failed.
            raise IntegrityError("its reply is not the product that was asked for")
