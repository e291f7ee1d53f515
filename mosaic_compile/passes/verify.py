"""The rule for what may cross the trust boundary, checked on every partitioned graph."""

import operator
from typing import Any, NoReturn

from torch.fx import GraphModule, Node

from mosaic_compile.errors import MosaicError
from mosaic_compile.passes import ops
from mosaic_compile.passes.partition import Role, caller_argument, subgraphs

# The splitter repeats these mode switches in each subgraph. They carry no data.
_MODE_SWITCHES = ("_enter_autocast", "_exit_autocast", "_set_grad_enabled")


def verify(split: GraphModule) -> GraphModule:
    """Raise unless only masked limbs enter each untrusted subgraph, and only `unmask` reads its result."""
    if split.graph.find_nodes(op="call_function", target=ops.REMOTE_GEMM):
        _refuse("remote_gemm stands outside an untrusted subgraph")
    for call, subgraph, role in subgraphs(split):
        products = subgraph.graph.find_nodes(op="call_function", target=ops.REMOTE_GEMM)
        if role is not Role.UNTRUSTED:
            if products:
                _refuse("remote_gemm stands outside an untrusted subgraph")
            continue
        for node in subgraph.graph.nodes:
            allowed = node.op in ("placeholder", "output") or node in products
            if not allowed and getattr(node.target, "__name__", "") not in _MODE_SWITCHES:
                _refuse(f"{node.name} is inside an untrusted subgraph")
        if len(products) != 1 or len(call.args) != 1 or call.kwargs:
            _refuse("an untrusted subgraph must have one input and one product")
        masked, slot = call.args[0], products[0].args[1]
        if not _is_masked(split, masked, slot):
            _refuse(f"{masked} enters an untrusted subgraph, but is not the layer's masked input")
        for reader in call.users:
            if not _only_unmasks(split, reader, call, masked, slot):
                _refuse(f"{reader.name} reads a worker's reply before it is checked")
    return split


def _is_masked(split: GraphModule, node: Any, slot: Any) -> bool:
    index = None
    if isinstance(node, Node) and node.target is operator.getitem:
        node, index = node.args
    if not isinstance(node, Node) or node.op != "call_module":
        return False
    outputs = getattr(split, str(node.target)).graph.output_node().args[0]
    inner = outputs[index] if isinstance(index, int) and isinstance(outputs, tuple | list) else outputs
    if not isinstance(inner, Node) or inner.target is not operator.getitem or inner.args[1] != 0:
        return False  # The second output of `mask` is a secret.
    producer: Any = inner.args[0]
    return producer.target is ops.MASK and producer.args[1] == slot and len(inner.users) == 1


def _only_unmasks(split: GraphModule, reader: Node, reply: Node, masked: Any, slot: Any) -> bool:
    if reader.op != "call_module" or reader.kwargs:
        return False
    placeholders = getattr(split, str(reader.target)).graph.find_nodes(op="placeholder")
    return all(
        user.target is ops.UNMASK
        and user.args[0] is inner
        and user.args.count(inner) == 1
        and user.args[1] in placeholders
        and caller_argument(reader, user.args[1]) is masked
        and user.args[3] == slot
        for inner, outer in zip(placeholders, reader.args, strict=True)
        if outer is reply
        for user in inner.users
    )


def _refuse(problem: str) -> NoReturn:
    raise MosaicError(f"Refusing to run a graph that breaks the trust boundary: {problem}. Nothing was sent.")
