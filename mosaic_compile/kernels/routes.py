"""The choice of kernels for a device. No route is used before it has passed a self-test."""

import functools
import os
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from mosaic_compile.errors import MosaicError, MosaicWarning, UsageError
from mosaic_compile.kernels import native
from mosaic_compile.kernels.layout import LIMBS, PRIMES, Layout
from mosaic_compile.kernels.reference import Kernels, centred

_OVERRIDE = "MOSAIC_CPU_KERNELS"


@functools.cache
def kernels_for(device: torch.device) -> Kernels:
    """The fastest exact kernels for tensors on `device`."""
    for name, load in _candidates(device).items():
        try:
            kernels = load()
            self_test(kernels, device)
        except Exception as error:  # A driver or a compiler can fail in any way; the next route may work.
            warnings.warn(f"Not using the {name} kernels on {device}: {error}", MosaicWarning, stacklevel=2)
        else:
            return kernels
    raise MosaicError(f"No kernels give exact integer products on {device}. Use another device.")


def _candidates(device: torch.device) -> dict[str, Callable[[], Kernels]]:
    if device.type == "cuda":
        return {"triton": _load_triton, "torch": Kernels}
    if device.type != "cpu":
        return {"torch": Kernels}
    routes: dict[str, Callable[[], Kernels]] = {
        name: functools.partial(native.NativeKernels, name, path) for name, path in native.libraries().items()
    }
    routes["torch"] = Kernels
    if wanted := os.environ.get(_OVERRIDE):
        if wanted not in routes:
            raise UsageError(f"{_OVERRIDE}={wanted} is not available here. Choose from: {', '.join(routes)}.")
        return {wanted: routes[wanted]}
    if len(routes) == 1:
        warnings.warn(
            "The C++ kernels were not built, so the slower PyTorch kernels are in use. "
            f"Reinstall with a C++17 compiler on the PATH, or set {_OVERRIDE}=torch to accept this.",
            MosaicWarning,
            stacklevel=3,
        )
    return routes


def _load_triton() -> Kernels:
    from mosaic_compile.kernels.triton.route import TritonKernels

    return TritonKernels()


def self_test(kernels: Kernels, device: torch.device) -> None:
    """Raise unless products of extreme operands equal their values in 64-bit arithmetic."""
    depth, plain = 1093, Kernels()
    pattern = torch.arange(LIMBS * 37 * depth, device="cpu").view(LIMBS, 37, depth) ** 2 // 7
    for layout in Layout:
        moduli = PRIMES if layout is Layout.RESIDUES else (256,) * LIMBS
        w = torch.stack(
            [centred(limb, modulus) for limb, modulus in zip(pattern, moduli, strict=True)]
        ).char()
        for limb, modulus in zip(w, moduli, strict=True):
            limb[0], limb[1] = -(modulus // 2), (modulus - 1) // 2
        elements = plain.from_limbs(layout, w)
        elements[2], elements[3] = 0x7FFF, -0x8000
        small = w[0].clamp(min=-127)
        small[0], small[1] = -127, 127
        for tokens in (1, 3, 36):
            x = w[:, :tokens]
            sums = x.long()[:, None] @ w.long().transpose(1, 2)
            if layout is Layout.RESIDUES:
                terms = [centred(sums[i, i], PRIMES[i]) * unit for i, unit in enumerate(layout.units)]
            else:
                terms = [sums[i, j] << 8 * (i + j) for i in range(LIMBS) for j in range(LIMBS - i)]
            expected = plain.to_limbs(layout, centred(torch.stack(terms).sum(0), layout.modulus).int())
            exact = torch.equal(kernels.limb_product(layout, x.to(device), w.to(device)).cpu(), expected)
            for a, b in ((small[:tokens], elements), (elements[:tokens], small)):
                got = kernels.small_product(layout, a.to(device), b.to(device)).cpu()
                exact &= torch.equal(got, centred(a.long() @ b.long().T, layout.modulus).int())
            if not exact:
                raise MosaicError("a product of extreme operands came out wrong")
        _test_fused_steps(kernels, device, layout, elements[:5], w[:, :5])


def _test_fused_steps(
    kernels: Kernels, device: torch.device, layout: Layout, values: Tensor, limbs: Tensor
) -> None:
    """A faulty `encode` could send plaintext, and the check would not notice a faulty `decode`."""
    signs, steps = (
        (limbs[0, 3:5, :1024] & 2) - 1,
        torch.ones(values.shape[1], dtype=torch.float64, device="cpu"),
    )
    for step, arguments in {
        "to_limbs": (values, values),
        "encode": (limbs[1].float(), signs, 1234.0, True, values),
        "decode": (limbs, values, values.flip(0), steps[:5], steps, None, torch.float64),
    }.items():
        expected = getattr(Kernels(), step)(layout, *arguments)
        got = getattr(kernels, step)(
            layout, *(a.to(device) if isinstance(a, Tensor) else a for a in arguments)
        )
        got, expected = (result[0] if step == "encode" else result for result in (got, expected))
        if not torch.equal(got.cpu(), expected):
            raise MosaicError(f"its {step} step came out wrong")
