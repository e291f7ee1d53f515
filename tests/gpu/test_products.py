"""The Triton products against big integers and the reference, on a GPU or in the interpreter."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mosaic_compile.kernels.layout import Layout
from mosaic_compile.kernels.reference import Kernels

pytest.importorskip("triton")

from mosaic_compile.kernels.triton import products
from mosaic_compile.kernels.triton.route import TritonKernels

REFERENCE = Kernels()
EDGES = {
    torch.int8: [-128, -127, 127, 125, -1],
    torch.int32: [-(2**31), 2**31 - 1, 0x7F7F7F7F, 0x7F7F7F80, -0x808080, Layout.RESIDUES.modulus // 2],
}
sizes = st.sampled_from([1, 2, 6, 16, 17, 40, 65, 131])
depths = st.sampled_from([1, 15, 16, 33, 64, 129, 272])


def with_tile(choice):
    """Kernels whose autotuners have one tile each, so that the losers are tested too."""
    kernels = TritonKernels()
    for tuners in kernels._tuners.values():
        for tuner in tuners:
            tuner.configs = [tuner.configs[choice % len(tuner.configs)]]
    return kernels


every_tile = pytest.mark.parametrize(
    "tile", range(max(len(configs) for tiles in products.TILES.values() for configs in tiles))
)


@st.composite
def operands(draw, shape, dtype, device):
    """Uniform or extreme values, dense or as a view into a larger or a transposed tensor."""
    generator = torch.Generator().manual_seed(draw(st.integers(0, 2**32)))
    margin = draw(st.sampled_from([0, 3, 16]))
    outer = (*shape[:-2], shape[-2] + margin, shape[-1] + margin)
    if draw(st.booleans()):
        limits = torch.iinfo(dtype)
        values = torch.randint(limits.min, limits.max + 1, outer, generator=generator)
    else:
        edges = torch.tensor(draw(st.lists(st.sampled_from(EDGES[dtype]), min_size=1, max_size=3)))
        values = edges[torch.randint(len(edges), outer, generator=generator)]
    values = values.to(device, dtype)
    if draw(st.integers(0, 3)) == 3:
        values = values.mT.contiguous().mT
    return values[..., margin:, margin:]


def big(tensor):
    return tensor.cpu().numpy().astype(object)


def elements(layout, limbs):
    return sum(limb * unit for limb, unit in zip(big(limbs), layout.units, strict=True))


def assert_limb_product(kernels, layout, x, w, out=None):
    got = kernels.limb_product(layout, x, w, out).cpu()
    assert torch.equal(got, REFERENCE.limb_product(layout, x.cpu(), w.cpu()))
    corner = elements(layout, x[:, -3:]) @ elements(layout, w[:, -3:]).T
    assert not ((corner - elements(layout, got[:, -3:, -3:])) % layout.modulus).any()


@every_tile
@pytest.mark.parametrize("layout", Layout)
@given(data=st.data(), tokens=sizes, rows=sizes, depth=depths)
def test_limb_product(device, layout, tile, data, tokens, rows, depth):
    x, w = (data.draw(operands((4, size, depth), torch.int8, device)) for size in (tokens, rows))
    frame = torch.full((4, tokens + 2, rows + 2), 7, dtype=torch.int8, device=device)
    if data.draw(st.booleans()):
        frame = frame.mT.contiguous().mT
    out = frame[:, 1:-1, 1:-1]
    assert_limb_product(with_tile(tile), layout, x, w, out)
    out.fill_(7)
    assert (frame == 7).all()


@pytest.mark.parametrize("layout", Layout)
@given(data=st.data(), tokens=sizes, rows=sizes, depth=depths, swap=st.booleans())
def test_small_product(device, layout, data, tokens, rows, depth, swap):
    x = data.draw(operands((tokens, depth), torch.int8, device))
    w = data.draw(operands((rows, depth), torch.int32, device))
    x, w = (w, x) if swap else (x, w)
    out = data.draw(st.none() | operands((len(x), len(w)), torch.int32, device))
    got = TritonKernels().small_product(layout, x, w, out)
    assert out is None or got is out
    assert torch.equal(got.cpu(), REFERENCE.small_product(layout, x.cpu(), w.cpu()))
    assert not ((big(x[-3:]) @ big(w[-3:]).T - big(got[-3:, -3:])) % layout.modulus).any()


@pytest.mark.parametrize(("layout", "depth"), [(Layout.RESIDUES, 65536 + 17), (Layout.DIGITS, 32768 + 17)])
def test_long_sums_do_not_saturate(device, layout, depth):
    """Four products of -128 by -128 at each of 32,768 steps would fill the top digit's accumulator."""
    x = torch.full((4, 3, depth), -128, dtype=torch.int8)
    x[:, 1] = 127
    x[:, 2].random_(-128, 128, generator=torch.Generator().manual_seed(0))
    assert_limb_product(TritonKernels(), layout, x.to(device), x.to(device))


