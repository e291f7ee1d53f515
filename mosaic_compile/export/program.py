"""The stored graph: an `ExportedProgram` of ATen and mosaic operators, called as `program(state, inputs)`.

The model's remaining tensors are the inputs in `state`, so the program itself holds no data.
"""

import io
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.export import ExportedProgram, ExportGraphSignature, ModuleCallEntry, ModuleCallSignature
from torch.export import graph_signature as specs
from torch.export._unlift import _get_input_guards_for_graph
from torch.fx import Graph, GraphModule, Node
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils import _pytree as pytree

from mosaic_compile.errors import UsageError
from mosaic_compile.passes import ops, shapes
from mosaic_compile.passes.nodes import is_builtin, op_name, value

_KEPT_META = ("val", "unbacked_bindings")
_higher = torch.ops.higher_order


def model_tensors(program: ExportedProgram) -> list[Tensor]:
    """The parameters, buffers and constants, which are the first inputs of the lifted graph."""
    known, tensors = {**program.constants, **program.state_dict}, []
    for spec in program.graph_signature.input_specs:
        if spec.kind is not specs.InputKind.USER_INPUT:
            if not isinstance(tensor := known.get(spec.target or ""), Tensor):
                raise UsageError(f"Cannot export {spec.target or spec.arg.name}: it is not a tensor.")
            tensors.append(tensor)
    return tensors


def flatten(program: ExportedProgram) -> GraphModule:
    """The lifted graph, with no nested region, and with no use of a weight that reads only its type."""
    module = program.graph_module
    regions = (_higher.wrap_with_set_grad_enabled, _higher.wrap_with_autocast)
    while region := next((node for node in module.graph.nodes if node.target in regions), None):
        _open_region(module, region)
    for node in module.graph.nodes:
        if node.target is torch.ops.aten.type_as.default:
            node.target, node.args = torch.ops.aten.to.dtype, (node.args[0], value(node).dtype)
        elif op_name(node) in ("new_zeros", "new_ones", "new_full"):
            node.target = getattr(torch.ops.aten, op_name(node).removeprefix("new_")).default
            node.args, node.kwargs = node.args[1:], {"dtype": value(node).dtype, "device": value(node).device}
    for node in module.graph.nodes:
        if node.op == "call_function" and not _is_portable(node):
            raise UsageError(
                f"The model uses the operator {node.target}. An export holds ATen operators only, so that it "
                "runs without the model's source. Rewrite that step with plain tensor operations, or use "
                "mc.compile."
            )
    return module


def _is_portable(node: Node) -> bool:
    return is_builtin(node) and getattr(node.target, "namespace", "aten") == "aten"


def _open_region(module: GraphModule, node: Node) -> None:
    """Put the body of a `no_grad` or `autocast` block in its place, with any casts written out."""
    start = 4 if node.target is _higher.wrap_with_autocast else 1
    mode: Any = node.args[:start]
    attribute, *operands = node.args[start:]
    assert isinstance(attribute, Node)
    body = operator.attrgetter(str(attribute.target))(module)
    if start > 1 and mode[2]:
        body = make_fx(torch.autocast(*mode)(body), tracing_mode="symbolic")(*map(value, operands))
    for inner in body.graph.find_nodes(op="get_attr"):
        name = f"{inner.target}_of_{node.name}"
        module.add_module(name, getattr(body, inner.target))
        inner.target = name
    outputs = _splice(node, body.graph, operands)
    for user in list(node.users):
        user.replace_all_uses_with(outputs[user.args[1]])
        module.graph.erase_node(user)
    module.graph.erase_node(node)
    module.graph.erase_node(attribute)


def _splice(before: Node, body: Graph, operands: Sequence[Any]) -> Any:
    with before.graph.inserting_before(before):
        return before.graph.graph_copy(
            body, dict(zip(body.find_nodes(op="placeholder"), operands, strict=True))
        )


