"""Ring arithmetic on tiles, for use inside kernels. `DIGITS` is false for `Layout.RESIDUES`."""

import triton
import triton.language as tl

from mosaic_compile.kernels import layout

LIMBS = tl.constexpr(layout.LIMBS)
PRIMES = tl.constexpr(layout.PRIMES)
MODULUS = tl.constexpr(layout.Layout.RESIDUES.modulus)
_UNITS = tl.constexpr(layout.Layout.RESIDUES.units)
# A signed digit borrows from the next one whenever its byte is 128 or more.
_CARRIES = tl.constexpr((0, 0x80, 0x8080, 0x808080))


@triton.jit
def centred(values: tl.tensor, MODULO: tl.constexpr) -> tl.tensor:
    """The remainder nearest to zero. Triton's % takes the sign of the dividend."""
    rest = (values + MODULO // 2) % MODULO
    return tl.where(rest < 0, rest + MODULO, rest) - MODULO // 2


@triton.jit
def reduce(values: tl.tensor, DIGITS: tl.constexpr) -> tl.tensor:
    """Int64 values as centred ring elements, int32."""
    if not DIGITS:
        values = centred(values, MODULUS)
    return values.to(tl.int32)


@triton.jit
def digit(elements: tl.tensor, INDEX: tl.constexpr) -> tl.tensor:
    """One signed byte digit of int32 values. The four sum to the value itself up to 0x7F7F7F7F."""
    return ((elements + _CARRIES[INDEX]) >> 8 * INDEX).to(tl.int8)


@triton.jit
def store_limbs(
    pointers: tl.tensor, limb_stride: tl.tensor, elements: tl.tensor, inside: tl.tensor, DIGITS: tl.constexpr
) -> None:
    """Write centred ring elements as four reduced limbs."""
    for index in tl.static_range(LIMBS):
        limb = digit(elements, index) if DIGITS else centred(elements, PRIMES[index]).to(tl.int8)
        tl.store(pointers, limb, inside)
        pointers += limb_stride


@triton.jit
def load_limbs(
    pointers: tl.tensor, limb_stride: tl.tensor, inside: tl.tensor, DIGITS: tl.constexpr
) -> tl.tensor:
    """The ring elements that four limbs stand for, as int64 and not yet reduced."""
    total = tl.zeros(pointers.shape, tl.int64)
    for index in tl.static_range(LIMBS):
        limb = tl.load(pointers, inside, 0).to(tl.int64)
        total += limb << 8 * index if DIGITS else limb * _UNITS[index]
        pointers += limb_stride
    return total
