"""The C++ kernels, loaded with ctypes, which releases the GIL during each call."""

import ctypes
import importlib.util
import os

import torch
from torch import Tensor

from mosaic_compile.kernels.layout import LIMBS, Layout
from mosaic_compile.kernels.memory import empty
from mosaic_compile.kernels.reference import Kernels

_CPU = torch.device("cpu")
_FEATURE_BITS = {"vnni": 6, "avx512": 2, "avx2": 1, "portable": 0}
# Every argument is a size or an address, but for the limit that `encode` takes last.
_WORD_ARGUMENTS = {
    "limb_product": 15,
    "small_product": 12,
    "sparse_product": 8,
    "to_limbs": 9,
    "from_limbs": 8,
    "limb_peaks": 4,
    "transpose": 5,
    "noise": 6,
    "rotate": 10,
    "encode": 15,
    "decode": 16,
    "spin": 2,
}
_IMPORTING_PROCESS = os.getpid()


def libraries() -> dict[str, str]:
    """The path of each library that was built and that this CPU can run, fastest first."""
    specs = {route: importlib.util.find_spec(f"{__package__}._core_{route}") for route in _FEATURE_BITS}
    paths = {route: spec.origin for route, spec in specs.items() if spec and spec.origin}
    if "portable" not in paths:
        return {}
    features = ctypes.CDLL(paths["portable"]).mosaic_cpu_features()
    return {
        route: path
        for route, path in paths.items()
        if features & _FEATURE_BITS[route] == _FEATURE_BITS[route]
    }


def _rows(tensor: Tensor, dtype: torch.dtype, shape: tuple[int, ...] | None = None) -> Tensor:
    """The tensor with contiguous rows. The C++ side trusts its arguments, so they are checked here."""
    if tensor.dtype != dtype or not tensor.is_cpu or (shape is not None and tensor.shape != shape):
        raise ValueError(
            f"expected {dtype} {shape or ''} on the CPU, got {tensor.dtype} {tuple(tensor.shape)}"
        )
    return tensor if tensor.stride(-1) == 1 else tensor.contiguous()


def _floats(x: Tensor) -> Tensor:
    wide = torch.promote_types(x.dtype, torch.float32)
    return _rows(x.to(wide).resolve_neg(), wide)


def _signs(signs: Tensor, width: int) -> Tensor:
    if len(signs) > 2 or (len(signs) and (signs.shape[1] > width or signs.shape[1].bit_count() != 1)):
        raise ValueError(f"signs of shape {tuple(signs.shape)} do not fit a width of {width}")
    return _rows(signs, torch.int8).contiguous()


