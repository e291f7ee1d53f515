"""The kernels in plain PyTorch: the definition of each step, and the route that runs anywhere."""

import math

import torch
from torch import Tensor

from mosaic_compile.kernels.int8 import int8_product
from mosaic_compile.kernels.layout import LIMBS, PRIMES, Layout
from mosaic_compile.kernels.memory import empty

# An int32 holds 131,071 products of two bytes.
_MAX_DEPTH = 65536
_BLOCK_ELEMENTS = 1 << 20


def centred(values: Tensor, modulus: int) -> Tensor:
    """The remainder nearest to zero."""
    return (values + modulus // 2) % modulus - modulus // 2


class Kernels:
    """Faster routes override these methods, and must give the same integers.

    Operands may be strided views. No method changes its operands, other than `out`.
    """

    name = "torch"

    def limb_product(self, layout: Layout, x: Tensor, w: Tensor, out: Tensor | None = None) -> Tensor:
        """The ring product of x [4, l, n] and w [4, m, n] transposed, as reduced limbs [4, l, m]."""
        if x.shape[2] != w.shape[2] or x.dtype != torch.int8 or w.dtype != torch.int8:
            raise ValueError(f"cannot multiply limbs {x.dtype} {list(x.shape)} by {w.dtype} {list(w.shape)}")
        if out is None:
            out = empty((LIMBS, x.shape[1], w.shape[1]), torch.int8, x.device)
        if not out.numel() or not x.shape[2]:
            return out.zero_()
        if x.shape[2] <= _MAX_DEPTH:
            self._limb_product(layout, x, w, out)
            return out
        total = torch.zeros_like(out[0], dtype=torch.int64)
        for left, right in zip(x.split(_MAX_DEPTH, 2), w.split(_MAX_DEPTH, 2), strict=True):
            total += self.from_limbs(layout, self.limb_product(layout, left, right))
        return out.copy_(self.to_limbs(layout, centred(total, layout.modulus).int()))

    def _limb_product(self, layout: Layout, x: Tensor, w: Tensor, out: Tensor) -> None:
        """As `limb_product`, with no empty dimension and n at most 65,536."""
        if layout is Layout.RESIDUES:
            for limb, prime in enumerate(PRIMES):
                out[limb] = centred(int8_product(x[limb], w[limb]), prime)
            return
        total = torch.zeros_like(out[0], dtype=torch.int64)
        for i in range(LIMBS):
            for j in range(LIMBS - i):
                total += int8_product(x[i], w[j]).long() << 8 * (i + j)
        out.copy_(self.to_limbs(layout, total.int()))

    def small_product(self, layout: Layout, x: Tensor, w: Tensor, out: Tensor | None = None) -> Tensor:
        """The ring product of x [l, r] and w [m, r] transposed, as int32 [l, m].

        One operand is int8 in [-127, 127], the other holds ring elements, and r is at most 16,384,
        so that every sum is exact in FP64.
        """
        if out is None:
            out = empty((len(x), len(w)), torch.int32, x.device)
        left, step = x.double(), max(1, _BLOCK_ELEMENTS // x.shape[1])
        for row in range(0, len(w), step):
            out[:, row : row + step] = centred((left @ w[row : row + step].double().T).long(), layout.modulus)
        return out

    def sparse_product(self, columns: Tensor, values: Tensor, dense: Tensor) -> Tensor:
        """A sparse matrix times dense [r, l], modulo 2³², as int32 [m, l].

        Row i of the sparse matrix holds `values[i]` (int32 [m, t]) at `columns[i]` (int16 [m, t]).
        """
        out = dense.new_empty(len(columns), dense.shape[1])
        step = max(1, _BLOCK_ELEMENTS // max(1, columns.shape[1] * dense.shape[1]))
        for row in range(0, len(columns), step):
            rows = slice(row, row + step)
            out[rows] = (dense[columns[rows].long()] * values[rows, :, None]).sum(1, dtype=torch.int32)
        return out

    def to_limbs(self, layout: Layout, values: Tensor, addend: Tensor | None = None) -> Tensor:
        """The reduced limbs [4, l, n] of values + addend, both any int32 [l, n]."""
        total = values.long() if addend is None else values.long() + addend
        out = empty((LIMBS, *values.shape), torch.int8, values.device)
        for limb, prime in enumerate(PRIMES):
            if layout is Layout.RESIDUES:
                out[limb] = centred(total, prime)
            else:
                out[limb] = centred(total, 256)
                total = (total + 128) >> 8
        return out

    def from_limbs(self, layout: Layout, limbs: Tensor) -> Tensor:
        """The centred ring elements, int32 [l, n], that limbs [4, l, n] stand for."""
        total = torch.zeros_like(limbs[0], dtype=torch.int64, memory_format=torch.contiguous_format)
        for limb, unit in zip(limbs, layout.units, strict=True):
            total += limb.long() * unit
        return centred(total, layout.modulus).int()

    def is_reduced(self, layout: Layout, limbs: Tensor) -> bool:
        """Whether every limb lies in its centred range."""
        if layout is Layout.DIGITS or not limbs.numel():
            return True
        return all(peak <= prime // 2 for peak, prime in zip(self._peaks(limbs), PRIMES, strict=True))

    def _peaks(self, limbs: Tensor) -> list[int]:
        return torch.maximum(limbs.amax((1, 2)).int(), -limbs.amin((1, 2)).int()).tolist()

    def transpose(self, limbs: Tensor) -> Tensor:
        """Limbs [4, l, n] as contiguous limbs [4, n, l]."""
        return limbs.transpose(1, 2).contiguous()

    def noise(self, words: Tensor, thresholds: Tensor) -> Tensor:
        """For each int64 word, how many thresholds exceed its low 63 bits, with the word's sign, as int8."""
        magnitude = ((words & (2**63 - 1))[:, None] < thresholds).sum(1, dtype=torch.int8)
        return torch.where(words < 0, -magnitude, magnitude)

    def rotate(self, x: Tensor, signs: Tensor) -> Tensor:
        """Rows of x [l, n] after an orthogonal map, as FP64.

        Each row of signs (int8 [passes, block], at most two passes) flips a block of entries, which then
        goes through a Hadamard transform: the first `block` entries, and then the last.
        """
        out = x.to(torch.float64, memory_format=torch.contiguous_format, copy=True)
        (tokens, width), block = x.shape, signs.shape[1]
        for index, flips in enumerate(signs):
            window = out[:, index * (width - block) :][:, :block]
            mixed = window * (flips.double() * (1 / math.sqrt(block)))
            for level in range(block.bit_length() - 1):
                a, b = mixed.reshape(tokens, block >> level + 1, 2, 1 << level).unbind(2)
                mixed = torch.stack((a + b, a - b), 2)
            window.copy_(mixed.reshape(tokens, block))
        return out

    def quantize(self, x: Tensor, signs: Tensor, limit: float, by_peak: bool) -> tuple[Tensor, Tensor]:
        """Rotate, bring each row's peak or length to `limit`, and round: int32 [l, n] and FP64 steps [l].

        A row that is not finite becomes zeros with a NaN step. A row of zeros has a step of zero.
        """
        x = self.rotate(x, signs)
        peak = x.abs().amax(1, keepdim=True)
        usable = peak.isfinite() & (peak >= torch.finfo(torch.float64).tiny)
        unit = torch.where(usable, x * (1 / peak), 0)
        size = torch.ones_like(peak) if by_peak else unit.norm(dim=1, keepdim=True).clamp(min=1)
        factor = torch.full_like(size, limit) / size
        return (unit * factor).round().int(), torch.where(usable, peak / factor, peak * 0)[:, 0]

    def unmask(self, layout: Layout, limbs: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """Limbs [4, l, m] less two int32 corrections [l, m], as centred int32."""
        return centred(self.from_limbs(layout, limbs).long() - first - second, layout.modulus).int()

    def dequant(
        self,
        values: Tensor,
        token_steps: Tensor,
        weight_steps: Tensor,
        bias: Tensor | None,
        dtype: torch.dtype,
    ) -> Tensor:
        """values [l, m] times FP64 steps [l] and [m], plus the bias [m]."""
        out = values * token_steps[:, None] * weight_steps
        if bias is not None:
            out += bias
        return out.to(torch.promote_types(dtype, torch.float32)).to(dtype)

    def encode(
        self, layout: Layout, x: Tensor, signs: Tensor, limit: float, by_peak: bool, mask: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`quantize`, then `to_limbs` with the mask [l, n] added: limbs and steps."""
        values, steps = self.quantize(x, signs, limit, by_peak)
        return self.to_limbs(layout, values, mask), steps

    def decode(
        self,
        layout: Layout,
        limbs: Tensor,
        first: Tensor,
        second: Tensor,
        token_steps: Tensor,
        weight_steps: Tensor,
        bias: Tensor | None,
        dtype: torch.dtype,
    ) -> Tensor:
        """`unmask`, then `dequant`."""
        return self.dequant(self.unmask(layout, limbs, first, second), token_steps, weight_steps, bias, dtype)
