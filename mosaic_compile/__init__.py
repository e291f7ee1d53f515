"""Run a private PyTorch model on untrusted accelerators: `torch.compile(model, backend="mosaic")`.

The names in `__all__` are the whole public API. They load on first use, so that a worker process never
imports code that handles a secret.
"""

import importlib as _importlib
import typing as _typing

# Importing a subpackage binds its name here, once. That name belongs to the function `export`.
_importlib.import_module("mosaic_compile.export")
del globals()["export"]

if _typing.TYPE_CHECKING:
    from mosaic_compile.capture.implicit import refresh, stats
    from mosaic_compile.capture.wrap import compile
    from mosaic_compile.errors import (
        IntegrityError,
        MosaicError,
        MosaicWarning,
        UnknownHandleError,
        WorkerError,
    )
    from mosaic_compile.eval.evaluate import evaluate
    from mosaic_compile.export.load import load
    from mosaic_compile.export.save import export
    from mosaic_compile.report.explain import explain
    from mosaic_compile.runtime.client import Client
    from mosaic_compile.runtime.stats import Stats
    from mosaic_compile.runtime.transport.remote import RemoteWorker
    from mosaic_compile.runtime.worker import LocalWorker, Worker

_HOMES = {
    "Client": "runtime.client",
    "IntegrityError": "errors",
    "LocalWorker": "runtime.worker",
    "MosaicError": "errors",
    "MosaicWarning": "errors",
    "RemoteWorker": "runtime.transport.remote",
    "Stats": "runtime.stats",
    "UnknownHandleError": "errors",
    "Worker": "runtime.worker",
    "WorkerError": "errors",
    "compile": "capture.wrap",
    "evaluate": "eval.evaluate",
    "explain": "report.explain",
    "export": "export.save",
    "load": "export.load",
    "refresh": "capture.implicit",
    "stats": "capture.implicit",
}
__all__ = [
    "Client",
    "IntegrityError",
    "LocalWorker",
    "MosaicError",
    "MosaicWarning",
    "RemoteWorker",
    "Stats",
    "UnknownHandleError",
    "Worker",
    "WorkerError",
    "compile",
    "evaluate",
    "explain",
    "export",
    "load",
    "refresh",
    "stats",
]


def __getattr__(name: str) -> _typing.Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(_importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
