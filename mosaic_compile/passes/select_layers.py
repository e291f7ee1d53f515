"""The rules that depend on a layer's name or on its cost."""

import re
from collections.abc import Sequence

from mosaic_compile.passes import reasons
from mosaic_compile.passes.settings import Settings, matches
from mosaic_compile.protocol.parameters import Parameters

# After a graph break, an expert looks like any other layer, and only its name gives it away.
_EXPERTS = re.compile(r"(^|\.)(routed_|local_)?experts(\.|$)")


def reason_by_name(names: Sequence[str], settings: Settings) -> str | None:
    """Why the layer whose tensors have these names stays local, if it does."""
    if matches(settings.exclude, names):
        return reasons.EXCLUDED
    if any(_EXPERTS.search(name) for name in names):
        return reasons.ROUTED
    if settings.include is not None and not matches(settings.include, names):
        return reasons.NOT_INCLUDED
    return None


def client_work(parameters: Parameters, rows: int, columns: int) -> int:
    """The ring multiplications a token in N·R, J·R and L·Q. The local product takes rows·columns."""
    return (
        parameters.activation_mask.multiplications * (rows + columns)
        + parameters.weight_mask.multiplications * rows
    )
