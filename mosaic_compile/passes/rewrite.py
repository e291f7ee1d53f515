"""Replaces each group of linear layers with rotate → quantize → mask → remote_gemm → unmask → dequant."""

import itertools
import operator
from collections.abc import Collection, Sequence

import torch
from torch.fx import Graph, Node

from mosaic_compile.passes import ops, shapes
from mosaic_compile.passes.find_linears import Linear
from mosaic_compile.passes.merge_siblings import Group
from mosaic_compile.passes.nodes import op_name


def rewrite(
    graph: Graph, groups: Sequence[Group], frozen: Collection[str], helper_rows: int, token_bucket: int
) -> None:
    """Group i becomes slot i. Nodes that only prepared an outsourced weight are removed."""
    nodes = {node.name: node for node in graph.nodes}
    replaced: dict[Node, Node] = {}
    for slot, group in enumerate(groups):
        if not group.linears:
            continue
        first = group.linears[0]
        with graph.inserting_before(nodes[first.node]):
            columns = first.weight.columns
            x = flat = graph.call_function(
                shapes.flatten_input, (nodes[first.input], first.input_order, columns)
            )
            if token_bucket > 1 or columns != group.columns:
                x = graph.call_function(shapes.pad_input, (flat, group.columns, token_bucket))
            biases = [nodes[linear.bias] for linear in group.linears if linear.bias]
            joint_bias = len(biases) == len(group.linears) == len(set(group.offsets))
            bias = graph.call_function(shapes.join_biases, (biases, group.rows)) if joint_bias else None
            y = _six_nodes(graph, x, bias, slot, group.rows, helper_rows, first.dtype)
            if first.requires_grad:
                y = graph.call_function(ops.forbid_backward, (y,))
            dummies = itertools.takewhile(lambda later: not later.linears, groups[slot + 1 :])
            for dummy_slot, dummy in enumerate(dummies, slot + 1):
                zeros = graph.call_function(shapes.dummy_input, (x, dummy.columns))
                _six_nodes(graph, zeros, None, dummy_slot, dummy.rows, helper_rows, first.dtype)
        for linear, offset in zip(group.linears, group.offsets, strict=True):
            with graph.inserting_before(nodes[linear.node]):
                part = y
                if len(group.linears) > 1 or x is not flat or linear.weight.rows != group.rows:
                    part = graph.call_function(shapes.take_output, (y, flat, offset, linear.weight.rows))
                replaced[nodes[linear.node]] = _finish(graph, nodes, linear, part, joint_bias)
    for old, new in replaced.items():
        old.replace_all_uses_with(new)
        graph.erase_node(old)
    _remove_unused(graph, frozen)


def _six_nodes(
    graph: Graph, x: Node, bias: Node | None, slot: int, rows: int, helper_rows: int, dtype: torch.dtype
) -> Node:
    def pair(node: Node) -> tuple[Node, ...]:
        return tuple(graph.call_function(operator.getitem, (node, index)) for index in range(2))

    rotated = graph.call_function(ops.ROTATE, (x, slot))
    integers, steps = pair(graph.call_function(ops.QUANTIZE, (rotated, slot)))
    masked, correction = pair(graph.call_function(ops.MASK, (integers, slot, rows)))
    reply = graph.call_function(ops.REMOTE_GEMM, (masked, slot, rows + helper_rows))
    values = graph.call_function(ops.UNMASK, (reply, masked, correction, slot))
    return graph.call_function(ops.DEQUANT, (values, steps, bias, slot, dtype))


def _finish(graph: Graph, nodes: dict[str, Node], linear: Linear, y: Node, has_bias: bool) -> Node:
    token_dims = linear.input_order[: linear.token_dims]
    y = graph.call_function(shapes.fold_output, (y, nodes[linear.input], token_dims, linear.output_dims))
    if not linear.output_order == linear.memory_order == tuple(range(len(linear.output_order))):
        y = graph.call_function(shapes.arrange_output, (y, linear.output_order, linear.memory_order))
    addend = linear.addend if has_bias else linear.addend or linear.bias
    if addend or linear.alpha != 1:
        y = graph.call_function(
            shapes.add_scaled, (y, nodes[addend] if addend else None, linear.alpha, linear.beta)
        )
    return y


def _remove_unused(graph: Graph, frozen: Collection[str]) -> None:
    for node in reversed(graph.nodes):
        checks_weight = op_name(node) == "_assert_tensor_metadata" and node.all_input_nodes[0].name in frozen
        unused = node.name in frozen and node.op != "placeholder" and not node.users and not node.is_impure()
        if checks_weight or unused:
            graph.erase_node(node)
