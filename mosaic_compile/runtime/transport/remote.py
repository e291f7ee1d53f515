"""A worker behind a URL."""

import functools
import os
import threading
import weakref
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

from mosaic_compile._extras import require
from mosaic_compile.errors import UsageError
from mosaic_compile.kernels.layout import Layout
from mosaic_compile.runtime.forking import ResetOnFork
from mosaic_compile.runtime.transport.address import parse_url
from mosaic_compile.runtime.transport.credentials import File, checked_token, read_authorities, read_tokens
from mosaic_compile.runtime.transport.endpoint import Endpoint
from mosaic_compile.runtime.worker import Worker

if TYPE_CHECKING:
    from mosaic_compile.runtime.transport.session import Session

_MAX_SECONDS = 86400


class RemoteWorker(Worker, ResetOnFork):
    """A server started with `mosaic-compile serve`. The connection is made before the first weight is masked.

    An argument that is left out comes from the environment variable named with it.

    Args:
        url: `grpcs://HOST:PORT` for TLS, or `grpc://HOST:PORT`.
        token: The bearer token (MOSAIC_TOKEN).
        token_file: A file that holds it (MOSAIC_TOKEN_FILE).
        ca_file: The PEM certificates to trust, in place of the public authorities (MOSAIC_CA_FILE).
        timeout: The seconds that one call may take (MOSAIC_TIMEOUT, else 60).
        retry_seconds: How long to wait for a lost server to come back (MOSAIC_RETRY_SECONDS, else 10).
        allow_clear_token: Send the token without TLS to another machine (MOSAIC_ALLOW_CLEAR_TOKEN=1).

    A pickle holds these arguments except `token`, and starts with nothing uploaded.
    """

    in_process = False

    def __init__(
        self,
        url: str,
        *,
        token: str | None = None,
        token_file: File | None = None,
        ca_file: File | None = None,
        timeout: float | None = None,
        retry_seconds: float | None = None,
        allow_clear_token: bool | None = None,
    ) -> None:
        address, tls = parse_url(url)
        self.name = address.url(tls)
        self._settings: dict[str, Any] = {
            "token_file": token_file,
            "ca_file": ca_file,
            "timeout": timeout,
            "retry_seconds": retry_seconds,
            "allow_clear_token": allow_clear_token,
        }
        token = _token(token, token_file)
        if allow_clear_token is None:
            allow_clear_token = os.environ.get("MOSAIC_ALLOW_CLEAR_TOKEN") == "1"
        if token and not tls and not address.is_loopback and allow_clear_token is not True:
            raise UsageError(
                f"Refusing to send a token in clear to {self.name}. Use grpcs://, or on a network that you "
                "trust pass allow_clear_token=True or set MOSAIC_ALLOW_CLEAR_TOKEN=1."
            )
        if ca_file is not None and not tls:
            raise UsageError(f"ca_file was given, but {self.name} does not use TLS. Use grpcs://.")
        if ca_file is None and tls:
            ca_file = os.environ.get("MOSAIC_CA_FILE") or None
        self._endpoint = Endpoint(
            address,
            tls,
            token,
            None if ca_file is None else read_authorities(ca_file),
            _seconds("timeout", timeout, default=60, least=0.001),
            _seconds("retry_seconds", retry_seconds, default=10, least=0),
        )
        require("grpc", "grpc")
        require("google.protobuf", "grpc")
        super().__init__()

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._opened: Session | None = None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(type(self), **self._settings), (self.name,)

    def __deepcopy__(self, memo: object) -> "RemoteWorker":
        return self

    def _session(self) -> "Session":
        with self._lock:
            if self._opened is None:
                from mosaic_compile.runtime.transport.session import Session

                self._opened = Session(self._endpoint)
                weakref.finalize(self, self._opened.end).atexit = False
            return self._opened

    def connect(self) -> None:
        self._session()

    def allocate(self, handle: str, layout: Layout, rows: int, columns: int) -> None:
        self._session().allocate(handle, layout, rows, columns)

    def write(self, handle: str, first_row: int, limbs: Tensor) -> None:
        self._session().write(handle, first_row, limbs)

    def stack(self, handle: str, parts: Sequence[str], rows: int) -> None:
        self._session().stack(handle, parts, rows)

    def gemm(self, handle: str, limbs: Tensor) -> Tensor:
        return self._session().gemm(handle, limbs)

    def free(self, handle: str) -> None:
        if self._opened is not None:
            self._opened.free(handle)


def _token(token: str | None, file: File | None) -> str | None:
    if token is not None:
        if file is not None:
            raise UsageError("Give token or token_file, not both.")
        return checked_token(token, "token")
    tokens = read_tokens(file)
    if len(tokens) > 1:
        raise UsageError(f"Found {len(tokens)} tokens, but a client sends one. Give it only its own.")
    return tokens[0] if tokens else None


def _seconds(name: str, value: Any, default: float, least: float) -> float:
    if value is None:
        name = f"MOSAIC_{name.upper()}"
        value = os.environ.get(name) or default
        try:
            value = float(value)
        except ValueError:
            value = repr(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value <= _MAX_SECONDS:
        raise UsageError(f"{name} must be a number of seconds from {least} to {_MAX_SECONDS:,}, not {value}.")
    return value
