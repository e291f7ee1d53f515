"""What `evaluate` returns. docs/accuracy.md defines each figure. Errors and changes are fractions."""

import dataclasses
import json
import math
from typing import Any, Literal

Kind = Literal["unmodified", "real protocol", "simulated", "baseline"]


@dataclasses.dataclass(frozen=True)
class Variant:
    """A way to run the model. The fields after `kind` are None unless it uses the protocol."""

    name: str
    kind: Kind
    preset: str | None = None
    sigma: float | None = None
    rotation: bool | None = None
    insecure: bool | None = None
    security: str | None = None


@dataclasses.dataclass(frozen=True)
class Score:
    perplexity: float
    perplexity_change: float
    standard_error: float
    """Of `perplexity_change`, if tokens were independent."""
    kl: float
    """KL(unmodified ‖ variant), in nats a token."""
    top1: float


@dataclasses.dataclass(frozen=True)
class Row(Score):
    variant: Variant


@dataclasses.dataclass(frozen=True)
class LayerError:
    name: str
    measured: float
    predicted: float


@dataclasses.dataclass(frozen=True)
class LayerErrors:
    variant: Variant
    mean: LayerError
    median: LayerError
    """Of an even number of layers, the worse of the middle two."""
    worst: LayerError
    layers: list[LayerError]

    @classmethod
    def of(cls, variant: Variant, layers: list[LayerError]) -> "LayerErrors":
        count, ranked = len(layers), sorted(layers, key=lambda e: (math.isnan(e.measured), e.measured))
        measured, predicted = sum(e.measured for e in layers), sum(e.predicted for e in layers)
        mean = LayerError(f"all {count} layers", measured / count, predicted / count)
        return cls(variant, mean, ranked[count // 2], ranked[-1], layers)


@dataclasses.dataclass(frozen=True)
class Band:
    """One value for each block: the mean, the least and the greatest of the runs."""

    mean: list[float]
    low: list[float]
    high: list[float]


@dataclasses.dataclass(frozen=True)
class Drift:
    """How far the residual stream is from that of the unmodified model."""

    variant: Variant
    runs: int
    cosine: Band
    error: Band


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """Print it for the tables. It holds figures and names, but none of the text."""

    model: str
    dtype: str
    text: str
    tokens: int
    whole_text: bool
    window: int
    stride: int
    results: list[Row]
    """The unmodified model, then the chosen settings, the presets and the baselines."""
    layers: list[LayerErrors]
    depth: list[Drift]
    sweep: list[Row]
    sweep_tokens: int
    local_layers: dict[str, str]
    notes: list[str]
    versions: dict[str, str]

    def to_json(self) -> str:
        """Every field. A figure that is not finite becomes null."""
        return (
            json.dumps({"format": 1, **_finite(dataclasses.asdict(self))}, indent=1, allow_nan=False) + "\n"
        )

    def to_html(self) -> str:
        """One page, with its plots, that loads nothing."""
        from mosaic_compile.eval.page import page

        return page(self)

    def __repr__(self) -> str:
        from mosaic_compile.eval.tables import plain_text

        return plain_text(self)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
