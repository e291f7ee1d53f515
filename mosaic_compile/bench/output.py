"""The benchmark's table and plot."""

from collections.abc import Sequence
from pathlib import Path

from mosaic_compile.bench.layers import Cell
from mosaic_compile.bench.machine import Machine
from mosaic_compile.report.table import text_table
from mosaic_compile.report.units import in_units

_RATIOS = {"BF16": "bf16", "Total": "total", "Client": "client", "Worker": "worker", "Paper": "paper_total"}


def shares(cell: Cell, machine: Machine) -> dict[str, float]:
    """The part of each limit that the worker reaches. It reads each byte once, and uses it once a token."""
    rate = cell.worker_bytes / cell.worker
    return {
        "bandwidth_share": rate / machine.bytes_per_second,
        "int8_share": rate * cell.tokens / machine.int8_products_per_second,
    }


def table(cells: Sequence[Cell], machine: Machine) -> str:
    headings = (
        "Size",
        "Tokens",
        "FP32 ms",
        *_RATIOS,
        "Paper client",
        "Ten products",
        "Bandwidth",
        "Int8 peak",
    )
    rows = [
        (
            str(cell.size),
            str(cell.tokens),
            f"{cell.fp32 * 1e3:.2f}",
            *(f"{getattr(cell, name) / cell.fp32:.2f}×" for name in (*_RATIOS.values(), "paper_client")),
            "too slow" if cell.ten_products is None else f"{cell.ten_products / cell.limb_product:.1f}×",
            *(f"{share:.0%}" for share in shares(cell, machine).values()),
        )
        for cell in cells
    ]
    longest = {cell.size: cell for cell in sorted(cells, key=lambda cell: cell.tokens)}
    limits = in_units(machine.bytes_per_second, "B/s"), in_units(machine.int8_products_per_second)
    return "\n".join(
        [
            f"{machine.name}, {machine.threads} threads, {machine.kernels} kernels, torch {machine.torch}.",
            f"Measured limits: {limits[0]}, and {limits[1]} int8 products/s.\n",
            text_table(headings, rows),
            "\nRatios are times against FP32. Paper is preset='paper'.",
            "Ten products is the time of ten torch._int_mm calls against one limb product.",
            "The last two columns are the shares of the limits that the worker reaches.\n",
            *(
                f"Size {size}: relative error {cell.error:.3%}; masking took {cell.weight_masking:.2f} s, "
                f"or {cell.weight_masking / cell.fp32:.1f} FP32 calls of {cell.tokens} tokens."
                for size, cell in longest.items()
            ),
        ]
    )


def plot(cells: Sequence[Cell], machine: Machine, path: Path) -> None:
    from matplotlib.figure import Figure

    sizes = sorted({cell.size for cell in cells})
    figure = Figure(figsize=(1.5 + 4 * len(sizes), 4), layout="constrained")
    panels = figure.subplots(1, len(sizes), sharey=True, squeeze=False)[0]
    for axes, size in zip(panels, sizes, strict=True):
        column = [cell for cell in cells if cell.size == size]
        tokens = [cell.tokens for cell in column]
        axes.axhline(1, color="black", linewidth=0.8, label="FP32")
        for label, name in _RATIOS.items():
            axes.loglog(tokens, [getattr(cell, name) / cell.fp32 for cell in column], marker="o", label=label)
        axes.set(title=f"{size} × {size}", xlabel="Tokens")
        axes.set_xticks(tokens, map(str, tokens))
        axes.set_xticks([], minor=True)
        axes.yaxis.set_major_formatter("{x:g}×")
        axes.grid(which="both", alpha=0.2)
    panels[0].set_ylabel("Time against FP32")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.suptitle(f"{machine.name}, {machine.threads} threads, {machine.kernels} kernels")
    figure.savefig(path, dpi=120)
