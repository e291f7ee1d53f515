"""The report's plots, as SVG. They use no pyplot, and so leave the caller's figures and backend alone."""

import io
import itertools
import math
from collections.abc import Iterable
from typing import Any

from mosaic_compile._extras import require
from mosaic_compile.eval.report import Report, Variant
from mosaic_compile.eval.tables import label

# From the palette of Okabe and Ito, which colour-blind readers can tell apart.
_COLOURS = {
    "default": "#0072B2",
    "paper": "#D55E00",
    "BF16": "#009E73",
    "LLM.int8()": "#CC79A7",
    "NF4": "#666666",
}
_CUSTOM = "#E69F00"


def plots(report: Report) -> dict[str, bytes]:
    """A plot for each section of the report."""
    figure_class, drawn = require("matplotlib.figure", "eval").Figure, {}
    for name, draw in {"results": _results, "layers": _layers, "depth": _depth, "sweep": _sweep}.items():
        if getattr(report, name):
            figure, out = figure_class(figsize=(9.5, 4.2), layout="constrained"), io.BytesIO()
            draw(report, figure)
            for axes in figure.axes:
                axes.spines[["top", "right"]].set_visible(False)
                axes.grid(color="#e6e6e6")
                axes.set_axisbelow(True)
            figure.savefig(out, format="svg", metadata={"Date": None})
            drawn[name] = out.getvalue()
    return drawn


def _colour(variant: Variant) -> str:
    if variant.preset and (variant.sigma != 0.5 or not variant.rotation):
        return _CUSTOM
    return _COLOURS[variant.preset or variant.name]


def _positive(values: Iterable[float], scale: float = 1) -> list[float]:
    """What a logarithmic axis cannot show becomes a gap."""
    return [scale * value if 0 < value < math.inf else math.nan for value in values]


def _log_axis(axis: Any, title: str, percent: bool = False) -> None:
    ticker = require("matplotlib.ticker", "eval")
    axis.set_label_text(title)
    low, high = axis.get_data_interval()
    if not 0 < low <= high < math.inf:
        return
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    if percent:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axis.set_major_formatter("{x:g}%")
        axis.set_minor_formatter("{x:g}%" if high < 2.5 * low else "")


def _whole_ticks(axes: Any, title: str) -> None:
    axes.set_xlabel(title)
    axes.xaxis.get_major_locator().set_params(integer=True)


def _legend(figure: Any) -> None:
    handles, names = figure.axes[0].get_legend_handles_labels()
    columns = 3 if len(names) > 4 and max(map(len, names)) < 40 else 2
    figure.legend(handles, names, loc="outside lower center", ncols=columns, frameon=False)


def _results(report: Report, figure: Any) -> None:
    rows, axes = report.results[1:], figure.subplots()
    figure.set_figheight(0.9 + 0.33 * len(rows))
    for place, (row, kl) in enumerate(zip(rows, _positive(row.kl for row in rows), strict=True)):
        axes.plot(kl, place, "o", color=_colour(row.variant), markersize=9)
        axes.annotate(f"{row.kl:.2e}", (kl, place), (9, 0), textcoords="offset points", va="center")
    axes.set_yticks(range(len(rows)), [label(row.variant) for row in rows])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.margins(x=0.15)
    _log_axis(axes.xaxis, "KL divergence, nats a token (lower is better)")


def _layers(report: Report, figure: Any) -> None:
    axes = figure.subplots()
    for errors in report.layers:
        places, colour, name = (
            range(1, len(errors.layers) + 1),
            _colour(errors.variant),
            label(errors.variant),
        )
        measured = _positive((layer.measured for layer in errors.layers), 100)
        predicted = _positive((layer.predicted for layer in errors.layers), 100)
        axes.plot(places, measured, "o", color=colour, markersize=4, label=f"{name}: measured")
        axes.plot(places, predicted, color=colour, alpha=0.5, linewidth=1, label=f"{name}: predicted")
    _whole_ticks(axes, "Layer, in the order in which they run")
    _log_axis(axes.yaxis, "Relative error", percent=True)
    _legend(figure)


def _depth(report: Report, figure: Any) -> None:
    left, right = figure.subplots(1, 2)
    figure.set_figheight(5.5)
    for drift in report.depth:
        blocks, colour = range(1, len(drift.error.mean) + 1), _colour(drift.variant)
        style = {"real protocol": "x", "simulated": ".-", "baseline": ".--"}[drift.variant.kind]
        errors = [_positive(values, 100) for values in vars(drift.error).values()]
        distances = [_positive(1 - value for value in values) for values in vars(drift.cosine).values()]
        for axes, (mean, low, high) in ((left, distances), (right, errors)):
            axes.plot(
                blocks, mean, style, color=colour, linewidth=1, markersize=5, label=label(drift.variant)
            )
            axes.fill_between(blocks, low, high, color=colour, alpha=0.3, linewidth=0)
    for axes in (left, right):
        _whole_ticks(axes, "After block")
    _log_axis(left.yaxis, "1 − cosine similarity")
    _log_axis(right.yaxis, "Relative error", percent=True)
    _legend(figure)


def _sweep(report: Report, figure: Any) -> None:
    axes, simulated = figure.subplots(), [row for row in report.sweep if row.variant.kind == "simulated"]
    for (preset, rotation), group in itertools.groupby(
        simulated, lambda r: (r.variant.preset, r.variant.rotation)
    ):
        rows, colour = list(group), _COLOURS[str(preset)]
        sigmas, values = [row.variant.sigma for row in rows], _positive(row.kl for row in rows)
        name = f"{preset}{'' if rotation else ', no rotation'} (simulated)"
        axes.plot(sigmas, values, "-" if rotation else ":", color=colour, label=name)
        for row, sigma, value in zip(rows, sigmas, values, strict=True):
            axes.plot(sigma, value, "o", color=colour, mfc="white" if row.variant.insecure else colour)
        axes.set_xticks(sigmas)
    for row in report.sweep:
        if row.variant.kind == "baseline":
            level = _positive([row.kl] * 2)
            axes.plot(
                [sigmas[0], sigmas[-1]], level, "--", color=_colour(row.variant), label=label(row.variant)
            )
    axes.plot([], [], "o", color="black", mfc="white", label="INSECURE settings")
    axes.set_xlabel("Noise σ")
    _log_axis(axes.yaxis, "KL divergence, nats a token")
    _legend(figure)
