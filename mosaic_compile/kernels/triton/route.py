"""The host's side of the Triton kernels: check the operands, choose a tuner and launch."""

import math
import threading
from collections.abc import Callable
from typing import Any

import torch
import triton
from torch import Tensor

from mosaic_compile.kernels.layout import LIMBS, Layout
from mosaic_compile.kernels.reference import Kernels
from mosaic_compile.kernels.triton import masking, products

_FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
_ALIGNMENT = 16
_MAX_SMALL_DEPTH = 16384
# Larger operands fill any GPU, and share one tuning.
_MAX_BUCKET = 16384
# Triton's autotuner keeps a call's arguments on itself, and its timings need the device to themselves.
_LAUNCHING = threading.Lock()


def _launch(kernel: Any, grid: tuple[int] | Callable, *arguments: Any, **constants: Any) -> None:
    """Run on the device of the first argument. Roundings stay apart, and int32 additions may wrap."""
    with _LAUNCHING, torch.cuda.device_of(arguments[0]):
        kernel[grid](*arguments, **constants, enable_fp_fusion=False, sanitize_overflow=False)


def _check(tensor: Tensor, dtype: torch.dtype, shape: tuple[int, ...]) -> Tensor:
    """The kernels trust their arguments, so they are checked here."""
    if tensor.dtype != dtype or tensor.shape != shape:
        raise ValueError(f"expected {dtype} {list(shape)}, got {tensor.dtype} {list(tensor.shape)}")
    return tensor


def _strided(tensor: Tensor | None, dtype: torch.dtype, shape: tuple[int, ...]) -> tuple:
    """A kernel's arguments for an operand: the tensor with contiguous rows, and its other strides."""
    if tensor is None:
        return (None,) * len(shape)
    if _check(tensor, dtype, shape).stride(-1) != 1:
        tensor = tensor.contiguous()
    return tensor, *tensor.stride()[:-1]


def _floats(tensor: Tensor | None, shape: tuple[int, ...]) -> tuple:
    if tensor is None:
        return (None,)
    dtype = tensor.dtype if tensor.dtype in _FLOATS else torch.float64
    return _strided(tensor.to(dtype).resolve_neg(), dtype, shape)


def _factor(tensor: Tensor, dtype: torch.dtype, shape: tuple[int, ...]) -> tuple:
    """As `_strided`, in aligned rows padded with zeros. Triton would read other rows byte by byte."""
    *strides, step = _check(tensor, dtype, shape).stride()
    depth = shape[-1]
    if step != 1 or any(size % _ALIGNMENT for size in (depth, tensor.data_ptr(), *strides)):
        padded = tensor.new_zeros(*shape[:-1], depth + -depth % _ALIGNMENT)
        padded[..., :depth] = tensor
        tensor = padded
    return tensor, *tensor.stride()[:-1]


def _bucket(size: int) -> int:
    return min(max(triton.next_power_of_2(size), products.FEW_TOKENS), _MAX_BUCKET)


def _tiles(tokens: int, width: int) -> tuple[int]:
    return (triton.cdiv(tokens, masking.TILE_ROWS.value) * triton.cdiv(width, masking.TILE_COLUMNS.value),)


