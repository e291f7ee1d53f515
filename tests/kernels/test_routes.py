"""Every CPU route against Python's big integers, and against the reference."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from uniformity import moduli

import mosaic_compile as mc
from mosaic_compile.kernels import int8, native, routes
from mosaic_compile.kernels.layout import Layout
from mosaic_compile.kernels.reference import Kernels

CPU = torch.device("cpu")
REFERENCE = Kernels()
layouts, seeds = st.sampled_from(Layout), st.integers(0, 2**31)
sizes = st.sampled_from([1, 2, 3, 6, 7, 12, 13, 17, 33, 49, 100])
depths = st.sampled_from([1, 2, 3, 63, 64, 65, 511, 513, 1100])


@pytest.fixture(scope="module", params=["torch", "portable", "avx2", "avx512", "vnni", "emulated vnni"])
def kernels(request, tmp_path_factory):
    if request.param == "torch":
        return REFERENCE
    if request.param in native.libraries():
        return native.NativeKernels(request.param, native.libraries()[request.param])
    if request.param != "emulated vnni" or not shutil.which("g++"):
        pytest.skip(f"{request.param} cannot run here")
    folder = tmp_path_factory.mktemp("vnni")
    shutil.copy(Path(__file__).with_name("vnni_emulation.h"), folder / "immintrin.h")
    source = Path(native.__file__).with_name("csrc") / "core.cpp"
    flags = ["-std=c++17", "-O1", "-w", "-Wno-psabi", "-shared", "-fPIC", f"-I{folder}"]
    subprocess.run(
        ["g++", *flags, "-DMOSAIC_AVX512", "-DMOSAIC_VNNI", source, "-o", folder / "core.so"], check=True
    )
    return native.NativeKernels(request.param, str(folder / "core.so"))


def integers(rng, modulus, *shape):
    """Uniform, or all at one end of the range, or a mix of both ends."""
    low, high = -(modulus // 2), (modulus - 1) // 2
    choices = [None, None, [low], [high], [low, high]][rng.integers(5)]
    return torch.from_numpy(rng.choice(choices, shape) if choices else rng.integers(low, high + 1, shape))


def limbs(rng, layout, *shape):
    return torch.stack([integers(rng, modulus, *shape) for modulus in moduli(layout)]).char()


def big(tensor):
    return tensor.numpy().astype(object)


def centred(values, modulus):
    return (values + modulus // 2) % modulus - modulus // 2


def elements(layout, limbs):
    return centred(
        sum(big(limb) * unit for limb, unit in zip(limbs, layout.units, strict=True)), layout.modulus
    )


def test_the_native_kernels_are_built_where_there_is_a_compiler():
    assert "portable" in native.libraries() or not shutil.which("g++")


def test_self_test_passes(kernels):
    assert routes.self_test(kernels, CPU) is None


@given(layouts, sizes, sizes, depths, seeds)
def test_limb_product_equals_big_integers(kernels, layout, tokens, rows, depth, seed):
    rng = np.random.default_rng(seed)
    x, w = limbs(rng, layout, tokens, depth + 2)[:, :, 2:], limbs(rng, layout, rows + 1, depth)[:, 1:]
    frame = torch.full((4, tokens, rows + 2), 99, dtype=torch.int8)
    out = kernels.limb_product(layout, x, w, frame[:, :, 1:-1])
    assert (
        elements(layout, out) == centred(elements(layout, x) @ elements(layout, w).T, layout.modulus)
    ).all()
    assert REFERENCE.is_reduced(layout, out)
    assert (frame[:, :, [0, -1]] == 99).all()


@pytest.mark.parametrize("layout", Layout)
@pytest.mark.parametrize("tokens", [1, 21])
def test_a_sum_too_long_for_32_bits(kernels, layout, tokens):
    depth, lowest = 140_001, torch.tensor([-(modulus // 2) for modulus in moduli(layout)], dtype=torch.int8)
    x = lowest[:, None, None].expand(4, tokens, depth)
    expected = centred(elements(layout, x[:, :1, :1]).item() ** 2 * depth, layout.modulus)
    assert (elements(layout, kernels.limb_product(layout, x, x)) == expected).all()


@pytest.mark.parametrize("tokens", [4, 32])
def test_no_pair_of_bytes_saturates(kernels, tokens):
    """Every two neighbouring activations, reduced or not, meet the largest weights of either sign."""
    values = torch.arange(-128, 128, dtype=torch.int8)
    x = torch.cartesian_prod(values, values).view(1, tokens, -1).expand(4, -1, -1)
    ends = torch.tensor([[-128, -128], [127, 127], [-128, 127], [127, -128]], dtype=torch.int8)
    w = ends.repeat(8, x.shape[2] // 2).expand(4, -1, -1)
    sums = x[0].long() @ w[0].long().T
    expected = torch.stack([centred(sums, prime) for prime in moduli(Layout.RESIDUES)])
    assert torch.equal(kernels.limb_product(Layout.RESIDUES, x, w).long(), expected)


@pytest.mark.parametrize("layout", Layout)
def test_more_tokens_than_one_block(kernels, layout):
    rng = np.random.default_rng(1)
    x, w = (
        REFERENCE.to_limbs(layout, torch.from_numpy(rng.integers(-(2**31), 2**31, (n, 70))).int())
        for n in (530, 540)
    )
    assert torch.equal(kernels.limb_product(layout, x, w), REFERENCE.limb_product(layout, x, w))
    small, wide = x[0].clamp(min=-127), REFERENCE.from_limbs(layout, w)
    assert torch.equal(
        kernels.small_product(layout, small, wide), REFERENCE.small_product(layout, small, wide)
    )


@given(layouts, sizes, sizes, depths, st.booleans(), seeds)
def test_small_product_equals_big_integers(kernels, layout, tokens, rows, depth, swap, seed):
    rng = np.random.default_rng(seed)
    x, w = integers(rng, 255, tokens, depth).char(), integers(rng, layout.modulus, rows, depth).int()
    if seed % 3 == 0:
        w = w & ~0xFFFF | 0x8000  # The low half at its most negative.
    x, w = (w, x) if swap else (x, w)
    assert (big(kernels.small_product(layout, x, w)) == centred(big(x) @ big(w).T, layout.modulus)).all()


@given(sizes, sizes, seeds)
def test_sparse_product_equals_big_integers(kernels, rows, width, seed):
    rng = np.random.default_rng(seed)
    columns = torch.from_numpy(rng.integers(0, 40, (rows, 7))).short()
    values, dense = integers(rng, 2**32, rows, 7).int(), integers(rng, 2**32, 40, width).int()
    expected = (big(dense)[columns.numpy()] * big(values)[:, :, None]).sum(1)
    assert (big(kernels.sparse_product(columns, values, dense)) == centred(expected, 2**32)).all()


@given(layouts, sizes, depths, seeds)
def test_limbs_round_trip(kernels, layout, rows, width, seed):
    rng = np.random.default_rng(seed)
    a, b = (integers(rng, 2**32, rows, width).int() for _ in range(2))
    out = kernels.to_limbs(layout, a, b)
    assert kernels.is_reduced(layout, out)
    assert (elements(layout, out) == centred(big(a) + big(b), layout.modulus)).all()
    assert (big(kernels.from_limbs(layout, out)) == elements(layout, out)).all()
    assert torch.equal(kernels.transpose(out), out.transpose(1, 2))


@pytest.mark.parametrize("limb, bad", [(0, 126), (0, -128), (1, -121), (2, 120), (3, 117), (3, -117)])
def test_one_unreduced_limb_is_found(kernels, limb, bad):
    reply = torch.zeros(4, 3, 101, dtype=torch.int8)
    reply[limb, 2, 100] = bad
    assert not kernels.is_reduced(Layout.RESIDUES, reply)


dtypes = st.sampled_from([torch.float16, torch.bfloat16, torch.float32, torch.float64])


@given(layouts, sizes, depths, dtypes, st.booleans(), seeds)
def test_fused_steps_equal_the_reference(kernels, layout, tokens, width, dtype, by_peak, seed):
    rng, block = np.random.default_rng(seed), 1 << width.bit_length() - 1
    x = torch.from_numpy(rng.standard_normal((width, tokens))).to(dtype).T
    x[0, 0] = [0, float("nan"), float("inf"), 1][seed % 4]
    signs = torch.from_numpy(rng.choice([-1, 1], (2, block))).char()
    mask, second = (integers(rng, layout.modulus, tokens, width).int() for _ in range(2))
    masked, steps = kernels.encode(layout, x, signs, 1234.56, by_peak, mask)
    expected, expected_steps = REFERENCE.encode(layout, x, signs, 1234.56, by_peak, mask)
    assert torch.equal(masked, expected)
    torch.testing.assert_close(steps, expected_steps, rtol=1e-13, atol=0, equal_nan=True)
    arguments = (
        layout,
        masked,
        mask,
        second,
        steps,
        torch.rand(width).double() * 1e-6,
        torch.randn(width),
        dtype,
    )
    torch.testing.assert_close(
        kernels.decode(*arguments), REFERENCE.decode(*arguments), rtol=0, atol=0, equal_nan=True
    )


def test_noise_at_the_thresholds(kernels):
    words = torch.tensor([0, 4, 5, 99, 100, 2**63 - 1])
    got = kernels.noise(torch.cat([words, words | -(2**63)]), torch.tensor([100, 5]))
    assert got.tolist() == [2, 2, 1, 1, 0, 0, -2, -2, -1, -1, 0, 0]


def test_an_int_mm_that_saturates_is_not_used(monkeypatch):
    def saturating(x, w):
        pairs = ((x.int() + 128)[:, :, None] * w.int()).unflatten(1, (-1, 2)).sum(2).clamp(-32768, 32767)
        return (pairs.sum(1) - 128 * w.int().sum(0)).int()

    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"avx512_vnni": True})
    monkeypatch.setattr(torch, "_int_mm", lambda x, w: (x.long() @ w.long()).int())
    assert int8.int_mm_is_usable.__wrapped__(CPU)
    monkeypatch.setattr(torch, "_int_mm", saturating)
    assert not int8.int_mm_is_usable.__wrapped__(CPU)


def test_a_wrong_route_is_passed_over_with_a_warning(monkeypatch):
    class Wrong(Kernels):
        def _limb_product(self, layout, x, w, out):
            super()._limb_product(layout, x.clamp(min=-127), w, out)

    monkeypatch.setattr(routes, "_candidates", lambda device: {"wrong": Wrong, "torch": Kernels})
    with pytest.warns(mc.MosaicWarning, match="Not using the wrong kernels"):
        assert type(routes.kernels_for.__wrapped__(CPU)) is Kernels


def test_an_unknown_route_lists_the_known_ones(monkeypatch):
    monkeypatch.setenv("MOSAIC_CPU_KERNELS", "fast")
    with pytest.raises(mc.MosaicError, match=r"Choose from: .*torch"):
        routes.kernels_for.__wrapped__(CPU)


def test_the_pytorch_route_is_exact_under_autocast():
    x = limbs(np.random.default_rng(0), Layout.RESIDUES, 5, 2000)
    expected = REFERENCE.limb_product(Layout.RESIDUES, x, x)
    with torch.autocast("cpu"):
        assert torch.equal(REFERENCE.limb_product(Layout.RESIDUES, x, x), expected)


def test_exact_when_onednn_is_held_to_avx2():
    script = """
import torch
from support import bind, error, small_client
from mosaic_compile.kernels import int8
x, w = torch.full((40, 3000), 127, dtype=torch.int8), torch.full((64, 3000), -128, dtype=torch.int8)
assert (int8.int8_product(x, w) == -128 * 127 * 3000).all()
x, w = torch.randn(20, 500), torch.randn(90, 500)
assert error(bind(small_client(), w)(x, None, x.dtype), x @ w.T) < 1e-3
"""
    settings = {"ONEDNN_MAX_CPU_ISA": "AVX2", "MOSAIC_CPU_KERNELS": "torch"}
    result = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | settings,
        cwd=Path(__file__).parents[1],
        capture_output=True,
    )
    assert result.returncode == 0, result.stderr.decode()
