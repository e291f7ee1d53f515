"""Captures a model with `torch.export`, as a function of one dictionary of inputs."""

import contextlib
import dataclasses
import inspect
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.export import AdditionalInputs, Dim, ExportedProgram, ShapesCollection
from torch.utils import _pytree as pytree

from mosaic_compile.errors import MosaicError, UsageError
from mosaic_compile.export.output import plain

_Kind = inspect.Parameter


@dataclasses.dataclass(frozen=True)
class Example:
    inputs: dict[str, Any]
    """By the names of `forward`'s parameters."""
    passed_by_position: int
    positional: list[str]
    """The inputs that a caller may pass without a name, in order."""


def read_example(model: nn.Module, given: Any) -> Example:
    if not isinstance(given, Tensor | tuple | list | Mapping):
        raise UsageError(
            "example_inputs must be a tensor, a tuple of arguments or a dictionary of keyword arguments, "
            f"not {type(given).__name__}."
        )
    kwargs = dict(given) if isinstance(given, Mapping) else {}
    args = () if isinstance(given, Mapping) else (given,) if isinstance(given, Tensor) else tuple(given)
    signature = inspect.signature(model.forward)
    try:
        signature.bind(*args, **kwargs)
    except TypeError as error:
        raise UsageError(f"example_inputs do not fit the model's forward: {error}.") from None
    kinds = (_Kind.POSITIONAL_ONLY, _Kind.POSITIONAL_OR_KEYWORD)
    names = [name for name, parameter in signature.parameters.items() if parameter.kind in kinds]
    names += [f"args_{index}" for index in range(len(args) - len(names))]
    inputs = dict(zip(names, args, strict=False)) | kwargs
    return Example(inputs, len(args), list(itertools.takewhile(inputs.__contains__, names)))


def trace_example(model: nn.Module, example: Example, dynamic_shapes: Any) -> ExportedProgram:
    inputs = plain(example.inputs, "An example input")
    call = _Call(model, list(inputs)[: example.passed_by_position])
    if dynamic_shapes is not None:
        return trace(call, inputs, _shapes_by_name(model, example, dynamic_shapes))
    shapes = pytree.tree_map(lambda x: [Dim.AUTO] * x.dim() if isinstance(x, Tensor) else None, inputs)
    # Tracing fixes every size of 1. So a batch of one is doubled, if the model allows that.
    if {len(x) for x in pytree.tree_leaves(inputs) if isinstance(x, Tensor) and x.dim()} == {1}:
        with contextlib.suppress(UsageError):
            doubled = pytree.tree_map_only(Tensor, lambda x: torch.cat([x, x]) if x.dim() else x, inputs)
            return trace(call, doubled, shapes)
    return trace(call, inputs, shapes)


def trace(module: nn.Module, inputs: dict[str, Any], shapes: dict[str, Any]) -> ExportedProgram:
    """`module` takes `inputs` as its one argument, and `shapes` says which of their sizes may vary."""
    # Copies, since one tensor given twice would become one input.
    inputs = pytree.tree_map_only(
        Tensor, lambda x: x.detach().clone(memory_format=torch.contiguous_format), inputs
    )
    try:
        return torch.export.export(module, (inputs,), dynamic_shapes=(shapes,), strict=False)
    except MosaicError:
        raise
    except Exception as error:  # The model's own code runs here, and can fail in any way.
        cause = "\n".join([line for line in str(error).splitlines() if line.strip()][:8])
        raise UsageError(
            "torch.export could not capture the model as one graph. Check the example inputs and "
            "dynamic_shapes; a model that branches on values needs mc.compile instead. "
            f"{type(error).__name__}: {cause}"
        ) from error


@contextlib.contextmanager
def for_inference(model: nn.Module) -> Iterator[None]:
    """In eval mode, with no gradients, autocast or compiler. The model is then left as it was."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        for module, _ in modes:
            module.training = False
        with torch.no_grad(), torch.autocast("cpu", enabled=False), torch.compiler.set_stance("force_eager"):
            yield
    finally:
        for module, training in modes:
            module.training = training


class _Call(nn.Module):
    def __init__(self, model: nn.Module, by_position: list[str]) -> None:
        super().__init__()
        self.model, self._by_position = model, by_position

    def forward(self, inputs: dict[str, Any]) -> Any:
        kwargs = dict(inputs)
        args = [kwargs.pop(name) for name in self._by_position]
        return plain(self.model(*args, **kwargs), "The model's output")


def _shapes_by_name(model: nn.Module, example: Example, shapes: Any) -> dict[str, Any]:
    names = list(example.inputs)
    if isinstance(shapes, AdditionalInputs | ShapesCollection):
        items, count = list(example.inputs.items()), example.passed_by_position
        shapes = shapes.dynamic_shapes(model, tuple(value for _, value in items[:count]), dict(items[count:]))
    if isinstance(shapes, tuple | list) and len(shapes) == len(names):
        shapes = dict(zip(names, shapes, strict=True))
    if not isinstance(shapes, Mapping) or not set(shapes) <= set(names):
        raise UsageError(
            f"dynamic_shapes must be a tuple with one entry for each input, or a dictionary by their names: "
            f"{', '.join(names)}."
        )
    return {
        name: shapes[name] if name in shapes else pytree.tree_map(lambda _: None, plain(value, "An input"))
        for name, value in example.inputs.items()
    }
