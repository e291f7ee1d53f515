"""`mc.explain`: runs the model once, unchanged, and plans each graph as the backend would."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import nn
from torch._dynamo.eval_frame import OptimizedModule
from torch.fx import GraphModule

from mosaic_compile.backend import CapturedGraph
from mosaic_compile.capture.audit import local_names, unseen_layers
from mosaic_compile.capture.limits import stay_below_recompile_limit
from mosaic_compile.capture.names import matrix_names
from mosaic_compile.capture.options import read_options
from mosaic_compile.capture.wrap import call_as_one_graph, compiled_with
from mosaic_compile.errors import UsageError
from mosaic_compile.kernels.layout import LIMBS
from mosaic_compile.passes import pipeline, reasons
from mosaic_compile.passes.find_linears import Local
from mosaic_compile.passes.merge_siblings import Group
from mosaic_compile.passes.select_layers import client_work
from mosaic_compile.passes.settings import Settings
from mosaic_compile.protocol.parameters import require_number
from mosaic_compile.report.costs import Ledger
from mosaic_compile.report.explanation import Explanation, LayerReport
from mosaic_compile.runtime.client import Client
from mosaic_compile.runtime.coverage import Coverage, layer_name


def explain(
    model: nn.Module,
    *example_inputs: Any,
    example_kwargs: Mapping[str, Any] | None = None,
    round_trip_ms: float = 1.0,
    bandwidth_gbps: float = 10.0,
    **options: Any,
) -> Explanation:
    """What `mc.compile(model, **options)` would outsource, what it would not and why, and at what cost.

    Nothing is masked and no worker is contacted. The model runs once, locally, on the example inputs; both
    may be on the meta device.
    """
    if not isinstance(model, nn.Module):
        raise UsageError(f"mc.explain takes a torch.nn.Module, not {type(model).__name__}.")
    require_number("round_trip_ms", round_trip_ms, 0, 1e6, whole=False)
    require_number("bandwidth_gbps", bandwidth_gbps, 1e-6, 1e6, whole=False)
    client, settings = read_options(options, lambda given: Client(**given))
    model = model._orig_mod if isinstance(model, OptimizedModule) else model
    settings.require_matches(matrix_names(model))
    survey = _Survey(model, client, settings)
    kwargs = example_kwargs or {}
    with torch.no_grad():
        if not call_as_one_graph(model, survey.backend, *example_inputs, **kwargs):
            with compiled_with(model, survey.backend):
                model(*example_inputs, **kwargs)
    unseen = [
        LayerReport(name=name, shape=(), outsourced=False, reason=reason, calls=0)
        for name, reason in unseen_layers(survey.coverage, model, settings).items()
    ]
    totals, unpadded = survey.ledger.totals(), survey.unpadded.totals()
    bits = 8 * (totals["bytes_sent"] + totals["bytes_received"])
    return Explanation(
        layers=(*survey.rows.values(), *unseen),
        **totals,
        mask_bytes=survey.ledger.mask_bytes(client._mask_memory),
        round_trip_ms=round_trip_ms,
        bandwidth_gbps=bandwidth_gbps,
        predicted_seconds=totals["round_trips"] * round_trip_ms / 1e3 + bits / (bandwidth_gbps * 1e9),
        security=client._parameters.security,
        unpadded=None if survey.plain == settings else unpadded,
        _graphs=survey.graphs,
    )


class _Survey:
    def __init__(self, model: nn.Module, client: Client, settings: Settings) -> None:
        self._model, self._parameters, self._settings = model, client._parameters, settings
        self.plain = dataclasses.replace(settings, pad_inputs=1, pad_outputs=1, pad_tokens=1, pad_layers=1)
        self.ledger = Ledger(client._parameters, client._pool.shards, settings.pad_tokens)
        self.unpadded = Ledger(client._parameters, client._pool.shards, 1)
        self.coverage = Coverage()
        self.rows: dict[tuple[Any, ...], LayerReport] = {}
        self.graphs: list[tuple[Callable[[], GraphModule], list[str]]] = []

    def backend(self, module: GraphModule, inputs: Sequence[Any]) -> Callable[..., Any]:
        stay_below_recompile_limit(warn=False)
        graph = CapturedGraph(module, inputs)
        module.recompile()

        def run(*arguments: Any) -> Any:
            self._record(graph, arguments)
            return module.forward(*arguments)

        return run

    def _record(self, graph: CapturedGraph, arguments: Sequence[Any]) -> None:
        analysis, names = graph.analysis, graph.names(arguments, self._model)
        plan = pipeline.plan(analysis, names, self._settings, self._parameters)
        self.ledger.add(plan.groups, arguments)
        self.unpadded.add(pipeline.plan(analysis, names, self.plain, self._parameters).groups, arguments)
        for position in names:
            self.coverage.saw(arguments[position])
        found: dict[str, list[LayerReport]] = collections.defaultdict(list)
        labels, dummies = [], []
        for group in plan.groups:
            reports = self._outsourced(group, names)
            labels.append(", ".join(dict.fromkeys(report.name for report in reports)))
            dummies += [] if group.linears else reports
            for linear, report in zip(group.linears, reports, strict=False):
                found[linear.node].append(report)
        for item in plan.local:
            found[item.node] += self._local(item, names, arguments)
        for report in (*(report for item in analysis.products for report in found[item.node]), *dummies):
            key = (report.name, report.shape, report.reason)
            calls = self.rows[key].calls if key in self.rows else 0
            self.rows[key] = dataclasses.replace(report, calls=calls + 1)
        build = functools.partial(pipeline.rewritten, analysis, plan, self._settings, self._parameters)
        self.graphs.append((build, labels))

    def _outsourced(self, group: Group, names: pipeline.Names) -> list[LayerReport]:
        members = [(layer_name(names[item.weight.inputs[0]][0]), item.weight) for item in group.linears]
        members = members or [("(dummy layer)", group.weights[0])]
        shared = {
            "client_work": client_work(self._parameters, group.rows, group.columns),
            "client_bytes": self.ledger.secret_bytes(group.rows),
            "worker_bytes": LIMBS * group.rows * group.columns,
            "bytes_per_token": sum(self.ledger.traffic(group)),
        }
        rows, reports = sum(weight.rows for _, weight in members), []
        for name, weight in members:
            share: dict[str, Any] = {cost: amount * weight.rows // rows for cost, amount in shared.items()}
            shape = (weight.rows, weight.columns)
            reports.append(
                LayerReport(name=name, shape=shape, outsourced=True, local_work=weight.parameters, **share)
            )
        return reports

    def _local(self, item: Local, names: pipeline.Names, arguments: Sequence[Any]) -> list[LayerReport]:
        if item.reason == reasons.ACTIVATIONS:
            return [LayerReport(name="(activations)", shape=(), outsourced=False, reason=item.reason)]
        layers = local_names(item, names, arguments)
        size = sum(arguments[i].numel() * arguments[i].element_size() for i in item.inputs) // len(layers)
        work = math.prod(item.shape) if len(item.shape) == 2 else 0
        costs: dict[str, Any] = {"client_work": work, "local_work": work, "client_bytes": size}
        return [
            LayerReport(name=name, shape=item.shape, outsourced=False, reason=item.reason, **costs)
            for name in layers
        ]
