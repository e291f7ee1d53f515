"""Which values depend on the model's weights alone, and how to compute one outside the graph."""

import dataclasses
import functools
import re
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, GraphModule, Node

from mosaic_compile.passes.nodes import is_builtin, op_name, storage, value, written
from mosaic_compile.runtime.source import WeightSource

_NOT_REPEATABLE = re.compile(
    r"rand|dropout|bernoulli|^normal$|poisson|multinomial|empty|rrelu|gumbel|^linear$|^addmm$"
)


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A weight matrix as a function of some of the graph's inputs."""

    inputs: tuple[int, ...]
    key: Hashable
    build: Callable[..., Tensor] = dataclasses.field(compare=False)
    rows: int
    columns: int
    parameters: int
    device: torch.device

    def source(self, arguments: Sequence[Any]) -> WeightSource:
        tensors = tuple(arguments[position] for position in self.inputs)
        return WeightSource(
            tensors, self.build, self.key, self.rows, self.columns, self.parameters, self.device
        )


class Frozen:
    """`sources[node]` holds the positions of the inputs that a frozen node depends on."""

    def __init__(self, graph: Graph, weights: Collection[int]) -> None:
        self.placeholders = list(graph.find_nodes(op="placeholder"))
        changed = {target for node in graph.nodes for target in written(node)}
        self.sources: dict[Node, tuple[int, ...]] = {
            node: (position,)
            for position, node in enumerate(self.placeholders)
            if position in weights and storage(node) not in changed
        }
        for node in graph.nodes:
            self._detach_cast(node)
            if (
                op_name(node)
                and value(node) is not None
                and all(operand in self.sources for operand in node.all_input_nodes)
                and is_builtin(node)
                and not _NOT_REPEATABLE.search(op_name(node))
                and storage(node) not in changed
            ):
                positions = (
                    position for operand in node.all_input_nodes for position in self.sources[operand]
                )
                self.sources[node] = tuple(dict.fromkeys(positions))

    def _detach_cast(self, node: Node) -> None:
        """`w.type_as(x)` reads nothing of x but its type."""
        casts = op_name(node) in ("type_as", "to") and len(node.args) == 2 and not node.kwargs
        if casts and node.args[0] in self.sources and isinstance(like := value(node.args[1]), Tensor):
            node.op, node.target, node.args = "call_method", "to", (node.args[0], like.device, like.dtype)

    def is_weight(self, node: Any) -> bool:
        return isinstance(node, Node) and bool(self.sources.get(node))

    def tensors(self, node: Node) -> list[Tensor]:
        return [value(self.placeholders[position]) for position in self.sources[node]]

    def recipe(self, node: Node, order: tuple[int, ...], rows: int, columns: int) -> Recipe:
        """The node's value, permuted by `order` and flattened to [rows, columns]."""
        inputs, tensor = self.sources[node], value(node)
        origin = value(self.placeholders[inputs[0]])
        if (
            len(inputs) == 1
            and storage(node) == storage(self.placeholders[inputs[0]])
            and tensor.dtype == origin.dtype
        ):
            # However a view is spelled, it gets the same key, and so is uploaded once.
            shape, strides = (
                tuple(int(sizes[i]) for i in order) for sizes in (tensor.shape, tensor.stride())
            )
            key: Hashable = (shape, strides, int(tensor.storage_offset() - origin.storage_offset()), rows)
            build = functools.partial(_view, key, columns)
        else:
            graph = self._extract(node, order, rows, columns)
            key, build = graph.python_code("self").src, functools.partial(_run, graph)
        return Recipe(inputs, key, build, rows, columns, rows * columns, tensor.device)

    def _extract(self, result: Node, order: tuple[int, ...], rows: int, columns: int) -> Graph:
        graph = Graph()
        copies = {
            self.placeholders[p]: graph.placeholder(f"tensor_{i}") for i, p in enumerate(self.sources[result])
        }

        def copy(node: Node) -> Node:
            if node not in copies:
                args, kwargs = torch.fx.map_arg((node.args, node.kwargs), copy)
                copies[node] = graph.create_node(node.op, node.target, args, kwargs)
            return copies[node]

        permuted = graph.call_method("permute", (copy(result), order))
        graph.output(graph.call_method("reshape", (permuted, rows, columns)))
        return graph


def _view(key: Any, columns: int, tensor: Tensor) -> Tensor:
    shape, strides, offset, rows = key
    return tensor.as_strided(shape, strides, tensor.storage_offset() + offset).reshape(rows, columns)


def _run(graph: Graph, *tensors: Tensor) -> Tensor:
    return GraphModule(torch.nn.Module(), graph)(*tensors)
