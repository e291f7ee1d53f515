"""Reads the one dictionary of options into a client and the settings of the passes."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch

from mosaic_compile._extras import require
from mosaic_compile.capture.implicit import client_for
from mosaic_compile.errors import UsageError
from mosaic_compile.passes.settings import Settings
from mosaic_compile.runtime.client import Client

CLIENT_OPTIONS = tuple(inspect.signature(Client).parameters)
GRAPH_OPTIONS = tuple(field.name for field in dataclasses.fields(Settings))


def read_options(
    options: Mapping[str, Any], make_client: Callable[[dict[str, Any]], Client] = client_for
) -> tuple[Client, Settings]:
    known = ("client", *CLIENT_OPTIONS, *GRAPH_OPTIONS)
    if unknown := [repr(name) for name in options if name not in known]:
        raise UsageError(f"Unknown option {', '.join(unknown)}. The options are: {', '.join(known)}.")
    settings = Settings(**{name: options[name] for name in GRAPH_OPTIONS if name in options})
    _require_backend(settings.trusted_backend)
    client, for_client = (
        options.get("client"),
        {name: options[name] for name in CLIENT_OPTIONS if name in options},
    )
    if client is None:
        return make_client(for_client), settings
    if not isinstance(client, Client):
        raise UsageError(f"client must be a mosaic_compile.Client, not {type(client).__name__}.")
    if for_client:
        raise UsageError(f"A client is given, so pass {', '.join(for_client)} to Client(...) instead.")
    return client, settings


def _require_backend(backend: Any) -> None:
    if backend is None or callable(backend):
        return
    if backend == "tensorrt":
        require("torch_tensorrt", "tensorrt")  # Importing it registers the backend.
    if backend == "mosaic" or backend not in torch.compiler.list_backends(exclude_tags=()):
        others = ", ".join(name for name in torch.compiler.list_backends() if name != "mosaic")
        raise UsageError(
            f"trusted_backend cannot be {backend!r}. Give a callable, or one of: eager, {others}."
        )
