"""Makes a verified graph fast: fuses the protocol's steps, and compiles the model's own subgraphs."""

from collections.abc import Callable
from typing import Any

from torch.fx import GraphModule, Node

from mosaic_compile.passes import ops
from mosaic_compile.passes.partition import Role, caller_argument, subgraphs


def fuse_protocol(split: GraphModule) -> GraphModule:
    """Each encode, untrusted and decode subgraph in a row become one call, which can overlap them."""
    graph, calls = split.graph, list(subgraphs(split))
    for index, (decode_call, decode, role) in enumerate(calls):
        if role is not Role.DECODE:
            continue
        (encode_call, encode, _), (untrusted_call, _, _) = calls[index - 2 : index]
        (rotate,) = encode.graph.find_nodes(op="call_function", target=ops.ROTATE)
        (dequant,) = decode.graph.find_nodes(op="call_function", target=ops.DEQUANT)
        _, _, bias, slot, dtype = dequant.args
        x, bias = caller_argument(encode_call, rotate.args[0]), bias and caller_argument(decode_call, bias)
        with graph.inserting_before(encode_call):
            decode_call.replace_all_uses_with(graph.call_function(ops.fused_linear, (x, bias, slot, dtype)))
        stale: list[Node] = [decode_call, untrusted_call, *encode_call.users, encode_call]
        for node in stale:
            graph.erase_node(node)
            if node.op == "call_module":
                delattr(split, str(node.target))
    split.recompile()
    return split


def compile_trusted(split: GraphModule, backend: str | Callable[..., Any]) -> GraphModule:
    """The backend sees the model's own operations, and never a mosaic node or a secret of the protocol."""
    for _, subgraph, role in subgraphs(split):
        if role is Role.MODEL:
            subgraph.compile(backend=backend)
    return split
