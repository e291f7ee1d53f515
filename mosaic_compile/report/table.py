"""Plain-text tables."""

import io
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from mosaic_compile.report.units import in_bytes, in_units

if TYPE_CHECKING:
    from mosaic_compile.report.explanation import Explanation

_HEADINGS = (
    "Layer",
    "Shape",
    "Client work",
    "Local work",
    "Client memory",
    "Worker memory",
    "Bytes a token",
    "Runs",
)


def text_table(headings: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = ()) -> str:
    """No cell is cut, wrapped or read as markup. Columns are aligned right, but for those in `left`."""
    table, out = (
        Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)),
        io.StringIO(),
    )
    for index, heading in enumerate(headings):
        table.add_column(Text(heading), justify="left" if index in left else "right")
    for row in rows:
        table.add_row(*map(Text, row))
    Console(file=out, width=10_000, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in out.getvalue().splitlines())


def labelled(lines: dict[str, str]) -> str:
    width = max(map(len, lines)) + 2
    return "\n".join(
        label.ljust(width) + text.replace("\n", "\n" + " " * width) for label, text in lines.items()
    )


def render(report: "Explanation") -> str:
    rows = [
        (
            layer.name + (f" ×{layer.calls}" if layer.calls > 1 else ""),
            "×".join(map(str, layer.shape)),
            *(in_units(work) if work else "" for work in (layer.client_work, layer.local_work)),
            *(
                in_bytes(size) if size else ""
                for size in (layer.client_bytes, layer.worker_bytes, layer.bytes_per_token)
            ),
            "on a worker" if layer.outsourced else f"locally: {layer.reason}",
        )
        for layer in report.layers
    ]
    outsourced = sum(layer.outsourced and layer.local_work > 0 for layer in report.layers)
    work = report.client_work / max(1, report.local_work)
    secrets, masks = in_bytes(report.client_bytes), in_bytes(report.mask_bytes)
    link = f"{report.round_trip_ms:g} ms a round trip and {report.bandwidth_gbps:g} Gbit/s"
    totals = {
        "Outsourced": f"{outsourced} layers, {report.parameters_outsourced:,} parameters",
        "Client work": f"{work:.2f} ring multiplications for each one saved",
        "Client memory": f"{secrets} of secrets, and up to {masks} of masks",
        "Worker memory": f"{in_bytes(report.worker_bytes)}, uploaded once",
        "This call": f"{report.round_trips} round trips, {in_bytes(report.bytes_sent)} sent, "
        f"{in_bytes(report.bytes_received)} received",
        "Latency": f"{report.predicted_seconds * 1e3:,.1f} ms on the network, at {link}; "
        "computing comes on top",
    }
    if plain := report.unpadded:
        traffic = report.bytes_sent + report.bytes_received, plain["bytes_sent"] + plain["bytes_received"]
        totals["Padding"] = (
            f"{report.round_trips - plain['round_trips']} more round trips, "
            f"{traffic[0] / max(1, traffic[1]):.2f}× the traffic, "
            f"{report.client_work / max(1, plain['client_work']):.2f}× the client's work, "
            f"{report.worker_bytes / max(1, plain['worker_bytes']):.2f}× the worker's memory"
        )
    return f"{text_table(_HEADINGS, rows, left=(0, 7))}\n\n{labelled(totals | {'Security': report.security})}"
