"""What people already accept, for comparison: BF16, and LLM.int8() and NF4 from bitsandbytes."""

import logging
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from mosaic_compile._extras import require
from mosaic_compile.errors import MosaicError
from mosaic_compile.eval.measure import Model
from mosaic_compile.eval.twin import Twin
from mosaic_compile.runtime.coverage import is_linear

_OUTLIER_THRESHOLD, _NF4_BLOCK = 6.0, 64  # The defaults of transformers.


def library() -> Any:
    try:
        return require("bitsandbytes", "eval")
    except MosaicError as error:
        raise MosaicError(f"{error} Or pass --no-baselines (baselines=False in Python).") from error


def bf16(model: nn.Module) -> tuple[Model, str]:
    """Like each baseline, it returns the changed model and a description of the change."""
    twin = Twin(model, lambda p: p.detach().bfloat16() if p.is_floating_point() else p.detach())

    def run(ids: Tensor) -> tuple[Tensor, list[Tensor]]:
        with _SumInFloat32():
            return twin(ids)

    return run, "every parameter and activation, the output head included; products are summed in FP32"


class _SumInFloat32(TorchFunctionMode):
    """What BF16 hardware computes. On a CPU that has none, PyTorch's own product is many times slower."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (nn.functional.linear, torch.addmm) and not kwargs:
            given = [value for value in args if value is not None]
            if all(value.dtype == torch.bfloat16 and value.is_cpu for value in given):
                return func(*(value.float() for value in given)).bfloat16()
        return func(*args, **(kwargs or {}))


def int8(model: nn.Module) -> tuple[Model, str]:
    bnb = library()

    def convert(weight: Tensor, bias: Tensor | None) -> nn.Module:
        layer = bnb.nn.Linear8bitLt(
            *weight.T.shape, False, has_fp16_weights=False, threshold=_OUTLIER_THRESHOLD, device="meta"
        )
        layer.weight, layer.bias = bnb.nn.Int8Params(weight.cpu(), False, has_fp16_weights=False), bias
        return layer.to(weight.device).eval()  # Moving it is what quantises it.

    twin, layers = _quantised(model, convert)

    def run(ids: Tensor) -> tuple[Tensor, list[Tensor]]:
        logger = logging.getLogger("bitsandbytes.autograd._functions")  # It reports its cast on every call.
        disabled, logger.disabled = logger.disabled, True
        try:
            return twin(ids)
        finally:
            logger.disabled = disabled

    return run, f"bitsandbytes {bnb.__version__}, outlier threshold {_OUTLIER_THRESHOLD:g}, on {layers}"


def nf4(model: nn.Module) -> tuple[Model, str]:
    bnb = library()

    def convert(weight: Tensor, bias: Tensor | None) -> nn.Module:
        # NF4 is a storage format: its layer expands the weight, and multiplies in floating point.
        packed, state = bnb.functional.quantize_4bit(weight, blocksize=_NF4_BLOCK, quant_type="nf4")
        layer: Any = nn.Linear(weight.shape[1], weight.shape[0], False, device="meta")
        layer.weight, layer.bias = nn.Parameter(bnb.functional.dequantize_4bit(packed, state), False), bias
        return layer

    twin, layers = _quantised(model, convert)
    return twin, f"bitsandbytes {bnb.__version__}, blocks of {_NF4_BLOCK}, on the weights of {layers}"


def _quantised(model: nn.Module, convert: Callable[[Tensor, Tensor | None], nn.Module]) -> tuple[Twin, str]:
    """Replaces the layers that transformers would: each plain Linear or Conv1D but the head and adapters."""
    twin, count = Twin(model), 0
    head = twin.model.get_output_embeddings()
    for name, module in list(twin.model.named_modules()):
        transposed = is_linear(module) and not isinstance(module, nn.Linear | nn.MultiheadAttention)
        if module is not head and ".lora_" not in name and (transposed or type(module) is nn.Linear):
            weight = (module.weight.T if transposed else module.weight).detach()
            bias = None if module.bias is None else nn.Parameter(module.bias.detach(), False)
            # bitsandbytes may write to the tensor that it is given.
            twin.model.set_submodule(name, convert(weight.clone(memory_format=torch.contiguous_format), bias))
            count += 1
    return twin, f"{count} linear layers; the output head and the embeddings are unchanged"


BASELINES = {"BF16": bf16, "LLM.int8()": int8, "NF4": nf4}
