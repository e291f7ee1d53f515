"""Progress bars, shown only on a terminal."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator


class _Showing(threading.local):
    bar = False


_showing = _Showing()


@contextlib.contextmanager
def progress(description: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances the bar. Inside another bar, nothing more is shown."""
    if _showing.bar or not (sys.stderr and sys.stderr.isatty()):
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    _showing.bar = True
    try:
        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(escape(description), total=total)
            yield lambda amount: bar.advance(task, amount)
    finally:
        _showing.bar = False