def to_program(
    traced: ExportedProgram, rewritten: GraphModule, tensors: Sequence[Tensor]
) -> tuple[ExportedProgram, list[Tensor], list[Tensor]]:
    """The program to store, its state, and the part of that state that it reads as more than an embedding."""
    graph = rewritten.graph
    _annotate(graph, {node.name: node for node in traced.graph.nodes})
    graph.eliminate_dead_code()
    kept: dict[int, tuple[Node, Tensor]] = {}
    for node, tensor in zip(list(graph.find_nodes(op="placeholder")), tensors, strict=False):
        if node.users:
            node.replace_all_uses_with(kept.setdefault(id(tensor), (node, tensor))[0])
        if not node.users:
            graph.erase_node(node)
    for node in graph.nodes:
        node.meta = {key: node.meta[key] for key in _KEPT_META if key in node.meta}

    inputs = traced.call_spec.in_spec.child(0).child(0)
    example = pytree.tree_unflatten([0] * inputs.num_leaves, inputs)
    in_spec = pytree.tree_structure((([0] * len(kept), example), {}))
    call = ModuleCallSignature([], [], in_spec, traced.call_spec.out_spec, ["state", "inputs"])
    given = [specs.TensorArgument(node.name) for node, _ in kept.values()]
    given += [spec.arg for spec in traced.graph_signature.input_specs[len(tensors) :]]
    results = zip(traced.graph_signature.output_specs, graph.output_node().args[0], strict=True)  # type: ignore[arg-type]
    signature = ExportGraphSignature(
        [specs.InputSpec(specs.InputKind.USER_INPUT, argument, None) for argument in given],
        [specs.OutputSpec(spec.kind, _renamed(spec.arg, result), None) for spec, result in results],
    )
    program = ExportedProgram(
        torch.nn.Module(),
        graph,
        signature,
        {},
        traced.range_constraints,
        [ModuleCallEntry("", call)],
        verifiers=traced.verifiers,
    )
    program._guards_code = _guards(traced, example)
    read = [t for node, t in kept.values() if any(op_name(user) != "embedding" for user in node.users)]
    return program, [tensor for _, tensor in kept.values()], read


def _guards(traced: ExportedProgram, example: dict[str, Any]) -> list[str]:
    """What tracing assumed of the sizes, after the ranges and the equalities that were declared."""
    paths = [path for path, _ in pytree.tree_leaves_with_path({"inputs": example})]
    nodes = traced.graph.find_nodes(op="placeholder")[len(model_tensors(traced)) :]
    sized = {
        n: path for n, path in zip(nodes, paths, strict=True) if isinstance(value(n), Tensor | torch.SymInt)
    }
    declared = _get_input_guards_for_graph(list(sized), traced.range_constraints, list(sized.values()))
    return list(dict.fromkeys([*declared, *traced._guards_code]))


def _renamed(argument: Any, result: Any) -> Any:
    constant = isinstance(argument, specs.ConstantArgument)
    return argument if constant else type(argument)(result.name)


def _annotate(graph: Graph, originals: dict[str, Node]) -> None:
    """Give each node its fake value, and trace the Python helpers of the rewrite into ATen operators."""
    for node in list(graph.nodes):
        if node.target is ops.forbid_backward:  # A loaded model runs without gradients.
            node.replace_all_uses_with(node.all_input_nodes[0])
            graph.erase_node(node)
        elif getattr(node.target, "__module__", None) == shapes.__name__:
            body = make_fx(_on_values(node), pre_dispatch=True, tracing_mode="symbolic")
            operands = node.all_input_nodes
            node.replace_all_uses_with(_splice(node, body(*map(value, operands)).graph, operands))
            graph.erase_node(node)
        elif node.name in originals and originals[node.name].target == node.target:
            node.meta = dict(originals[node.name].meta)
        elif node.op == "call_function":
            node.meta["val"] = _on_values(node)(*map(value, node.all_input_nodes))


def _on_values(node: Node) -> Callable[..., Any]:
    """The node's call, as a function of its input nodes' values."""

    def call(*values: Any) -> Any:
        known = dict(zip(node.all_input_nodes, values, strict=True))
        args, kwargs = torch.fx.map_arg((node.args, node.kwargs), known.__getitem__)
        return node.target(*args, **kwargs)  # type: ignore[operator]

    return call


def serialise(program: ExportedProgram) -> bytes:
    buffer = io.BytesIO()  # With a path, the archive would record the file's name.
    torch.export.save(program, buffer)
    return buffer.getvalue()
