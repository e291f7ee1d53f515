"""Ring products on int8 tensor cores: a [rows, depth] times b [columns, depth] transposed.

`a` is the operand with more rows, so a few tokens sit on the side where a tile may be 16 wide.
Tensor cores may saturate instead of wrapping, so no accumulator takes more than 65,536 products.
Offsets are 64-bit wherever they are multiplied by a stride.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from mosaic_compile.kernels.triton.ring import LIMBS, MODULUS, PRIMES, centred, digit, reduce, store_limbs

FEW_TOKENS = 16
# The top digit's accumulator takes four products for each step along the depth.
_DIGIT_SPAN = tl.constexpr(65536 // 4)
_BUCKETS = ["row_bucket", "column_bucket"]
TUNING_KEY = [*_BUCKETS, "depth"]


def _tile(rows: int, columns: int, depth: int, warps: int, stages: int) -> triton.Config:
    return triton.Config({"ROWS": rows, "COLUMNS": columns, "DEPTH": depth}, warps, stages)


@triton.jit
def _tile_indices(columns: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> tuple:
    """This program's rows of a and of b. Neighbours share the rows of a, which is then read once."""
    program, across = tl.program_id(0).to(tl.int64), tl.cdiv(columns, COLUMNS)
    return program // across * ROWS + tl.arange(0, ROWS), program % across * COLUMNS + tl.arange(0, COLUMNS)


