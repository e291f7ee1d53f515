"""The fused element-wise kernels against the reference, on a GPU or in the interpreter."""

import math

import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from mosaic_compile.kernels.layout import Layout
from mosaic_compile.kernels.reference import Kernels

pytest.importorskip("triton")

from mosaic_compile.kernels.triton.route import TritonKernels

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # NumPy's, on infinities when interpreted.

layouts, seeds = st.sampled_from(Layout), st.integers(0, 2**32)
widths = st.sampled_from([1, 2, 7, 64, 100, 128, 259])
floats = st.sampled_from([torch.float32, torch.bfloat16, torch.float16, torch.float64])


def on_both(device, step, *arguments):
    """A step's results from Triton and from the reference. Triton gets views with gaps between rows."""

    def moved(argument):
        if not isinstance(argument, torch.Tensor):
            return argument
        return torch.cat((argument, argument), -1).to(device)[..., argument.shape[-1] :]

    return getattr(TritonKernels(), step)(*map(moved, arguments)), getattr(Kernels(), step)(*arguments)


def assert_same(got, expected, rtol=0.0):
    torch.testing.assert_close(got.cpu(), expected, rtol=rtol, atol=0, equal_nan=True)


def integers(generator, *shape, dtype=torch.int32):
    limits = torch.iinfo(dtype)
    values = torch.randint(limits.min, limits.max + 1, shape, generator=generator)
    kind = torch.randint(4, shape, generator=generator)
    return values.masked_fill(kind == 0, limits.min).masked_fill(kind == 1, limits.max).to(dtype)


def rotation(generator, passes, width):
    return torch.randint(2, (passes, 1 << width.bit_length() - 1), generator=generator).char() * 2 - 1


@given(layout=layouts, seed=seeds, tokens=st.integers(0, 11), width=widths)
def test_integer_steps(device, layout, seed, tokens, width):
    generator = torch.Generator().manual_seed(seed)
    first, second = integers(generator, 2, tokens, width)
    limbs = integers(generator, 4, tokens, width, dtype=torch.int8)
    assert_same(*on_both(device, "to_limbs", layout, first))
    assert_same(*on_both(device, "to_limbs", layout, first, second))
    assert_same(*on_both(device, "from_limbs", layout, limbs))
    assert_same(*on_both(device, "unmask", layout, limbs, first, second))


@given(
    layout=layouts,
    seed=seeds,
    width=widths | st.sampled_from([1024, 1025, 2500]),
    passes=st.integers(0, 2),
    dtype=floats,
    by_peak=st.booleans(),
)
@example(layout=Layout.RESIDUES, seed=0, width=8192 + 300, passes=2, dtype=torch.float32, by_peak=True)
def test_encode(device, layout, seed, width, passes, dtype, by_peak):
    generator = torch.Generator().manual_seed(seed)
    x = (torch.randn(2, width, generator=generator) ** 3).to(dtype)
    scaling = (rotation(generator, passes, width), 40321.123456789, by_peak)
    assert_same(*on_both(device, "rotate", x, scaling[0]))
    got, expected = on_both(device, "encode", layout, x, *scaling, integers(generator, 2, width))
    assert_same(got[0], expected[0])
    assert_same(got[1], expected[1], rtol=0 if by_peak else 1e-14)  # A length is summed in another order.


@pytest.mark.parametrize("by_peak", [False, True])
@pytest.mark.parametrize("passes", [0, 2])
def test_rows_at_the_ends_of_the_range(device, passes, by_peak):
    generator, limit, width = torch.Generator().manual_seed(0), 40321.123456789, 100
    scales = torch.tensor([1, 1, 1, 0, 1e-320, 1e-300, 1e300, 1], dtype=torch.float64)
    x = torch.randn(len(scales), width, generator=generator) * scales[:, None]
    x[0, -1], x[1, 0], x[2, 50], x[7] = math.nan, math.inf, -math.inf, 1
    (values, steps), expected = on_both(
        device, "quantize", x, rotation(generator, passes, width), limit, by_peak
    )
    assert_same(values, expected[0])
    assert_same(steps, expected[1], rtol=1e-14)
    assert steps[:3].isnan().all() and not steps[3:5].any() and not values[:5].any()
    sizes = values[5:].double().norm(math.inf if by_peak else 2, dim=1)
    assert ((sizes - limit).abs() <= 0.5 * (1 if by_peak else math.sqrt(width))).all()


def test_ties_round_to_even(device):
    x = torch.tensor([[8, 0.5, 1.5, 2.5, -0.5, -1.5, -2.5]], device=device)
    values, _ = TritonKernels().quantize(x, x.new_empty(0, 1, dtype=torch.int8), 8, True)
    assert values.tolist() == [[8, 0, 2, 2, 0, -2, -2]]


@given(layout=layouts, seed=seeds, width=widths, dtype=floats, biased=st.booleans())
def test_decode(device, layout, seed, width, dtype, biased):
    generator = torch.Generator().manual_seed(seed)
    token_steps = torch.tensor([1e-9, 1e-4, 1e30, 0, math.nan], dtype=torch.float64)
    weight_steps, bias = torch.randn(2, width, generator=generator, dtype=torch.float64)
    reply = (integers(generator, 4, 5, width, dtype=torch.int8), *integers(generator, 2, 5, width))
    scales = (token_steps, weight_steps, bias.to(dtype) if biased else None)
    assert_same(*on_both(device, "decode", layout, *reply, *scales, dtype))


def test_operands_that_do_not_fit_are_refused(device):
    kernels, x = TritonKernels(), torch.ones(2, 12, device=device)
    for signs in (x.new_ones(1, 16), x.new_ones(1, 6), x.new_ones(3, 8)):
        with pytest.raises(ValueError, match="do not fit a width of 12"):
            kernels.quantize(x, signs.char(), 100, True)
    with pytest.raises(ValueError, match=r"expected torch.int32 \[2, 12\]"):
        kernels.encode(Layout.DIGITS, x, x[:1, :8].char(), 100, True, x[:1].int())
