"""The clients that the backend makes when it is given none: one for each distinct set of options."""

import dataclasses
from typing import Any

from mosaic_compile.runtime.client import Client
from mosaic_compile.runtime.stats import Stats

_clients: dict[str, tuple[dict[str, Any], Client]] = {}


def client_for(options: dict[str, Any]) -> Client:
    """Graphs compiled with equal options share a client, so that no weight is uploaded twice."""
    key = repr(sorted((name, _identity(value)) for name, value in options.items()))
    if key not in _clients:
        _clients.setdefault(key, (dict(options), Client(**options)))
    return _clients[key][1]


def _identity(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_identity(item) for item in value]
    return value if isinstance(value, str | int | float | None) else (repr(value), id(value))


def stats() -> Stats:
    """`Client.stats` for the default client, added to those of clients made from options."""
    parts = [client.stats() for _, client in _clients.copy().values()] or [client_for({}).stats()]
    counts = [field.name for field in dataclasses.fields(Stats) if field.type in (int, float)]
    return Stats(
        **{name: sum(getattr(part, name) for part in parts) for name in counts},
        local_layers={name: reason for part in parts for name, reason in part.local_layers.items()},
        security="\n".join(dict.fromkeys(part.security for part in parts)),
    )


def refresh() -> None:
    """`Client.refresh` for the default client, and for clients made from options."""
    for _, client in _clients.copy().values():
        client.refresh()
