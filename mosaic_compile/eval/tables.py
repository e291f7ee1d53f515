"""A report as titled tables of strings, which the terminal and the page both show."""

import dataclasses
import io
import math

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from mosaic_compile.eval.report import Drift, LayerError, Report, Row, Variant


@dataclasses.dataclass(frozen=True)
class Section:
    title: str
    caption: str
    labels: list[str]
    """The headings of the columns of words, which come first."""
    figures: list[str]
    rows: list[list[str]]


def label(variant: Variant) -> str:
    """A variant never appears without saying whether it is simulated, or insecure."""
    return f"{variant.name} ({_run(variant)})"


def percent(value: float) -> str:
    """Three significant digits."""
    if not math.isfinite(value) or not 1e-8 < abs(value) < 100:
        return f"{100 * value:.3g}%"
    return f"{100 * value:.{max(0, 2 - math.floor(math.log10(abs(100 * value))))}f}%"


def summary(report: Report) -> dict[str, str]:
    chosen, amount = report.results[1], "all" if report.whole_text else "the first"
    sliding = f"windows of {report.window:,} with a stride of {report.stride:,}"
    windows = sliding if report.tokens > report.window else "one window"
    caveat = "none in a simulation. When run for real, " if chosen.variant.kind == "simulated" else ""
    local = "\n".join(f"{name}: {reason}" for name, reason in report.local_layers.items())
    return {
        "Model": f"{report.model} ({report.dtype})",
        "Text": f"{amount} {report.tokens:,} tokens of {report.text}, in {windows}",
        "Result": f"{label(chosen.variant)}: perplexity {_change(chosen.perplexity_change)}, "
        f"KL {chosen.kl:.2e}, top-1 agreement {chosen.top1:.2%}",
        "Outsourced": f"{len(report.layers[0].layers)} layers",
        "Kept local": local or "no linear layer",
        "Security": f"{caveat}{chosen.variant.security}",
    }


def sections(report: Report) -> dict[str, Section]:
    first = f"On the first {report.window:,} tokens."
    found = {
        "results": _scores("Against the unmodified model", report.tokens, report.results),
        "layers": Section(
            "Error of each layer on clean inputs",
            f"{first} The relative error of a layer's product, averaged over tokens.",
            ["Settings", "Run", "", "Layer"],
            ["Measured", "Predicted"],
            [
                [errors.variant.name, _run(errors.variant), which, *layer_cells(getattr(errors, which))]
                for errors in report.layers
                for which in ("mean", "median", "worst")
            ],
        ),
        "depth": Section(
            "Residual stream by depth",
            f"{first} The table is for the last block. Ranges and bands span runs with fresh noise.",
            ["Settings", "Run"],
            ["Runs", "1 − cosine", "Error", "Range"],
            [_drift_cells(drift) for drift in report.depth],
        ),
        "sweep": _scores("Sweep of noise, preset and rotation", report.sweep_tokens, report.sweep),
    }
    return {key: section for key, section in found.items() if section.rows}


def notes(report: Report) -> list[str]:
    lines = ["Simulated: the protocol's rounding and noise, with no masks, checks or workers."]
    if any(row.variant.insecure for row in (*report.results, *report.sweep)):
        lines.append("INSECURE: settings that need allow_insecure=True. Do not use them on private data.")
    if not report.depth:
        lines.append("The residual stream was not measured, since the model has no list of blocks.")
    return [*lines, *report.notes]


def layer_cells(layer: LayerError) -> list[str]:
    return [layer.name, percent(layer.measured), percent(layer.predicted)]


def _run(variant: Variant) -> str:
    return variant.kind + (", INSECURE" if variant.insecure else "")


def _change(value: float) -> str:
    return f"{value:+.3%}" if abs(value) < 10 else f"{100 * value:+.2e}%"


def _scores(title: str, tokens: int, rows: list[Row]) -> Section:
    def cells(row: Row) -> list[str]:
        perplexity = f"{row.perplexity:.3f}" if row.perplexity < 1e5 else f"{row.perplexity:.2e}"
        error = _change(row.standard_error).removeprefix("+")
        figures = [_change(row.perplexity_change), error, f"{row.kl:.2e}", f"{row.top1:.2%}"]
        if row.variant.kind == "unmodified":
            figures = [""] * len(figures)
        return [row.variant.name, _run(row.variant), perplexity, *figures]

    return Section(
        title,
        f"On {tokens:,} tokens. ± is the standard error of the change, and KL is in nats a token.",
        ["Settings", "Run"],
        ["Perplexity", "Change", "±", "KL", "Top-1"],
        [cells(row) for row in rows],
    )


def _drift_cells(drift: Drift) -> list[str]:
    error = drift.error
    spread = f"{percent(error.low[-1])} to {percent(error.high[-1])}" if drift.runs > 1 else ""
    figures = [str(drift.runs), f"{1 - drift.cosine.mean[-1]:.2e}", percent(error.mean[-1]), spread]
    return [drift.variant.name, _run(drift.variant), *figures]


def show(report: Report, console: Console) -> None:
    """Names go in as `Text`, so none is read as markup. On a narrow screen words wrap, and figures do not."""
    head = Table.grid(Column(style="bold", no_wrap=True), Column(overflow="fold"), padding=(0, 2))
    for name, value in summary(report).items():
        head.add_row(name, _text(value))
    console.print(head)
    for section in sections(report).values():
        table = Table(
            *(Column(name, overflow="fold") for name in section.labels),
            *(Column(name, justify="right", no_wrap=True) for name in section.figures),
            box=box.SIMPLE_HEAD,
            show_edge=False,
            pad_edge=False,
            collapse_padding=True,
        )
        for row in section.rows:
            table.add_row(*map(_text, row), style="bold" if row[1].startswith("real") else None)
        console.print(Text(f"\n{section.title}", "bold"), Text(section.caption, "dim"), table, sep="\n")
    console.print("", *map(_text, notes(report)), sep="\n")


def _text(value: str) -> Text:
    """A file's name may hold escape sequences, or bytes that are no characters."""
    return Text("".join(c if c.isprintable() or c == "\n" else "?" for c in value))


def plain_text(report: Report) -> str:
    out = io.StringIO()
    show(report, Console(file=out, width=120, color_system=None, force_jupyter=False))
    return "\n".join(line.rstrip() for line in out.getvalue().splitlines())
