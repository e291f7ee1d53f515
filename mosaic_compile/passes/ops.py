"""The six graph nodes of an outsourced layer, as `torch.library` ops.

A node names its layer by `slot`, an index into the layers that `bound` sets for the running thread. So a
graph holds no secret, and models of one class can share it.
"""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from mosaic_compile.errors import MosaicError
from mosaic_compile.kernels.layout import LIMBS
from mosaic_compile.runtime.layer import Layer


class _Bound(threading.local):
    layers: Sequence[Layer] = ()


_bound = _Bound()


@contextlib.contextmanager
def bound(layers: Sequence[Layer]) -> Iterator[None]:
    outer, _bound.layers = _bound.layers, layers
    try:
        yield
    finally:
        _bound.layers = outer


def _layer(slot: int) -> Layer:
    if not 0 <= slot < len(_bound.layers):
        raise MosaicError("A mosaic graph cannot run by itself. Call the compiled model, or use mc.load.")
    return _bound.layers[slot]


@torch.library.custom_op("mosaic::rotate", mutates_args=())
def rotate(x: Tensor, slot: int) -> Tensor:
    """x [l, n] after the layer's rotation, as FP64."""
    return _layer(slot).quantizer.rotate(x)


@rotate.register_fake
def _(x: Tensor, slot: int) -> Tensor:
    return x.new_empty(x.shape, dtype=torch.float64)


@torch.library.custom_op("mosaic::quantize", mutates_args=())
def quantize(rotated: Tensor, slot: int) -> tuple[Tensor, Tensor]:
    """X̂ [l, n], and each token's step [l]."""
    return _layer(slot).quantizer.quantize(rotated)


@quantize.register_fake
def _(rotated: Tensor, slot: int) -> tuple[Tensor, Tensor]:
    steps = rotated.new_empty(rotated.shape[:1], dtype=torch.float64)
    return rotated.new_empty(rotated.shape, dtype=torch.int32), steps


@torch.library.custom_op("mosaic::mask", mutates_args=(), tags=torch.Tag.nondeterministic_seeded)
def mask(integers: Tensor, slot: int, rows: int) -> tuple[Tensor, Tensor]:
    """X′ [4, l, n] under a fresh mask, and the secret correction K [l, rows]."""
    return _layer(slot).mask(integers)


@mask.register_fake
def _(integers: Tensor, slot: int, rows: int) -> tuple[Tensor, Tensor]:
    masked = integers.new_empty((LIMBS, *integers.shape), dtype=torch.int8)
    return masked, integers.new_empty((integers.shape[0], rows))


@torch.library.custom_op("mosaic::remote_gemm", mutates_args=())
def remote_gemm(masked: Tensor, slot: int, rows: int) -> Tensor:
    """The workers' unchecked reply [4, l, rows], helper rows included."""
    return _layer(slot).remote_gemm(masked)


@remote_gemm.register_fake
def _(masked: Tensor, slot: int, rows: int) -> Tensor:
    return masked.new_empty((LIMBS, masked.shape[1], rows))


@torch.library.custom_op("mosaic::unmask", mutates_args=())
def unmask(reply: Tensor, masked: Tensor, correction: Tensor, slot: int) -> Tensor:
    """Ŷ [l, m], if the reply passes the check."""
    return _layer(slot).unmask(reply, masked, correction)


@unmask.register_fake
def _(reply: Tensor, masked: Tensor, correction: Tensor, slot: int) -> Tensor:
    return correction.new_empty(correction.shape)


@torch.library.custom_op("mosaic::dequant", mutates_args=())
def dequant(values: Tensor, steps: Tensor, bias: Tensor | None, slot: int, dtype: torch.dtype) -> Tensor:
    """Ŷ rescaled, plus the bias."""
    return _layer(slot).dequant(values, steps, bias, dtype)


@dequant.register_fake
def _(values: Tensor, steps: Tensor, bias: Tensor | None, slot: int, dtype: torch.dtype) -> Tensor:
    return values.new_empty(values.shape, dtype=dtype)


ROTATE, QUANTIZE, MASK, REMOTE_GEMM, UNMASK, DEQUANT = (
    getattr(torch.ops.mosaic, name).default
    for name in ("rotate", "quantize", "mask", "remote_gemm", "unmask", "dequant")
)
# Nothing reads the result of a dummy layer, yet its traffic must flow and be checked.
torch.fx.node.has_side_effect(DEQUANT)


def fused_linear(x: Tensor, bias: Tensor | None, slot: int, dtype: torch.dtype) -> Tensor:
    """What the six nodes are lowered to."""
    return _layer(slot)(x, bias, dtype)


class _NoBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, y: Tensor, anchor: Tensor) -> Tensor:
        return y.detach()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise MosaicError(
            "backward() reached an outsourced layer, and the mosaic backend is for inference only. "
            "Train with the uncompiled model, or exclude the layers that gradients must pass through."
        )


def forbid_backward(y: Tensor) -> Tensor:
    """y, in the autograd graph as it would be in eager mode, so that `backward` fails at it."""
    return _NoBackward.apply(y, y.new_empty(0).requires_grad_())
