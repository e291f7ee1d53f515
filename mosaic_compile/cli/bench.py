"""`mosaic-compile bench`."""

import argparse
import dataclasses
import json
from pathlib import Path

import torch

from mosaic_compile._extras import require
from mosaic_compile.bench import output
from mosaic_compile.bench.layers import measure_layer
from mosaic_compile.bench.machine import measure_machine
from mosaic_compile.cli.shared import positive
from mosaic_compile.errors import UsageError
from mosaic_compile.protocol.parameters import require_number
from mosaic_compile.runtime.progress import progress
from mosaic_compile.runtime.worker import LocalWorker

_LARGEST = 32768


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sizes", type=positive, nargs="+", default=[4096, 8192], metavar="N", help="(default: 4096 8192)"
    )
    parser.add_argument(
        "--tokens",
        type=positive,
        nargs="+",
        default=[1, 4, 16, 64, 512],
        metavar="N",
        help="(default: 1 4 16 64 512)",
    )
    parser.add_argument("--device", help="of both sides (default: cuda where there is one, else cpu)")
    parser.add_argument("--threads", type=positive, metavar="N", help="(default: PyTorch's)")
    parser.add_argument("--seconds", type=float, default=3.0, help="to spend on each figure (default: 3)")
    parser.add_argument(
        "--output", type=Path, default=Path("bench-results"), metavar="DIR", help="(default: bench-results)"
    )


def run(arguments: argparse.Namespace) -> None:
    require_number("--seconds", arguments.seconds, 0.001, 3600, whole=False)
    if max(*arguments.sizes, *arguments.tokens) > _LARGEST:
        raise UsageError(f"--sizes and --tokens go up to {_LARGEST}.")
    device = LocalWorker(arguments.device or ("cuda" if torch.cuda.is_available() else "cpu")).device
    require("matplotlib", "plot")
    arguments.output.mkdir(parents=True, exist_ok=True)
    if arguments.threads:
        torch.set_num_threads(arguments.threads)
    sizes, tokens = sorted(set(arguments.sizes)), sorted(set(arguments.tokens))
    machine, cells = measure_machine(device), []
    with progress("Timing", len(sizes) * len(tokens)) as advance, torch.no_grad():
        for size in sizes:
            for cell in measure_layer(size, tokens, device, arguments.seconds):
                cells.append(cell)
                advance(1)
            machine = measure_machine(device, machine)
    print(output.table(cells, machine))
    rows = [dataclasses.asdict(cell) | output.shares(cell, machine) for cell in cells]
    (arguments.output / "bench.json").write_text(
        json.dumps({"machine": vars(machine), "cells": rows}, indent=2)
    )
    output.plot(cells, machine, arguments.output / "bench.png")
    print(f"\nWrote bench.json and bench.png to {arguments.output}.")
