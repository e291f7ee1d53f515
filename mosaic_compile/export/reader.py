"""Reads the graph out of a stored `ExportedProgram`.

`torch.export.load` also rebuilds a symbolic shape for every node, which takes far longer than the rest of
loading, and it may stop reading older schemas. Running a graph needs only its operators and arguments.
"""

import dataclasses
import io
import json
import math
import operator
import zipfile
from collections.abc import Callable
from typing import Any

import torch
from torch.fx import Graph, GraphModule, Node
from torch.utils import _pytree as pytree

from mosaic_compile.errors import UsageError

_MEMBER = "archive/models/model.json"
_SCHEMA = 8
_KEYWORD = 2
_MODULES = {"torch": torch, "_operator": operator, "math": math}
_ENUMS: dict[str, dict[int, Any]] = {
    "as_scalar_type": {
        **dict(enumerate((torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64), 1)),
        **dict(enumerate((torch.float16, torch.float32, torch.float64), 6)),
        **dict(
            enumerate((torch.complex32, torch.complex64, torch.complex128, torch.bool, torch.bfloat16), 9)
        ),
        **dict(enumerate((torch.uint16, torch.float8_e4m3fn, torch.float8_e5m2), 28)),
    },
    "as_memory_format": dict(
        enumerate(
            (torch.contiguous_format, torch.channels_last, torch.channels_last_3d, torch.preserve_format), 1
        )
    ),
    "as_layout": {7: torch.strided},
}
_LITERALS = ("as_int", "as_ints", "as_int_lists", "as_bool", "as_bools", "as_string", "as_strings")
_UNIONS = ("as_sym_int", "as_sym_bool", "as_sym_float", "as_optional_tensor")


@dataclasses.dataclass(frozen=True)
class TensorInput:
    dtype: torch.dtype
    shape: tuple[int | None, ...]
    """None for a size that may vary."""
    strides: tuple[int | None, ...]


@dataclasses.dataclass(frozen=True)
class Program:
    module: GraphModule
    """Takes the state, and then the flat inputs."""
    state: list[TensorInput]
    inputs: dict[str, Any]
    """Each leaf is a `TensorInput`, `int` for a number that may vary, or the constant that was traced."""
    results: pytree.TreeSpec
    guards: list[str]
    """Python expressions over `L['inputs']`: the conditions on sizes under which the graph is right."""


def read_program(archive: bytes) -> Program:
    with zipfile.ZipFile(io.BytesIO(archive)) as files:
        data = json.loads(files.read(_MEMBER))
    if data["schema_version"]["major"] != _SCHEMA:
        raise UsageError(
            f"PyTorch {data['torch_version']} stores graphs in a form that this release does not know. "
            "Upgrade mosaic_compile."
        )
    stored, call = data["graph_module"]["graph"], data["graph_module"]["module_call_graph"][0]["signature"]
    reader = _Reader()
    leaves = [reader.placeholder(argument, stored["tensor_values"]) for argument in stored["inputs"]]
    for node in stored["nodes"]:
        reader.call(node)
    reader.graph.output(tuple(map(reader.value, stored["outputs"])))
    (state, inputs), _ = pytree.tree_unflatten(leaves, pytree.treespec_loads(call["in_spec"]))
    module = GraphModule(torch.nn.Module(), reader.graph)
    return Program(module, state, inputs, pytree.treespec_loads(call["out_spec"]), data["guards_code"])


class _Reader:
    """An argument is a dictionary with one entry, whose key gives its kind."""

    def __init__(self) -> None:
        self.graph = Graph()
        self._nodes: dict[str, Node] = {}

    def placeholder(self, argument: dict[str, Any], tensors: dict[str, Any]) -> Any:
        self._name(argument, self.graph.placeholder(f"input_{len(self.graph.nodes)}"))
        if "as_tensor" not in argument:
            return int if isinstance(value := self.value(argument), Node) else value
        meta = tensors[argument["as_tensor"]["name"]]
        shape, strides = (tuple(size.get("as_int") for size in meta[key]) for key in ("sizes", "strides"))
        return TensorInput(self.value({"as_scalar_type": meta["dtype"]}), shape, strides)

    def call(self, stored: dict[str, Any]) -> None:
        args = [self.value(item["arg"]) for item in stored["inputs"] if item["kind"] != _KEYWORD]
        kwargs = {
            item["name"]: self.value(item["arg"]) for item in stored["inputs"] if item["kind"] == _KEYWORD
        }
        node, outputs = (
            self.graph.call_function(_operator(stored["target"]), tuple(args), kwargs),
            stored["outputs"],
        )
        if len(outputs) == 1:
            self._name(outputs[0], node)
        else:
            self._name_each(outputs, node)

    def value(self, argument: dict[str, Any]) -> Any:
        ((kind, content),) = argument.items()
        if kind in _LITERALS:
            return content
        if kind in _UNIONS:
            return self.value(content)
        if kind in ("as_tensors", "as_floats") or kind.removesuffix("s") in _UNIONS:
            return [self.value({kind.removesuffix("s"): item}) for item in content]
        match kind:
            case "as_none":
                return None
            case "as_tensor":
                return self._nodes[content["name"]]
            case "as_name":
                return self._nodes[content]
            case "as_float":  # Infinities are strings.
                return float(content)
            case "as_complex":
                return complex(float(content["real"]), float(content["imag"]))
            case "as_device":
                return torch.device(content["type"], content["index"])
        if kind in _ENUMS and content in _ENUMS[kind]:
            return _ENUMS[kind][content]
        raise UsageError(
            f"An export cannot hold the graph argument {argument}. Use mc.compile for this model."
        )

    def _name(self, argument: dict[str, Any], node: Node) -> None:
        ((kind, content),) = argument.items()
        if kind == "as_tensors":
            self._name_each([{"as_tensor": item} for item in content], node)
        elif kind == "as_tensor":
            self._nodes[content["name"]] = node
        elif kind in _UNIONS and "as_name" in content:
            self._nodes[content["as_name"]] = node

    def _name_each(self, arguments: list[dict[str, Any]], node: Node) -> None:
        for index, argument in enumerate(arguments):
            self._name(argument, self.graph.call_function(operator.getitem, (node, index)))


def _operator(name: str) -> Callable[..., Any]:
    module, _, path = name.partition(".")
    try:
        return operator.attrgetter(path)(_MODULES[module])
    except (KeyError, AttributeError):
        raise UsageError(
            f"The export uses {name}, which PyTorch {torch.__version__} lacks. Install the version that the "
            "trusted manifest names, or export again."
        ) from None
