"""Splits a rewritten graph into subgraphs that are wholly trusted or wholly untrusted."""

import enum
import operator
from collections.abc import Iterator

from torch.fx import GraphModule, Node
from torch.fx.passes.split_module import split_module

from mosaic_compile.passes import ops


class Role(enum.Enum):
    """Every role but UNTRUSTED runs on the client's device. UNTRUSTED runs on the workers' devices."""

    MODEL = "model"
    ENCODE = "encode"
    UNTRUSTED = "untrusted"
    DECODE = "decode"
    GUARD = "guard"


_ROLES = {
    ops.ROTATE: Role.ENCODE,
    ops.QUANTIZE: Role.ENCODE,
    ops.MASK: Role.ENCODE,
    ops.REMOTE_GEMM: Role.UNTRUSTED,
    ops.UNMASK: Role.DECODE,
    ops.DEQUANT: Role.DECODE,
    ops.forbid_backward: Role.GUARD,
}


def role(node: Node) -> Role:
    if node.target is operator.getitem and isinstance(node.args[0], Node) and node.args[0].target in _ROLES:
        node = node.args[0]
    return _ROLES.get(node.target, Role.MODEL) if node.op == "call_function" else Role.MODEL


def partition(module: GraphModule) -> GraphModule:
    """A graph that calls one submodule for each run of nodes with one role. The order of nodes is kept."""
    roles: list[Role] = []
    parts: dict[Node, int] = {}
    for node in module.graph.nodes:
        if node.op.startswith("call") and (not roles or role(node) is not roles[-1]):
            roles.append(role(node))
        parts[node] = max(0, len(roles) - 1)
    split = split_module(module, module, parts.__getitem__, keep_original_order=True)
    for index, kind in enumerate(roles):
        getattr(split, f"submod_{index}").meta["role"] = kind
    return split


def subgraphs(split: GraphModule) -> Iterator[tuple[Node, GraphModule, Role]]:
    """Each call in a partitioned graph, with the subgraph that it calls and that subgraph's role."""
    for node in split.graph.nodes:
        if node.op == "call_module":
            subgraph = getattr(split, node.target)
            yield node, subgraph, subgraph.meta.get("role", Role.MODEL)


def caller_argument(call: Node, placeholder: Node) -> Node:
    """What `call` passes for a placeholder of its subgraph."""
    position = list(placeholder.graph.find_nodes(op="placeholder")).index(placeholder)
    return call.args[position]  # type: ignore[return-value]