def test_longest_small_product(device):
    layout = Layout.RESIDUES  # The one in which a sum that wrapped would show.
    wide = torch.tensor(EDGES[torch.int32], dtype=torch.int32, device=device)[:, None].repeat(1, 16384)
    small = torch.tensor([[-127], [127]], dtype=torch.int8, device=device).repeat(1, 16384)
    got = TritonKernels().small_product(layout, small, wide)
    assert not ((big(small) @ big(wide).T - big(got)) % layout.modulus).any()


@pytest.mark.parametrize("layout", Layout)
@pytest.mark.parametrize("strides", [(2**30 - 2**28, 64, 1), (64, 2**30 + 2**20, 1)], ids=["limbs", "rows"])
def test_offsets_past_two_gigabytes(device, layout, strides):
    """Each stride fits in 32 bits and its multiples do not. The CPU never maps the untouched pages."""
    memory = torch.empty(2**31 + 2**28 + 1024, dtype=torch.int8, device=device)
    far = memory.as_strided((4, 3, 32), strides)
    far.copy_(torch.randint(-128, 128, far.shape, generator=torch.Generator().manual_seed(0)))
    kernels, near = TritonKernels(), far.cpu().contiguous()
    assert_limb_product(kernels, layout, far, far, memory.as_strided((4, 3, 3), strides, 32))
    whole = kernels.from_limbs(layout, far)
    assert torch.equal(whole.cpu(), REFERENCE.from_limbs(layout, near))
    got = kernels.small_product(layout, whole, far[0])
    assert torch.equal(got.cpu(), REFERENCE.small_product(layout, whole.cpu(), near[0]))


def test_token_counts_share_tunings(device):
    kernels, w = TritonKernels(), torch.ones(4, 64, 16, dtype=torch.int8, device=device)
    for tokens in (1, 2, 7, 16, 17, 25, 32, 33, 50):
        kernels.limb_product(Layout.RESIDUES, w[:, :tokens], w)
    few, many = kernels._tuners[products.residue_product]
    assert (len(few.cache), len(many.cache)) == (1, 2)


def test_operands_that_do_not_fit_are_refused(device):
    kernels, limbs = TritonKernels(), torch.zeros(4, 2, 16385, dtype=torch.int8, device=device)
    with pytest.raises(ValueError, match=r"expected torch.int8 \[4, 2, 2\]"):
        kernels.limb_product(Layout.DIGITS, limbs, limbs, limbs[:, :, :1])
    with pytest.raises(ValueError, match=r"expected torch.int32 \[2, 8\]"):
        kernels.small_product(Layout.DIGITS, limbs[0, :, :8], limbs[0, :, :9].int())
    with pytest.raises(ValueError, match="at most 16384 terms"):
        kernels.small_product(Layout.DIGITS, limbs[0], limbs[0].int())