@triton.jit(do_not_specialize=_BUCKETS)
def residue_product(
    a: tl.tensor, a_limb: tl.tensor, a_row: tl.tensor,
    b: tl.tensor, b_limb: tl.tensor, b_row: tl.tensor,
    out: tl.tensor, out_limb: tl.tensor, out_row: tl.tensor, out_column: tl.tensor,
    rows: tl.tensor, columns: tl.tensor, depth: tl.tensor, row_bucket: tl.tensor, column_bucket: tl.tensor,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """The primes are independent, so the grid's second axis runs over them."""
    i, j = _tile_indices(columns, ROWS, COLUMNS)
    limb, k = tl.program_id(1).to(tl.int64), tl.arange(0, DEPTH)
    a += limb * a_limb + i[:, None] * a_row + k[None, :]
    b += limb * b_limb + j[None, :] * b_row + k[:, None]
    total = tl.zeros((ROWS, COLUMNS), tl.int32)
    for start in range(0, depth, DEPTH):
        left = tl.load(a + start, (i[:, None] < rows) & (k[None, :] < depth - start), 0)
        right = tl.load(b + start, (j[None, :] < columns) & (k[:, None] < depth - start), 0)
        total = tl.dot(left, right, total)
    for index in tl.static_range(LIMBS):  # A constant divisor compiles to a multiplication.
        if limb == index:
            total = centred(total, PRIMES[index])
    out += limb * out_limb + i[:, None] * out_row + j[None, :] * out_column
    tl.store(out, total.to(tl.int8), (i[:, None] < rows) & (j[None, :] < columns))


@triton.jit
def _load_digits(pointers: tl.tensor, stride: tl.tensor, inside: tl.tensor) -> tuple:
    stride = tl.cast(stride, tl.int64)
    return (
        tl.load(pointers, inside, 0),
        tl.load(pointers + stride, inside, 0),
        tl.load(pointers + 2 * stride, inside, 0),
        tl.load(pointers + 3 * stride, inside, 0),
    )


@triton.jit(do_not_specialize=_BUCKETS)
def digit_product(
    a: tl.tensor, a_limb: tl.tensor, a_row: tl.tensor,
    b: tl.tensor, b_limb: tl.tensor, b_row: tl.tensor,
    out: tl.tensor, out_limb: tl.tensor, out_row: tl.tensor, out_column: tl.tensor,
    rows: tl.tensor, columns: tl.tensor, depth: tl.tensor, row_bucket: tl.tensor, column_bucket: tl.tensor,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """The ten products of digits that matter modulo 2³², in one accumulator for each power of 256."""
    i, j = _tile_indices(columns, ROWS, COLUMNS)
    k = tl.arange(0, DEPTH)
    a += i[:, None] * a_row + k[None, :]
    b += j[None, :] * b_row + k[:, None]
    total = tl.zeros((ROWS, COLUMNS), tl.int32)
    for span in range(0, depth, _DIGIT_SPAN):
        zero = tl.zeros_like(total)
        s0, s1, s2, s3 = zero, zero, zero, zero
        for start in range(span, tl.minimum(span + _DIGIT_SPAN, depth), DEPTH):
            within = start + k < depth
            a0, a1, a2, a3 = _load_digits(a + start, a_limb, (i[:, None] < rows) & within[None, :])
            b0, b1, b2, b3 = _load_digits(b + start, b_limb, (j[None, :] < columns) & within[:, None])
            s0 = tl.dot(a0, b0, s0)
            s1 = tl.dot(a0, b1, tl.dot(a1, b0, s1))
            s2 = tl.dot(a0, b2, tl.dot(a1, b1, tl.dot(a2, b0, s2)))
            s3 = tl.dot(a0, b3, tl.dot(a1, b2, tl.dot(a2, b1, tl.dot(a3, b0, s3))))
        total += s0 + (s1 << 8) + (s2 << 16) + (s3 << 24)  # Plain additions wrap.
    out += i[:, None] * out_row + j[None, :] * out_column
    store_limbs(out, out_limb, total, (i[:, None] < rows) & (j[None, :] < columns), True)


@triton.jit
def _digit_dot(left: tl.tensor, right: tl.tensor, total: tl.tensor, INDEX: tl.constexpr) -> tl.tensor:
    """Accumulate the int8 operand times one digit of the int32 operand."""
    if left.dtype == tl.int8:
        right = digit(right, INDEX)
    else:
        left = digit(left, INDEX)
    return tl.dot(left, right, total)


@triton.jit
def _load_factor(pointers: tl.tensor, inside: tl.tensor, DIGITS: tl.constexpr) -> tl.tensor:
    values = tl.load(pointers, inside, 0)
    if values.dtype == tl.int32 and not DIGITS:  # The digits of the largest values would be off by 2³².
        values = tl.where(values > MODULUS // 2, values - MODULUS // 2 - (MODULUS + 1) // 2, values)
    return values


@triton.jit(do_not_specialize=_BUCKETS)
def small_product(
    a: tl.tensor, a_row: tl.tensor,
    b: tl.tensor, b_row: tl.tensor,
    out: tl.tensor, out_row: tl.tensor, out_column: tl.tensor,
    rows: tl.tensor, columns: tl.tensor, depth: tl.tensor, row_bucket: tl.tensor, column_bucket: tl.tensor,
    DIGITS: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """One operand is int8. The other is int32, and is split into four digits as it is read."""
    i, j = _tile_indices(columns, ROWS, COLUMNS)
    k = tl.arange(0, DEPTH)
    a += i[:, None] * a_row + k[None, :]
    b += j[None, :] * b_row + k[:, None]
    zero = tl.zeros((ROWS, COLUMNS), tl.int32)
    s0, s1, s2, s3 = zero, zero, zero, zero
    for start in range(0, depth, DEPTH):
        left = _load_factor(a + start, (i[:, None] < rows) & (k[None, :] < depth - start), DIGITS)
        right = _load_factor(b + start, (j[None, :] < columns) & (k[:, None] < depth - start), DIGITS)
        s0 = _digit_dot(left, right, s0, 0)
        s1 = _digit_dot(left, right, s1, 1)
        s2 = _digit_dot(left, right, s2, 2)
        s3 = _digit_dot(left, right, s3, 3)
    total = s0.to(tl.int64) + (s1.to(tl.int64) << 8) + (s2.to(tl.int64) << 16) + (s3.to(tl.int64) << 24)
    out += i[:, None] * out_row + j[None, :] * out_column
    tl.store(out, reduce(total, DIGITS), (i[:, None] < rows) & (j[None, :] < columns))


class Tiles(NamedTuple):
    """What the autotuner chooses from, for up to `FEW_TOKENS` columns and for more."""

    few: list[triton.Config]
    many: list[triton.Config]


# Few tokens are bound by memory: deep tiles, in one size that reaches each architecture's own
# instruction (64 rows) and one that spreads a small layer over more multiprocessors.
TILES = {
    residue_product: Tiles(
        few=[_tile(64, 16, 256, 4, 3), _tile(32, 16, 256, 2, 4)],
        many=[_tile(128, 128, 128, 8, 3), _tile(64, 64, 128, 4, 4)],
    ),
    digit_product: Tiles(
        few=[_tile(64, 16, 128, 4, 3), _tile(32, 16, 128, 2, 3)],
        many=[_tile(128, 64, 64, 8, 3), _tile(64, 32, 64, 4, 3)],
    ),
    small_product: Tiles(few=[_tile(64, 16, 128, 4, 3)], many=[_tile(64, 64, 64, 8, 3)]),
}
