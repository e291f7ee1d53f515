"""The passes, in order. `analyse` needs fake values, `plan` needs names, and `lower` needs neither."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence

from torch.fx import Graph, GraphModule

from mosaic_compile.passes import reasons
from mosaic_compile.passes.expand_fused import expand_fused
from mosaic_compile.passes.find_linears import Linear, Local, find_linears
from mosaic_compile.passes.lower import compile_trusted, fuse_protocol
from mosaic_compile.passes.merge_siblings import Group, merge_siblings
from mosaic_compile.passes.pad_shapes import pad_group, pad_shapes
from mosaic_compile.passes.partition import partition
from mosaic_compile.passes.rewrite import rewrite
from mosaic_compile.passes.select_layers import client_work, reason_by_name
from mosaic_compile.passes.settings import Settings
from mosaic_compile.passes.verify import verify
from mosaic_compile.protocol.parameters import Parameters

Names = Mapping[int, Sequence[str]]
"""For each input that is a weight, by position, the names that it has in the model."""


@dataclasses.dataclass(frozen=True)
class Analysis:
    module: GraphModule
    products: list[Linear | Local]
    frozen: set[str]


@dataclasses.dataclass(frozen=True)
class Plan:
    """What is outsourced, and what is not. Group i is the layer in slot i."""

    groups: list[Group]
    local: list[Local]


def analyse(module: GraphModule, weights: Collection[int]) -> Analysis:
    """`weights` are the positions of the inputs that are parameters or buffers."""
    module = expand_fused(module)
    products, frozen = find_linears(module.graph, weights)
    return Analysis(bare_copy(module), products, frozen)


def plan(analysis: Analysis, names: Names, settings: Settings, parameters: Parameters) -> Plan:
    local = [product for product in analysis.products if isinstance(product, Local)]
    chosen = []

    def keep_local(linear: Linear, reason: str) -> None:
        weight = linear.weight
        local.append(Local(linear.node, reason, weight.inputs, (weight.rows, weight.columns)))

    for linear in analysis.products:
        if isinstance(linear, Linear):
            if reason := reason_by_name([name for i in linear.weight.inputs for name in names[i]], settings):
                keep_local(linear, reason)
            else:
                chosen.append(linear)
    groups = []
    for group in merge_siblings(chosen):
        padded, local_work = pad_group(group, settings), group.rows * group.columns
        if settings.policy == "all" or client_work(parameters, padded.rows, padded.columns) < local_work:
            groups.append(group)
        else:
            for linear in group.linears:
                keep_local(linear, reasons.UNPROFITABLE)
    # A product of two weights that makes an outsourced weight runs once, and is no layer of its own.
    sent = {position for group in groups for weight in group.weights for position in weight.inputs}
    local = [
        item for item in local if not (item.reason == reasons.TWO_WEIGHTS and sent.issuperset(item.inputs))
    ]
    return Plan(pad_shapes(groups, settings), local)


def rewritten(analysis: Analysis, plan: Plan, settings: Settings, parameters: Parameters) -> GraphModule:
    """The graph with six nodes for each group. It takes the same inputs as the original."""
    module = bare_copy(analysis.module)
    rewrite(module.graph, plan.groups, analysis.frozen, parameters.weight_mask.height, settings.pad_tokens)
    module.recompile()
    return module


def lower(module: GraphModule, settings: Settings) -> GraphModule:
    """A rewritten graph, partitioned, verified and ready to run under `ops.bound`."""
    split = verify(partition(module))
    if settings.fuse:
        split = fuse_protocol(split)
    if settings.trusted_backend is not None:
        split = compile_trusted(split, settings.trusted_backend)
    return split


def bare_copy(module: GraphModule) -> GraphModule:
    """A copy without tracing's records, which could keep the model's tensors alive."""
    graph = Graph()
    graph.output(graph.graph_copy(module.graph, {}))
    for node in graph.nodes:
        node.meta, node.type = {}, None
    return GraphModule(module, graph)