class TritonKernels(Kernels):
    name = "triton"

    def __init__(self) -> None:
        self._tuners = {
            kernel: [triton.autotune(configs, products.TUNING_KEY)(kernel) for configs in tiles]
            for kernel, tiles in products.TILES.items()
        }

    def _multiply(self, kernel: Any, x: tuple, w: tuple, out: Tensor, planes: int, **constants: bool) -> None:
        if out.shape[-2] <= out.shape[-1]:
            x, w, out = w, x, out.mT
        (rows, columns), depth = out.shape[-2:], x[0].shape[-1]

        def grid(tile: dict[str, int]) -> tuple[int, int]:
            return triton.cdiv(rows, tile["ROWS"]) * triton.cdiv(columns, tile["COLUMNS"]), planes

        few, many = self._tuners[kernel]
        tuner = few if columns <= products.FEW_TOKENS else many
        sizes = (rows, columns, depth, _bucket(rows), _bucket(columns))
        _launch(tuner, grid, *x, *w, out, *out.stride(), *sizes, **constants)

    def _limb_product(self, layout: Layout, x: Tensor, w: Tensor, out: Tensor) -> None:
        (_, tokens, depth), rows = x.shape, w.shape[1]
        left, right = (_factor(m, torch.int8, (LIMBS, m.shape[1], depth)) for m in (x, w))
        _check(out, torch.int8, (LIMBS, tokens, rows))
        if layout is Layout.RESIDUES:
            self._multiply(products.residue_product, left, right, out, planes=LIMBS)
        else:
            self._multiply(products.digit_product, left, right, out, planes=1)

    def small_product(self, layout: Layout, x: Tensor, w: Tensor, out: Tensor | None = None) -> Tensor:
        (tokens, depth), rows, small = x.shape, len(w), x.dtype == torch.int8
        if depth > _MAX_SMALL_DEPTH:
            raise ValueError(f"a small product sums at most {_MAX_SMALL_DEPTH} terms, not {depth}")
        left = _factor(x, torch.int8 if small else torch.int32, (tokens, depth))
        right = _factor(w, torch.int32 if small else torch.int8, (rows, depth))
        if out is None:
            out = x.new_empty((tokens, rows), dtype=torch.int32)
        if _check(out, torch.int32, (tokens, rows)).numel():
            self._multiply(products.small_product, left, right, out, planes=1, DIGITS=layout is Layout.DIGITS)
        return out

    def to_limbs(self, layout: Layout, values: Tensor, addend: Tensor | None = None) -> Tensor:
        shape = tokens, width = values.shape
        terms = (*_strided(values, torch.int32, shape), *_strided(addend, torch.int32, shape))
        out = values.new_empty((LIMBS, tokens, width), dtype=torch.int8)
        digits = layout is Layout.DIGITS
        _launch(masking.to_limbs, _tiles(*shape), *terms, out, out.stride(0), *shape, DIGITS=digits)
        return out

    def rotate(self, x: Tensor, signs: Tensor) -> Tensor:
        out = x.new_empty(x.shape, dtype=torch.float64)
        _launch(masking.rotate, (len(x),), *_rotation(x, signs, out), num_warps=8)
        return out

    def quantize(self, x: Tensor, signs: Tensor, limit: float, by_peak: bool) -> tuple[Tensor, Tensor]:
        out = x.new_empty(x.shape, dtype=torch.int32)
        return out, _encode(Layout.RESIDUES, x, signs, limit, by_peak, None, out)

    def encode(
        self, layout: Layout, x: Tensor, signs: Tensor, limit: float, by_peak: bool, mask: Tensor
    ) -> tuple[Tensor, Tensor]:
        out = x.new_empty((LIMBS, *x.shape), dtype=torch.int8)
        return out, _encode(layout, x, signs, limit, by_peak, mask, out)

    def from_limbs(self, layout: Layout, limbs: Tensor) -> Tensor:
        return _decode(layout, limbs, torch.int32)

    def unmask(self, layout: Layout, limbs: Tensor, first: Tensor, second: Tensor) -> Tensor:
        return _decode(layout, limbs, torch.int32, first, second)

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
        stored = dtype if dtype in _FLOATS else torch.float32
        return _decode(layout, limbs, stored, first, second, token_steps, weight_steps, bias).to(dtype)


def _rotation(x: Tensor, signs: Tensor, rotated: Tensor) -> tuple:
    """The arguments of the rotate kernel, with which the encode kernel's begin."""
    width, passes = x.shape[1], len(signs)
    block = signs.shape[1] if passes else 1
    if passes > 2 or block > width or block.bit_count() != 1:
        raise ValueError(f"signs of shape {list(signs.shape)} do not fit a width of {width}")
    signs = _check(signs, torch.int8, signs.shape).contiguous()
    return *_floats(x, x.shape), rotated, width, signs, passes, block.bit_length() - 1, 1 / math.sqrt(block)


def _encode(
    layout: Layout, x: Tensor, signs: Tensor, limit: float, by_peak: bool, mask: Tensor | None, out: Tensor
) -> Tensor:
    """Fill `out` with limbs, or with int32 values if there is no mask, and return the steps."""
    steps = x.new_empty(len(x), dtype=torch.float64)
    _launch(
        masking.encode,
        (len(x),),
        *_rotation(x, signs, x.new_empty(x.shape, dtype=torch.float64)),
        *_strided(mask, torch.int32, x.shape),
        *(out, out.stride(0), steps, float(limit), int(by_peak)),
        DIGITS=layout is Layout.DIGITS,
        num_warps=8,
    )
    return steps


def _decode(
    layout: Layout,
    limbs: Tensor,
    dtype: torch.dtype,
    first: Tensor | None = None,
    second: Tensor | None = None,
    token_steps: Tensor | None = None,
    weight_steps: Tensor | None = None,
    bias: Tensor | None = None,
) -> Tensor:
    shape = tokens, width = limbs.shape[1:]
    out = limbs.new_empty(shape, dtype=dtype)
    _launch(
        masking.decode,
        _tiles(tokens, width),
        *_strided(limbs, torch.int8, (LIMBS, tokens, width)),
        *(out, tokens, width),
        *_strided(first, torch.int32, shape),
        *_strided(second, torch.int32, shape),
        *_strided(token_steps, torch.float64, (tokens,)),
        *_strided(weight_steps, torch.float64, (width,)),
        *_floats(bias, (width,)),
        DIGITS=layout is Layout.DIGITS,
    )
    return out
