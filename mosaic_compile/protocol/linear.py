"""The protocol's equations for one linear layer. Each token is a row here, so X is l×n.

once per weight   W′ = Ŵ + L·M + E_w,  J = (Ŵ + E_w)·N
ahead of time     U = R·Nᵀ + E_x,  K = R·Jᵀ
per call          X′ = X̂ + U;  the worker returns [Y′ | Q] = X′·[W′; M]ᵀ
                  Ŷ = Y′ − K − Q·Lᵀ = (X̂ + E_x)(Ŵ + E_w)ᵀ
"""

import dataclasses
import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from mosaic_compile.kernels.memory import empty
from mosaic_compile.protocol.masks import Secret
from mosaic_compile.protocol.parameters import Parameters
from mosaic_compile.protocol.sampling import RandomStream, fresh_key
from mosaic_compile.protocol.secret import Secretive


@dataclasses.dataclass
class PublicMatrices:
    """M and N for one width, expanded from a seed when first needed, in each form that is used."""

    parameters: Parameters
    seed: bytes
    width: int
    device: torch.device

    @functools.cached_property
    def helper_columns(self) -> Tensor:
        """Mᵀ, elements [n, h]."""
        stream = RandomStream(self.seed, f"M {self.width}", self.device)
        return self.parameters.weight_mask.public(stream, self.width).T.contiguous()

    def helper_limbs(self, rows: slice) -> Tensor:
        """Rows of M, limbs [4, rows, n]."""
        return self.parameters.ring.limbs(self.helper_columns[:, rows].T)

    @functools.cached_property
    def basis_limbs(self) -> Tensor:
        """Nᵀ, limbs [4, h, n]."""
        stream = RandomStream(self.seed, f"N {self.width}", self.device)
        return self.parameters.ring.limbs(self.parameters.activation_mask.public(stream, self.width))

    def basis(self) -> Tensor:
        """N, elements [n, h]."""
        out = empty((self.width, self.basis_limbs.shape[1]), torch.int32, self.device)
        return out.copy_(self.parameters.ring.elements(self.basis_limbs).T)


def mask_weight_rows(
    public: PublicMatrices, stream: RandomStream, rows: Tensor
) -> tuple[Tensor, Secret, Tensor]:
    """For rows of Ŵ: W′ (limbs), L, and Ŵ + E_w. One stream must never mask two different Ŵ."""
    parameters = public.parameters
    weight_secret = parameters.weight_mask.draw(stream, len(rows))
    noisy = rows + stream.gaussian(parameters.sigma, *rows.shape)
    low_rank = empty(rows.shape, torch.int32, rows.device)
    parameters.weight_mask.apply(weight_secret, public.helper_columns, low_rank)
    return parameters.ring.limbs(noisy, low_rank), weight_secret, noisy


def project_weight_rows(public: PublicMatrices, noisy: Tensor) -> Tensor:
    """J = (Ŵ + E_w)·N, elements [rows, h]."""
    ring = public.parameters.ring
    return ring.elements(ring.product(ring.limbs(noisy), public.basis_limbs))


class ActivationMasks(Secretive):
    """U and K for `count` tokens, side by side in one matrix that is filled a few columns at a time."""

    def __init__(
        self, parameters: Parameters, basis: Tensor, projections: Sequence[Tensor], count: int
    ) -> None:
        self._parameters, self._matrices = parameters, (basis, *projections)
        self._stream = RandomStream(fresh_key(), "activation mask", basis.device)
        self._activation_secret = parameters.activation_mask.draw(self._stream, count)
        self._filled, self._used = 0, 0
        self.count, self.columns = count, sum(matrix.shape[0] for matrix in self._matrices)
        with torch.inference_mode(False):  # It may be filled in one mode and finished in another.
            self._values = empty((count, self.columns), torch.int32, basis.device)

    @property
    def left(self) -> int:
        return self.count - self._used

    def fill(self, columns: int) -> None:
        """Make sure that the first `columns` columns are computed."""
        offset = 0
        for index, matrix in enumerate(self._matrices):
            start, stop = self._filled - offset, min(columns - offset, matrix.shape[0])
            if 0 <= start < stop:
                out = self._values[:, offset + start : offset + stop]
                self._parameters.activation_mask.apply(self._activation_secret, matrix[start:stop], out)
                if index == 0:
                    out += self._stream.gaussian(self._parameters.sigma, *out.shape)
                self._filled = offset + stop
            offset += matrix.shape[0]

    def take(self, count: int) -> tuple[Tensor, Tensor]:
        """U [count, n] and K [count, m]. No row is given out twice."""
        if count > self.left:
            raise ValueError("not enough unused masks")
        if self._filled < self.columns:
            self.fill(self.columns)
        rows, width = self._values[self._used : self._used + count], self._matrices[0].shape[0]
        self._used += count
        return rows[:, :width], rows[:, width:]


def weight_correction(
    parameters: Parameters, weight_secrets: Sequence[Secret], helper_products: Tensor
) -> Tensor:
    """Q·Lᵀ, elements [l, m], from the limbs of Q and the L of each weight in the layer."""
    helper, sizes = (
        parameters.ring.elements(helper_products),
        [secret[0].shape[0] for secret in weight_secrets],
    )
    out = empty((helper.shape[0], sum(sizes)), torch.int32, helper.device)
    for secret, part in zip(weight_secrets, out.split_with_sizes(sizes, 1), strict=True):
        parameters.weight_mask.apply_transposed(secret, helper, part)
    return out
