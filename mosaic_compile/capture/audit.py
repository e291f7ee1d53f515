"""Tells the user what stays local: the layers that a plan leaves out, and those that no graph contains."""

import collections
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from mosaic_compile.errors import MosaicWarning
from mosaic_compile.passes import reasons
from mosaic_compile.passes.find_linears import Local
from mosaic_compile.passes.pipeline import Names, Plan
from mosaic_compile.passes.select_layers import reason_by_name
from mosaic_compile.passes.settings import Settings
from mosaic_compile.runtime.coverage import UNSEEN, Coverage, is_quantised, layer_name


def local_names(item: Local, names: Names, arguments: Sequence[Any]) -> list[str]:
    """The layers that a local product stands for."""
    matrices = [i for i in item.inputs if i in names and arguments[i].dim() > 1]
    return list(dict.fromkeys(layer_name(names[i][0]) for i in matrices)) or [item.node]


def report_plan(coverage: Coverage, plan: Plan, names: Names, arguments: Sequence[Any]) -> None:
    for position in names:
        coverage.saw(arguments[position])
    layers = [item for item in plan.local if item.reason != reasons.ACTIVATIONS]
    _record(coverage, {name: item.reason for item in layers for name in local_names(item, names, arguments)})


def unseen_layers(coverage: Coverage, model: nn.Module, settings: Settings) -> dict[str, str]:
    """Each layer that no graph has used, with the best reason that can be given."""
    return {
        name: reason_by_name([name], settings) or (reasons.QUANTISED if is_quantised(module) else UNSEEN)
        for name, module in coverage.unseen(model).items()
    }


def report_unseen(coverage: Coverage, model: nn.Module, settings: Settings, advice: str) -> None:
    unseen = unseen_layers(coverage, model, settings)
    _record(coverage, {name: reason for name, reason in unseen.items() if reason != UNSEEN})
    if unexplained := [name for name, reason in unseen.items() if reason == UNSEEN]:
        warn(f"Not in any compiled graph, so unused or run locally: {name_a_few(unexplained)}. {advice}")


def _record(coverage: Coverage, layers: Mapping[str, str]) -> None:
    surprises: dict[str, list[str]] = collections.defaultdict(list)
    for name, reason in layers.items():
        if coverage.keep_local(name, reason) and reason not in reasons.EXPECTED:
            surprises[reason].append(name)
    for reason, names in surprises.items():
        warn(f"Staying on the trusted side ({reason}): {name_a_few(names)}.")


def name_a_few(names: list[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def warn(message: str) -> None:
    warnings.warn(message, MosaicWarning, stacklevel=2)
