"""The `torch.compile` entry point: run the passes on a captured graph, and hand back a callable."""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from torch import nn
from torch.fx import GraphModule

from mosaic_compile.capture import audit
from mosaic_compile.capture.limits import stay_below_recompile_limit
from mosaic_compile.capture.names import matrix_names, running, running_model, tensor_names, weight_inputs
from mosaic_compile.capture.options import read_options
from mosaic_compile.errors import MosaicError, UsageError
from mosaic_compile.passes import ops, pipeline
from mosaic_compile.passes.settings import Settings
from mosaic_compile.runtime.client import Client
from mosaic_compile.runtime.coverage import linear_weights


def mosaic(
    module: GraphModule,
    inputs: Sequence[Any],
    *,
    options: dict[str, Any] | None = None,
    mode: str | None = None,
) -> Callable[..., Any]:
    """The backend that `torch.compile(model, backend="mosaic", options=...)` finds."""
    try:
        if mode is not None:
            raise UsageError(f"The mosaic backend has no mode {mode!r}. See the option trusted_backend.")
        return Backend(*read_options(options or {}))(module, inputs)
    except MosaicError as error:
        return _failing(error)


def _failing(error: MosaicError) -> Callable[..., NoReturn]:
    """Dynamo would bury an error raised now in one of its own, or even suppress it and run eagerly."""
    stay_below_recompile_limit(warn=False)
    kind, message = type(error), str(error)

    def fail(*_: Any) -> NoReturn:
        raise kind(message)

    return fail


@dataclasses.dataclass(frozen=True)
class Backend:
    client: Client
    settings: Settings

    def __call__(self, module: GraphModule, inputs: Sequence[Any]) -> Callable[..., Any]:
        stay_below_recompile_limit(warn=running.model is None)
        return _CompiledGraph(self.client, self.settings, CapturedGraph(module, inputs))


class CapturedGraph:
    """A graph from Dynamo. Its weights are inputs, and may belong to another module in each call."""

    def __init__(self, module: GraphModule, inputs: Sequence[Any]) -> None:
        self.weights = weight_inputs(module, inputs)
        self.after_break = getattr(getattr(module, "compile_subgraph_reason", None), "graph_break", False)
        self.analysis = pipeline.analyse(module, self.weights)

    def names(self, arguments: Sequence[Any], model: nn.Module | None) -> dict[int, list[str]]:
        known = {} if model is None else tensor_names(model)
        return {
            position: known.get(id(arguments[position]), [name]) for position, name in self.weights.items()
        }


@dataclasses.dataclass
class _Binding:
    plan: pipeline.Plan
    run: Callable[..., Any]
    model_size: int
    references: list[weakref.ref[Any]]


class _CompiledGraph:
    def __init__(self, client: Client, settings: Settings, graph: CapturedGraph) -> None:
        self._client, self._settings, self._graph = client, settings, graph
        self._bindings: dict[tuple[int, ...], _Binding] = {}
        self._variants: dict[tuple[str, ...], GraphModule] = {}

    def __call__(self, *arguments: Any) -> Any:
        key = tuple([id(arguments[position]) for position in self._graph.weights])
        binding = self._bindings.get(key) or self._bind(key, arguments)
        groups = [[weight.source(arguments) for weight in group.weights] for group in binding.plan.groups]
        with ops.bound(self._client._cache.bind(groups, binding.model_size)):
            return binding.run(*arguments)

    def _bind(self, key: tuple[int, ...], arguments: Sequence[Any]) -> _Binding:
        graph, settings, parameters = self._graph, self._settings, self._client._parameters
        model = running_model()
        names = graph.names(arguments, model)
        if running.model is None and names and (settings.include or settings.exclude):
            own = [name for aliases in names.values() for name in aliases]
            settings.require_matches(own if model is None else matrix_names(model))
        plan = pipeline.plan(graph.analysis, names, settings, parameters)
        if any(weight.device.type == "meta" for group in plan.groups for weight in group.weights):
            raise UsageError(
                "The model is on the meta device, and has no weights to mask. Load them, or use mc.explain."
            )
        variant = tuple(item.node for item in plan.local)
        if variant not in self._variants:
            rewritten = pipeline.rewritten(graph.analysis, plan, settings, parameters)
            self._variants[variant] = pipeline.lower(rewritten, settings)
        audit.report_plan(self._client._coverage, plan, names, arguments)
        if model is not None and running.model is None and self._client._coverage.watch(model):
            self._warn_of_gaps(model)
        size = 0 if model is None else sum(weight.numel() for weight in linear_weights(model).values())
        forget = functools.partial(_forget, self._bindings, key)
        references = [weakref.ref(arguments[position], forget) for position in graph.weights]
        binding = self._bindings[key] = _Binding(plan, self._variants[variant].forward, size, references)
        return binding

    def _warn_of_gaps(self, model: nn.Module) -> None:
        """Under plain `torch.compile`, the backend never hears of what Dynamo runs eagerly."""
        if self._graph.after_break:
            audit.warn(
                "The model has a graph break, and Dynamo may run some linear layers locally without telling "
                "the backend. mc.compile(model) prevents that; stats().local_layers lists those not seen."
            )
        else:
            advice = "mc.compile(model) also covers submodules that are called directly, such as an encoder."
            audit.report_unseen(self._client._coverage, model, self._settings, advice)


def _forget(bindings: dict[tuple[int, ...], _Binding], key: tuple[int, ...], _: object) -> None:
    bindings.pop(key, None)
