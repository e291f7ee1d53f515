"""`mosaic-compile eval`."""

import argparse
import os
import sys
from pathlib import Path

from rich.console import Console

from mosaic_compile._extras import require
from mosaic_compile.cli import shared
from mosaic_compile.errors import UsageError
from mosaic_compile.eval import tables
from mosaic_compile.eval.evaluate import evaluate
from mosaic_compile.eval.text import read_text

_COUNTS = {
    "tokens": "how many to use, from the start of the text (default: 4096)",
    "window": "the tokens read at once (default: 1024, or the model's positions)",
    "stride": "how far the window moves (default: three quarters of it)",
    "runs": "behind each band of the residual stream (default: 3)",
    "sweep_windows": "how many windows the sweep uses (default: 1)",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a Hugging Face causal model, by name or folder")
    parser.add_argument("--text", required=True, type=Path, metavar="FILE", help="plain text to predict")
    parser.add_argument("--encoding", help="of the file, such as cp1252 (Unicode is detected)")
    parser.add_argument("--dtype", choices=shared.DTYPES, help="(default: that of the checkpoint)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write every figure here")
    parser.add_argument("--html", type=Path, metavar="FILE", help="also write a page with plots here")
    group = parser.add_argument_group("measurements")
    for name, summary in _COUNTS.items():
        group.add_argument(f"--{name.replace('_', '-')}", type=shared.positive, metavar="N", help=summary)
    group.add_argument("--simulate", action="store_true", help="simulate every row, and contact no worker")
    group.add_argument("--no-sweep", action="store_true", help="skip the 20 settings of the sweep")
    group.add_argument("--no-baselines", action="store_true", help="skip BF16, LLM.int8() and NF4")
    shared.add_worker_flags(parser)
    shared.add_graph_flags(parser)
    shared.add_protocol_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    _check_outputs(arguments)
    if arguments.text.is_file() or not arguments.text.exists():  # A pipe can be read only once.
        read_text(arguments.text, arguments.encoding)  # A bad file is refused before the model loads.
    dtype = shared.DTYPES.get(arguments.dtype, "auto")
    report = evaluate(
        shared.load_pretrained("AutoModelForCausalLM", arguments.model, dtype=dtype),
        shared.load_pretrained("AutoTokenizer", arguments.model),
        arguments.text,
        encoding=arguments.encoding,
        simulate=arguments.simulate,
        sweep=not arguments.no_sweep,
        baselines=not arguments.no_baselines,
        **{name: value for name in _COUNTS if (value := getattr(arguments, name))},
        **shared.given_options(arguments),
    )
    try:  # Neither a closed pipe nor a full disk should lose the other forms of a long run.
        if arguments.json:
            arguments.json.write_text(report.to_json(), "utf-8")
        if arguments.html:
            arguments.html.write_text(report.to_html(), "utf-8")
    finally:
        if sys.stdout.isatty() and sys.stdout.encoding == "utf-8":
            tables.show(report, Console())
        else:
            print(_encodable(str(report), sys.stdout.encoding or "utf-8"))


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Whatever would stop the report from being written is found before the work starts."""
    if arguments.html:
        require("matplotlib", "eval")
    taken = {"--text": arguments.text}
    for flag, path in {"--json": arguments.json, "--html": arguments.html}.items():
        if path is None:
            continue
        for other, used in taken.items():
            if path.resolve() == used.resolve() or (path.exists() and used.exists() and path.samefile(used)):
                raise UsageError(f"{flag} would overwrite {path}, the file of {other}. Give another name.")
        writable = os.access(path if path.exists() else path.parent, os.W_OK)
        if path.is_dir() or not path.parent.is_dir() or not writable:
            raise UsageError(f"Cannot write {path}. Give {flag} a file in a writable folder that exists.")
        taken[flag] = path


def _encodable(text: str, encoding: str) -> str:
    """Windows redirects output in a code page, which lacks the tables' symbols."""
    for symbol, plain in {"─": "-", "−": "-", "σ": "sigma", "±": "+-"}.items():
        if not symbol.encode(encoding, "ignore"):
            text = text.replace(symbol, plain)
    return text.encode(encoding, "replace").decode(encoding)
