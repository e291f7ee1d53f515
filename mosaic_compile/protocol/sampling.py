"""Unbiased samples from AES-256 in counter mode. PyTorch's generators play no part."""

import decimal
import functools
import hmac
import math
import os

import numpy as np
import torch
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from torch import Tensor

from mosaic_compile.kernels.routes import kernels_for
from mosaic_compile.protocol.secret import Secretive

_ZEROS = memoryview(bytes(1 << 18))
_NOISE_CHUNK = 1 << 16  # The random words of a chunk stay in the cache.


def fresh_key() -> bytes:
    return _entropy(32)


def _entropy(size: int) -> bytes:
    return os.urandom(size)


class RandomStream(Secretive):
    """The samples that a key and a label determine. Streams with different labels are independent."""

    def __init__(self, key: bytes, label: str, device: torch.device) -> None:
        subkey = hmac.digest(key, label.encode(), "sha256")
        self._cipher = Cipher(algorithms.AES256(subkey), modes.CTR(bytes(16))).encryptor()
        self.device = device

    def _words(self, count: int, dtype: str) -> np.ndarray:
        size = count * np.dtype(dtype).itemsize
        buffer = np.empty(size + 16, np.uint8)  # `update_into` asks for a spare block.
        for start in range(0, size, len(_ZEROS)):
            self._cipher.update_into(_ZEROS[: size - start], buffer.data[start:])
        return buffer[:size].view(dtype)

    def uniform(self, modulus: int, *shape: int) -> Tensor:
        """Uniform centred residues, by rejection: int8 for a modulus up to 256, and int32 up to 2³²."""
        dtype = "<i1" if modulus <= 256 else "<i4"
        low, high = -(modulus // 2), (modulus - 1) // 2
        out, filled = np.empty(math.prod(shape), dtype), 0
        while filled < len(out):
            words = self._words(min(len(_ZEROS), max(64, len(out) - filled)), dtype)
            kept = words[(words >= low) & (words <= high)][: len(out) - filled]
            out[filled : filled + len(kept)] = kept
            filled += len(kept)
        return torch.from_numpy(out).view(shape).to(self.device)

    def signs(self, *shape: int) -> Tensor:
        """±1 as int8."""
        return (self.uniform(256, *shape) & 2) - 1

    def subsets(self, count: int, size: int, universe: int) -> Tensor:
        """`count` uniform subsets of range(universe), each of `size` elements, as int16 [count, size]."""
        ranks = self._words(count * universe, "<i8").reshape(count, universe)
        chosen = np.argpartition(ranks, size - 1, axis=1)[:, :size]
        return torch.from_numpy(chosen.astype(np.int16)).to(self.device)

    def gaussian(self, sigma: float, *shape: int) -> Tensor:
        """The discrete Gaussian, Pr[k] ∝ exp(−k²/2σ²), as int8. Probabilities are exact to 2⁻⁶³."""
        cpu, thresholds = torch.device("cpu"), _tail_thresholds(sigma)
        out = torch.empty(math.prod(shape), dtype=torch.int8, device=cpu)
        for start in range(0, len(out), _NOISE_CHUNK):
            words = self._words(min(_NOISE_CHUNK, len(out) - start), "<i8")
            out[start : start + _NOISE_CHUNK] = kernels_for(cpu).noise(torch.from_numpy(words), thresholds)
        return out.view(shape).to(self.device)


def noise_bound(sigma: float) -> int:
    """max|E|: the largest magnitude that `gaussian` can return."""
    return len(_tail_thresholds(sigma))


def noise_variance(sigma: float) -> float:
    """The variance of the discrete Gaussian, which is below σ² for small σ."""
    return sum((2 * k + 1) * tail / 2**63 for k, tail in enumerate(_tail_thresholds(sigma).tolist()))


@functools.cache
def _tail_thresholds(sigma: float) -> Tensor:
    """Entry k is 2⁶³·Pr[|E| > k], for as long as that is not zero."""
    tails = []
    if sigma:
        with decimal.localcontext(decimal.Context(prec=50)):
            spread = 2 * decimal.Decimal(sigma) ** 2
            mass = [(2 if k else 1) * (-k * k / spread).exp() for k in range(int(12 * sigma) + 3)]
            tails = [round(sum(mass[k:]) / sum(mass) * 2**63) for k in range(1, len(mass))]
    return torch.tensor([tail for tail in tails if tail], dtype=torch.int64, device="cpu")
