"""Which inputs of a graph are weights, which model is running, and what it calls them."""

import inspect
import re
import threading
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn
from torch._dynamo.eval_frame import OptimizedModule
from torch.fx import GraphModule

from mosaic_compile.errors import UsageError

_MODULE_CALLS = (nn.Module._wrapped_call_impl.__code__, OptimizedModule.__call__.__code__)


class _Running(threading.local):
    model: nn.Module | None = None
    """Set while a model from `mc.compile` runs."""


running = _Running()


def weight_inputs(module: GraphModule, inputs: Sequence[Any]) -> dict[int, str]:
    """The inputs that are parameters or belong to a module, each with a name relative to the traced frame."""
    weights = {}
    for position, (node, given) in enumerate(
        zip(module.graph.find_nodes(op="placeholder"), inputs, strict=True)
    ):
        source = getattr(node, "_dynamo_source", None)
        if isinstance(given, nn.Parameter) or (isinstance(given, Tensor) and source and _of_module(source)):
            weights[position] = _dotted(source.name) if source else node.name
    return weights


def _of_module(source: Any) -> bool:
    return source.guard_source.is_unspecialized_nn_module() or source.guard_source.is_specialized_nn_module()


def _dotted(source: str) -> str:
    """`L['self']._modules['fc']._parameters['weight']` becomes `fc.weight`."""
    words = re.findall(r"\w+", source)[1:]
    return ".".join(word for word in words if word not in ("self", "_modules", "_parameters", "_buffers"))


def running_model() -> nn.Module | None:
    """The outermost compiled module on the call stack, or else the outermost module.

    Dynamo tells a backend nothing of the model, and after a graph break its names start at any submodule.
    """
    if running.model is not None:
        return running.model
    compiled, outermost, frame = None, None, inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code in _MODULE_CALLS:
            outermost = frame.f_locals["self"]
            if isinstance(outermost, OptimizedModule) or outermost._compiled_call_impl is not None:
                compiled = outermost
    model = outermost if compiled is None else compiled
    return model._orig_mod if isinstance(model, OptimizedModule) else model


def tensor_names(model: nn.Module) -> dict[int, list[str]]:
    """The names of each tensor of the model, by `id`. A tied head does not take the embedding's."""
    names: dict[int, list[str]] = {}
    modules = sorted(
        model.named_modules(remove_duplicate=False), key=lambda item: isinstance(item[1], nn.Embedding)
    )
    for path, module in modules:
        for name, tensor in {**vars(module), **module._parameters, **module._buffers}.items():
            if isinstance(tensor, Tensor) and not (isinstance(module, nn.Embedding) and id(tensor) in names):
                names.setdefault(id(tensor), []).append(f"{path}.{name}".lstrip("."))
    return names


def matrix_names(model: nn.Module) -> list[str]:
    """The names that `include` and `exclude` can match."""
    if any(map(nn.parameter.is_lazy, model.parameters())):
        raise UsageError("The model has lazy modules with no weights yet. Call it once before compiling it.")
    return [
        f"{path}.{name}".lstrip(".")
        for path, module in model.named_modules(remove_duplicate=False)
        for name, tensor in {**vars(module), **module._parameters, **module._buffers}.items()
        if isinstance(tensor, Tensor) and tensor.dim() > 1
    ]