class NativeKernels(Kernels):
    def __init__(self, name: str, path: str) -> None:
        self.name = name
        library = ctypes.CDLL(path)
        self._functions = {step: getattr(library, f"mosaic_{step}") for step in _WORD_ARGUMENTS}
        for step, function in self._functions.items():
            function.argtypes = [ctypes.c_int64] * _WORD_ARGUMENTS[step] + [ctypes.c_double] * (
                step == "encode"
            )

    def _call(self, step: str, *arguments: float) -> None:
        # OpenMP's threads do not survive a fork, and waiting for them would hang.
        threads = torch.get_num_threads() if os.getpid() == _IMPORTING_PROCESS else 1
        if self._functions[step](threads, *arguments):
            raise MemoryError(f"out of memory in the {step} kernel")

    def spin(self, rounds: int) -> int:
        """Keep the multipliers busy, for a benchmark. Returns the int8 products in one round."""
        return self._functions["spin"](torch.get_num_threads(), rounds)

    def _limb_product(self, layout: Layout, x: Tensor, w: Tensor, out: Tensor) -> None:
        if x.shape[1] > w.shape[1]:  # The smaller operand is the one to rearrange.
            x, w, out = w, x, out.transpose(1, 2)
        (_, tokens, depth), rows = x.shape, w.shape[1]
        x, w = _rows(x, torch.int8, (LIMBS, tokens, depth)), _rows(w, torch.int8, (LIMBS, rows, depth))
        if out.shape != (LIMBS, tokens, rows):
            raise ValueError(f"the output has the wrong shape: {tuple(out.shape)}")
        operands = (x.data_ptr(), *x.stride()[:2], w.data_ptr(), *w.stride()[:2])
        self._call("limb_product", layout, tokens, rows, depth, *operands, out.data_ptr(), *out.stride())

    def small_product(self, layout: Layout, x: Tensor, w: Tensor, out: Tensor | None = None) -> Tensor:
        (tokens, depth), rows, small = x.shape, w.shape[0], x.dtype == torch.int8
        x = _rows(x, torch.int8 if small else torch.int32)
        w = _rows(w, torch.int32 if small else torch.int8, (rows, depth))
        if out is None:
            out = empty((tokens, rows), torch.int32, _CPU)
        if _rows(out, torch.int32, (tokens, rows)) is not out:
            return out.copy_(self.small_product(layout, x, w))
        operands = (x.data_ptr(), x.stride(0), w.data_ptr(), w.stride(0))
        self._call(
            "small_product", layout, tokens, rows, depth, small, *operands, out.data_ptr(), out.stride(0)
        )
        return out

    def sparse_product(self, columns: Tensor, values: Tensor, dense: Tensor) -> Tensor:
        if columns.numel() and not 0 <= int(columns.min()) <= int(columns.max()) < len(dense):
            raise ValueError("a sparse column lies outside the dense matrix")
        columns = _rows(columns, torch.int16).contiguous()
        values = _rows(values, torch.int32, columns.shape).contiguous()
        dense = _rows(dense, torch.int32).contiguous()
        out = empty((len(columns), dense.shape[1]), torch.int32, _CPU)
        addresses = (tensor.data_ptr() for tensor in (columns, values, dense, out))
        self._call("sparse_product", *columns.shape, dense.shape[1], *addresses)
        return out

    def to_limbs(self, layout: Layout, values: Tensor, addend: Tensor | None = None) -> Tensor:
        values, second = _rows(values, torch.int32), (0, 0)
        if addend is not None:
            addend = _rows(addend, torch.int32, values.shape)
            second = (addend.data_ptr(), addend.stride(0))
        out = empty((LIMBS, *values.shape), torch.int8, _CPU)
        self._call(
            "to_limbs", layout, *values.shape, values.data_ptr(), values.stride(0), *second, out.data_ptr()
        )
        return out

    def from_limbs(self, layout: Layout, limbs: Tensor) -> Tensor:
        shape = limbs.shape[1:]
        limbs, out = _rows(limbs, torch.int8, (LIMBS, *shape)), empty(shape, torch.int32, _CPU)
        self._call("from_limbs", layout, *shape, limbs.data_ptr(), *limbs.stride()[:2], out.data_ptr())
        return out

    def _peaks(self, limbs: Tensor) -> list[int]:
        limbs, peaks = _rows(limbs, torch.int8).contiguous(), (ctypes.c_int32 * LIMBS)()
        self._call("limb_peaks", limbs.numel() // LIMBS, limbs.data_ptr(), ctypes.addressof(peaks))
        return list(peaks)

    def transpose(self, limbs: Tensor) -> Tensor:
        _, rows, width = limbs.shape
        limbs = _rows(limbs, torch.int8, (LIMBS, rows, width)).contiguous()
        out = empty((LIMBS, width, rows), torch.int8, _CPU)
        self._call("transpose", rows, width, limbs.data_ptr(), out.data_ptr())
        return out

    def noise(self, words: Tensor, thresholds: Tensor) -> Tensor:
        words, thresholds = _rows(words, torch.int64), _rows(thresholds, torch.int64)
        out = empty(words.shape, torch.int8, _CPU)
        self._call(
            "noise", len(words), words.data_ptr(), len(thresholds), thresholds.data_ptr(), out.data_ptr()
        )
        return out

    def rotate(self, x: Tensor, signs: Tensor) -> Tensor:
        x, signs, out = _floats(x), _signs(signs, x.shape[1]), empty(x.shape, torch.float64, _CPU)
        source = (x.data_ptr(), x.dtype == torch.float64, x.stride(0))
        self._call("rotate", *x.shape, *source, signs.data_ptr(), *signs.shape, out.data_ptr())
        return out

    def quantize(self, x: Tensor, signs: Tensor, limit: float, by_peak: bool) -> tuple[Tensor, Tensor]:
        out = empty(x.shape, torch.int32, _CPU)
        return out, self._encode(Layout.RESIDUES, x, signs, limit, by_peak, (0, 0), out)

    def encode(
        self, layout: Layout, x: Tensor, signs: Tensor, limit: float, by_peak: bool, mask: Tensor
    ) -> tuple[Tensor, Tensor]:
        mask, out = _rows(mask, torch.int32, x.shape), empty((LIMBS, *x.shape), torch.int8, _CPU)
        return out, self._encode(layout, x, signs, limit, by_peak, (mask.data_ptr(), mask.stride(0)), out)

    def _encode(
        self,
        layout: Layout,
        x: Tensor,
        signs: Tensor,
        limit: float,
        by_peak: bool,
        mask: tuple[int, int],
        out: Tensor,
    ) -> Tensor:
        x, signs, steps = _floats(x), _signs(signs, x.shape[1]), empty(x.shape[:1], torch.float64, _CPU)
        source = (x.data_ptr(), x.dtype == torch.float64, x.stride(0), signs.data_ptr(), *signs.shape)
        self._call(
            "encode", layout, *x.shape, *source, by_peak, *mask, out.data_ptr(), steps.data_ptr(), limit
        )
        return steps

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
        shape = first.shape
        limbs = _rows(limbs, torch.int8, (LIMBS, *shape))
        first, second = _rows(first, torch.int32), _rows(second, torch.int32, shape)
        token_steps = _rows(token_steps, torch.float64, shape[:1])
        weight_steps = _rows(weight_steps, torch.float64, shape[1:])
        if bias is not None:
            bias = _rows(bias.double(), torch.float64, shape[1:])
        out = empty(shape, torch.promote_types(dtype, torch.float32), _CPU)
        source = (limbs.data_ptr(), *limbs.stride()[:2])
        corrections = (first.data_ptr(), first.stride(0), second.data_ptr(), second.stride(0))
        scales = (token_steps.data_ptr(), weight_steps.data_ptr(), 0 if bias is None else bias.data_ptr())
        self._call(
            "decode", layout, *shape, *source, *corrections, *scales, dtype == torch.float64, out.data_ptr()
        )
        return out.to(dtype)
