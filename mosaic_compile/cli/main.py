"""The entry point. Each command is a module with `configure(parser)` and `run(arguments)`."""

import argparse
import importlib
import importlib.metadata
import sys
import warnings
from collections.abc import Sequence

from mosaic_compile.errors import MosaicError, MosaicWarning

# Only the chosen command is imported, so that `serve` loads nothing that handles a secret.
_COMMANDS = {
    "generate": "generate text, with the linear layers on untrusted workers",
    "explain": "show what would be outsourced, what would not and why, and at what cost",
    "eval": "measure what the protocol does to a language model's accuracy",
    "export": "write a model as a trusted and an untrusted folder",
    "serve": "run an untrusted worker",
    "bench": "time the protocol against plain inference",
}


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="mosaic-compile", description="Private inference on untrusted accelerators."
    )
    parser.add_argument("--version", action="version", version=importlib.metadata.version("mosaic-compile"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    try:
        for name, summary in _COMMANDS.items():
            command = commands.add_parser(
                name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
            )
            if words[:1] == [name]:
                module = importlib.import_module(f"mosaic_compile.cli.{name}")
                module.configure(command)
        arguments = parser.parse_args(words)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            module.run(arguments)
    except (MosaicError, OSError) as error:
        print(f"mosaic-compile: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _show_warning(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
    kind = "warning" if issubclass(category, MosaicWarning) else category.__name__
    print(f"mosaic-compile: {kind}: {message}", file=sys.stderr)
