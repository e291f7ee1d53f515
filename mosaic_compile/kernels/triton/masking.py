"""The client's element-wise steps, each in one launch. All floating-point work is FP64."""

import triton
import triton.language as tl

from mosaic_compile.kernels.triton.ring import load_limbs, reduce, store_limbs

TILE_ROWS, TILE_COLUMNS = tl.constexpr(8), tl.constexpr(128)
_CHUNK_LEVELS = tl.constexpr(10)
_CHUNK = tl.constexpr(1 << _CHUNK_LEVELS.value)
_SMALLEST_NORMAL = tl.constexpr(2.0**-1022)
# Doubles of this size are one apart, so adding it rounds to an integer, ties to even.
_ROUNDER = tl.constexpr(1.5 * 2.0**52)


@triton.jit
def _position(tokens: tl.tensor, width: tl.tensor) -> tuple:
    """This program's rows and columns, and which of them exist."""
    program, across = tl.program_id(0), tl.cdiv(width, TILE_COLUMNS)
    row = (program // across).to(tl.int64) * TILE_ROWS + tl.arange(0, TILE_ROWS)[:, None]
    k = program % across * TILE_COLUMNS + tl.arange(0, TILE_COLUMNS)[None, :]
    return row, k, (row < tokens) & (k < width)


@triton.jit
def _load_double(pointers: tl.tensor, inside: tl.tensor) -> tl.tensor:
    values = tl.load(pointers, inside, 0.0)
    if values.dtype != tl.float64:
        values = values.to(tl.float32).to(tl.float64)
    return values


@triton.jit
def _hadamard(window: tl.tensor, signs: tl.tensor, levels: tl.tensor, scale: tl.tensor) -> None:
    """Flip, scale and transform 2^levels entries in place, with the reference's order of additions."""
    k, block = tl.arange(0, _CHUNK), 1 << levels
    for start in range(0, block, _CHUNK):
        inside = start + k < block
        flips = tl.load(signs + start + k, inside, 0).to(tl.float64)
        mixed = tl.load(window + start + k, inside, 0.0) * (flips * scale)
        for level in range(tl.minimum(levels, _CHUNK_LEVELS)):
            partner = tl.gather(mixed, k ^ (1 << level), 0)
            mixed = tl.where((k >> level) & 1 == 0, mixed + partner, partner - mixed)
        tl.store(window + start + k, mixed, inside)
    tl.debug_barrier()  # Threads go on to read what other threads wrote.
    for level in range(_CHUNK_LEVELS, levels):
        for start in range(0, block // 2, _CHUNK):
            low = window + start + (start >> level << level) + k
            a, b = tl.load(low), tl.load(low + (1 << level))
            tl.store(low, a + b)
            tl.store(low + (1 << level), a - b)
        tl.debug_barrier()


@triton.jit(do_not_specialize=["passes", "levels"])
def rotate(
    x: tl.tensor, x_row: tl.tensor, rotated: tl.tensor, width: tl.tensor,
    signs: tl.tensor, passes: tl.tensor, levels: tl.tensor, scale: tl.float64,
) -> None:  # fmt: skip
    """Write one row of x to `rotated`, and rotate it there: a long FP64 row outgrows shared memory."""
    row, k = tl.program_id(0).to(tl.int64), tl.arange(0, _CHUNK)
    values = rotated + row * width
    for start in range(0, width, _CHUNK):
        inside = start + k < width
        tl.store(values + start + k, _load_double(x + row * x_row + start + k, inside), inside)
    tl.debug_barrier()
    for index in range(passes):
        window = values + index * (width - (1 << levels))
        _hadamard(window, signs + (index << levels), levels, tl.full((), scale, tl.float64))


@triton.jit
def _peak(values: tl.tensor, width: tl.tensor) -> tl.tensor:
    """The largest magnitude in a row, or infinity if it holds a NaN, which `tl.max` would skip."""
    k, peaks = tl.arange(0, _CHUNK), tl.zeros((_CHUNK,), tl.float64)
    for start in range(0, width, _CHUNK):
        sizes = tl.abs(tl.load(values + start + k, start + k < width, 0.0))
        peaks = tl.maximum(peaks, tl.where(sizes == sizes, sizes, float("inf")))
    return tl.max(peaks, 0)


@triton.jit
def _load_unit(pointers: tl.tensor, inside: tl.tensor, inverse_peak: tl.tensor) -> tl.tensor:
    """Entries relative to the peak. An inverse of zero marks a row that becomes zeros."""
    return tl.where(inverse_peak > 0, tl.load(pointers, inside, 0.0) * inverse_peak, 0.0)


@triton.jit(do_not_specialize=["passes", "levels", "by_peak"])
def encode(
    x: tl.tensor, x_row: tl.tensor, rotated: tl.tensor, width: tl.tensor,
    signs: tl.tensor, passes: tl.tensor, levels: tl.tensor, scale: tl.float64,
    mask: tl.tensor, mask_row: tl.tensor, out: tl.tensor, out_limb: tl.tensor, steps: tl.tensor,
    limit: tl.float64, by_peak: tl.tensor, DIGITS: tl.constexpr,
) -> None:  # fmt: skip
    """Rotate, quantize, mask and split one row. Without a mask, write the int32 values instead."""
    rotate(x, x_row, rotated, width, signs, passes, levels, scale)
    row, k = tl.program_id(0).to(tl.int64), tl.arange(0, _CHUNK)
    values = rotated + row * width
    peak = _peak(values, width)
    usable = (peak >= _SMALLEST_NORMAL) & (peak < float("inf"))
    inverse_peak = tl.where(usable, 1 / peak, 0.0)
    factor = tl.full((), limit, tl.float64)
    if by_peak == 0:
        squares = tl.zeros((_CHUNK,), tl.float64)
        for start in range(0, width, _CHUNK):
            unit = _load_unit(values + start + k, start + k < width, inverse_peak)
            squares += unit * unit
        factor /= tl.maximum(tl.sqrt(tl.sum(squares, 0)), 1.0)
    tl.store(steps + row, tl.where(usable, peak / factor, peak * 0))

    for start in range(0, width, _CHUNK):
        inside = start + k < width
        scaled = _load_unit(values + start + k, inside, inverse_peak) * factor
        integers = (scaled + _ROUNDER - _ROUNDER).to(tl.int32)
        target = out + row * width + start + k
        if mask is None:
            tl.store(target, integers, inside)
        else:
            total = integers.to(tl.int64) + tl.load(mask + row * mask_row + start + k, inside, 0)
            store_limbs(target, out_limb, reduce(total, DIGITS), inside, DIGITS)


@triton.jit
def to_limbs(
    values: tl.tensor, values_row: tl.tensor, addend: tl.tensor, addend_row: tl.tensor,
    out: tl.tensor, out_limb: tl.tensor, tokens: tl.tensor, width: tl.tensor, DIGITS: tl.constexpr,
) -> None:  # fmt: skip
    row, k, inside = _position(tokens, width)
    total = tl.load(values + row * values_row + k, inside, 0).to(tl.int64)
    if addend is not None:
        total += tl.load(addend + row * addend_row + k, inside, 0)
    store_limbs(out + row * width + k, out_limb, reduce(total, DIGITS), inside, DIGITS)


@triton.jit
def _narrow(values: tl.tensor, DTYPE: tl.constexpr) -> tl.tensor:
    """FP64 to the output's type, by way of FP32."""
    if tl.float64 != DTYPE:
        values = values.to(tl.float32)
    if tl.bfloat16 == DTYPE:  # Ties to even, spelled out because Triton's interpreter truncates.
        bits = values.to(tl.int32, bitcast=True)
        rounded = tl.where(values == values, (bits + 0x7FFF + ((bits >> 16) & 1)) >> 16, 0x7FC0)
        values = rounded.to(tl.int16).to(tl.bfloat16, bitcast=True)
    return values.to(DTYPE)


@triton.jit
def decode(
    limbs: tl.tensor, limbs_limb: tl.tensor, limbs_row: tl.tensor,
    out: tl.tensor, tokens: tl.tensor, width: tl.tensor,
    first: tl.tensor, first_row: tl.tensor, second: tl.tensor, second_row: tl.tensor,
    token_steps: tl.tensor, weight_steps: tl.tensor, bias: tl.tensor, DIGITS: tl.constexpr,
) -> None:  # fmt: skip
    """Recombine, unmask, rescale and add the bias. Steps whose operands are None are left out."""
    row, k, inside = _position(tokens, width)
    total = load_limbs(limbs + row * limbs_row + k, limbs_limb, inside, DIGITS)
    if first is not None:
        total -= tl.load(first + row * first_row + k, inside, 0)
        total -= tl.load(second + row * second_row + k, inside, 0)
    values = reduce(total, DIGITS)
    if token_steps is not None:
        values = values.to(tl.float64) * tl.load(token_steps + row, row < tokens, 0.0)
        values *= tl.load(weight_steps + k, k < width, 0.0)
        if bias is not None:
            values += _load_double(bias + k, k < width)
        values = _narrow(values, out.dtype.element_ty)
    tl.store(out + row * width + k, values, inside)
