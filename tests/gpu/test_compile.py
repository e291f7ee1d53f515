"""Every kernel and tile compiles for each architecture, through the route's own launches. Needs no GPU."""

import re
from types import SimpleNamespace

import pytest
import torch

from mosaic_compile.kernels.layout import Layout

triton = pytest.importorskip("triton")

from triton.backends.compiler import GPUTarget  # noqa: E402

from mosaic_compile.kernels.triton import products  # noqa: E402
from mosaic_compile.kernels.triton.route import TritonKernels  # noqa: E402

# The most shared memory that one block may ask for, in KiB.
SHARED_MEMORY = {80: 163, 90: 227, 100: 227}
INT8_MMA = {
    80: r"mma\.sync\S*\.s32\.s8\.s8",
    90: r"wgmma\.mma_async\S*\.s32\.s8\.s8",
    100: r"tcgen05\.mma\S*kind::i8",
}


@pytest.fixture(params=SHARED_MEMORY, ids="sm_{}".format)
def arch(request):
    return request.param


@pytest.fixture
def compiled(arch, monkeypatch):
    """The kernels that were launched. A launch compiles for `arch` and stops there."""
    driver = SimpleNamespace(
        get_current_device=lambda: f"sm_{arch}",
        get_current_stream=lambda device: None,
        get_current_target=lambda: GPUTarget("cuda", arch, 32),
    )
    binaries, run = [], triton.JITFunction.run

    def compile_only(kernel, *arguments, warmup, **options):
        binary = run(kernel, *arguments, warmup=True, **options)
        assert binary.metadata.shared <= SHARED_MEMORY[arch] * 1024
        if binary not in binaries:
            binaries.append(binary)

    monkeypatch.setattr("triton.runtime.jit.driver", SimpleNamespace(active=driver))
    monkeypatch.setattr(triton.JITFunction, "run", compile_only)
    monkeypatch.setattr(triton.runtime.Autotuner, "do_bench", lambda _, call, quantiles: call() or [1.0])
    return binaries


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def zeros(*shape, dtype=torch.int8):
    return torch.zeros(shape, dtype=dtype)


def assert_on_tensor_cores(binaries, configs, arch):
    for binary, config in zip(binaries, configs, strict=True):
        # The newer instructions work on at least 64 rows.
        assert re.search(INT8_MMA[arch if config.kwargs["ROWS"] >= 64 else 80], binary.asm["ptx"]), config
        assert (binary.metadata.tmem_size or 0) <= 512


@pytest.mark.parametrize("layout", Layout)
@pytest.mark.parametrize(("tokens", "variant"), [(1, "few"), (512, "many")])
def test_limb_product(compiled, arch, layout, tokens, variant):
    TritonKernels().limb_product(layout, zeros(4, tokens, 1024), zeros(4, 1024, 1024))
    kernel = products.residue_product if layout is Layout.RESIDUES else products.digit_product
    assert_on_tensor_cores(compiled, getattr(products.TILES[kernel], variant), arch)


@pytest.mark.parametrize("layout", [Layout.RESIDUES, slow(Layout.DIGITS)])
@pytest.mark.parametrize(
    ("tokens", "variant", "secret"),
    [(1, "few", "w"), (512, "many", "x"), slow(1, "few", "x"), slow(512, "many", "w")],
)
def test_small_product(compiled, arch, layout, tokens, variant, secret):
    x, w = zeros(tokens, 1536), zeros(1024, 1536)
    x, w = (x, w.int()) if secret == "x" else (x.int(), w)
    TritonKernels().small_product(layout, x, w)
    assert_on_tensor_cores(compiled, getattr(products.TILES[products.small_product], variant), arch)


@pytest.mark.parametrize(
    ("layout", "dtype"), [(Layout.RESIDUES, torch.bfloat16), slow(Layout.DIGITS, torch.half)]
)
def test_masking_rounds_as_ieee_does(compiled, layout, dtype):
    kernels, ints = TritonKernels(), zeros(3, 4096, dtype=torch.int32)
    limbs, steps = kernels.encode(layout, ints.to(dtype), zeros(2, 2048), 1000.1, False, ints)
    kernels.decode(layout, limbs, ints, ints, steps, ints[0].double(), ints[0].to(dtype), dtype)
    kernels.to_limbs(layout, ints, ints)
    encode, decode, _ = (binary.asm["ptx"] for binary in compiled)
    assert "sqrt.rn.f64" in encode and "div.rn.f64" in encode
    assert not re.search(r"\.approx|fma\.|(add|sub|mul|div)\S*\.f32", encode + decode)
    assert list(compiled[0].src.signature.values()).count("fp64") == 2  # A bare float would arrive as FP32.


@pytest.mark.slow
@pytest.mark.parametrize("layout", Layout)
def test_sizes_of_one_and_absent_operands(compiled, layout):
    """Triton turns an argument of 1 or None into a constant, which the interpreter does not."""
    kernels, ints, limbs = TritonKernels(), zeros(1, 1, dtype=torch.int32), zeros(4, 1, 1)
    kernels.limb_product(layout, limbs, limbs)
    kernels.small_product(layout, ints, limbs[0])
    kernels.to_limbs(layout, ints)
    kernels.from_limbs(layout, limbs)
    kernels.unmask(layout, limbs, ints, ints)
    kernels.encode(layout, ints.float(), zeros(1, 1), 1.0, True, ints)
    _, steps = kernels.quantize(ints.double(), zeros(0, 1), 1.0, True)
    kernels.decode(layout, limbs, ints, ints, steps, steps, None, torch.float64)
    kernels.rotate(ints.float(), zeros(1, 1))
    assert len(compiled) == 10
