"""The calls of worker.proto: who may make them, and how failures become status codes."""

import functools
import hashlib
import logging
import re
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn, TypeAlias, TypeVar

import grpc

from mosaic_compile.errors import UnknownHandleError, WorkerError
from mosaic_compile.runtime.transport import wire
from mosaic_compile.runtime.transport import worker_pb2 as pb
from mosaic_compile.runtime.transport.store import Store
from mosaic_compile.runtime.worker import is_out_of_memory

T = TypeVar("T")
Code: TypeAlias = grpc.StatusCode

_TRANSFERS = 32
"""Tensors in transit at once, which bounds the memory that no quota covers."""
_LAYOUTS = {ring: layout for layout, ring in wire.RINGS.items()}
_ANY_VERSION = re.compile(r"/mosaic\.v\d+\.Worker/")
_DONE = pb.Done().SerializeToString()
_log = logging.getLogger(__name__)


class _Calls:
    """The calls of those who hold one token. Messages come in and go out serialised."""

    def __init__(self, store: Store, principal: int) -> None:
        self._store, self._principal = store, principal

    def _client(self, session: bytes) -> str:
        if len(session) != wire.SESSION_BYTES:
            raise wire.MalformedError(f"a session has {wire.SESSION_BYTES} bytes")
        return f"{self._principal}/{session.hex()}"

    def renew(self, data: bytes) -> bytes:
        request = wire.parse(pb.RenewRequest, data)
        self._store.renew(self._client(request.session), request.free)
        return pb.Lease(milliseconds=round(1000 * self._store.lease)).SerializeToString()

    def close(self, data: bytes) -> bytes:
        self._store.close(self._client(wire.parse(pb.CloseRequest, data).session))
        return _DONE

    def allocate(self, data: bytes) -> bytes:
        request = wire.parse(pb.AllocateRequest, data)
        if request.ring not in _LAYOUTS:
            raise wire.MalformedError("the ring is unknown")
        client = self._client(request.session)
        self._store.allocate(client, request.handle, _LAYOUTS[request.ring], request.rows, request.columns)
        return _DONE

    def stack(self, data: bytes) -> bytes:
        request = wire.parse(pb.StackRequest, data)
        self._store.stack(self._client(request.session), request.handle, request.parts, request.rows)
        return _DONE

    def write(self, chunks: Iterator[bytes]) -> bytes:
        first, data = wire.parse_chunk(next(chunks, None))
        client = self._client(first.session)
        matrix = self._store.admit_write(client, first.handle, first.first_row, first.rows, first.columns)
        limbs = wire.join(first, data, chunks)
        if next(chunks, None) is not None:
            raise wire.MalformedError("the tensor is oversized")
        self._store.write(matrix, first.first_row, limbs)
        return _DONE

    def multiply(self, opening: bytes, chunks: Iterator[bytes]) -> Iterator[bytes]:
        first, data = wire.parse_chunk(opening)
        client = self._client(first.session)
        stack = self._store.admit_product(client, first.handle, first.rows, first.columns)
        return wire.split(self._store.multiply(stack, wire.join(first, data, chunks)))


class Service(grpc.GenericRpcHandler):
    """Checks the version and the token from a call's headers, before any of its messages is read."""

    def __init__(self, store: Store, tokens: Sequence[str]) -> None:
        self._lock, self._transfers = threading.Lock(), threading.Semaphore(_TRANSFERS)
        self._totals: dict[tuple[str, str], tuple[int, float]] = {}
        self._open = None if tokens else self._handlers(_Calls(store, 0))
        # Looked up by digest, so that the time taken says nothing about a token.
        self._by_token = {
            _digest(f"Bearer {token}"): self._handlers(_Calls(store, index))
            for index, token in enumerate(tokens)
        }

    def totals(self) -> dict[tuple[str, str], tuple[int, float]]:
        """The number of finished calls and their seconds, by method and status code."""
        with self._lock:
            return dict(self._totals)

    def service(self, details: grpc.HandlerCallDetails) -> grpc.RpcMethodHandler | None:
        handlers = self._open
        if handlers is None:
            header = dict(details.invocation_metadata).get("authorization", "")
            handlers = self._by_token.get(_digest(header))
        if handlers and (handler := handlers.get(details.method)):
            return handler
        if not _ANY_VERSION.match(details.method or ""):
            return None
        if handlers is None:
            refusal = Code.UNAUTHENTICATED, "the token is missing or wrong"
        else:
            refusal = Code.UNIMPLEMENTED, f"this server speaks version {wire.VERSION}"
        return grpc.stream_stream_rpc_method_handler(functools.partial(self._refuse, *refusal))

    def _refuse(self, code: Code, text: str, request: object, context: grpc.ServicerContext) -> NoReturn:
        self._count("refused", code.name, time.perf_counter())
        raise context.abort(code, text)

    def _handlers(self, calls: _Calls) -> dict[str, grpc.RpcMethodHandler]:
        def write(chunks: Iterator[bytes], context: grpc.ServicerContext) -> bytes:
            with self._transfers:
                return self._answer("Write", context, calls.write, chunks)

        def multiply(chunks: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
            for opening in chunks:
                with self._transfers:
                    yield from self._answer("Multiply", context, calls.multiply, opening, chunks)

        def unary(name: str, method: Callable[[bytes], bytes]) -> grpc.RpcMethodHandler:
            return grpc.unary_unary_rpc_method_handler(
                lambda data, context: self._answer(name, context, method, data)
            )

        simple = {
            "Renew": calls.renew,
            "Close": calls.close,
            "Allocate": calls.allocate,
            "Stack": calls.stack,
        }
        handlers = {name: unary(name, method) for name, method in simple.items()}
        handlers["Write"] = grpc.stream_unary_rpc_method_handler(write)
        handlers["Multiply"] = grpc.stream_stream_rpc_method_handler(multiply)
        return {f"/{wire.SERVICE}/{name}": handler for name, handler in handlers.items()}

    def _answer(
        self, name: str, context: grpc.ServicerContext, method: Callable[..., T], *request: object
    ) -> T:
        began = time.perf_counter()
        try:
            reply = method(*request)
        except Exception as error:  # One client's call must not take the server from the others.
            code, text = _status(error)
        else:
            self._count(name, "OK", began)
            return reply
        self._count(name, code.name, began)
        raise context.abort(code, text)

    def _count(self, method: str, code: str, began: float) -> None:
        with self._lock:
            count, seconds = self._totals.get((method, code), (0, 0.0))
            self._totals[method, code] = count + 1, seconds + time.perf_counter() - began


def _digest(header: str) -> bytes:
    return hashlib.sha256(header.encode(errors="replace")).digest()


def _status(error: Exception) -> tuple[Code, str]:
    text = wire.printable(str(error))
    if isinstance(error, grpc.RpcError):
        return Code.CANCELLED, "the call was cancelled"
    if isinstance(error, UnknownHandleError):
        return Code.NOT_FOUND, text
    if is_out_of_memory(error):
        return Code.RESOURCE_EXHAUSTED, text or "an allocation failed"
    if isinstance(error, ConnectionError):
        return Code.UNAVAILABLE, text
    if isinstance(error, WorkerError):
        return Code.INVALID_ARGUMENT, text
    _log.error("A call failed", exc_info=error)
    return Code.INTERNAL, f"{type(error).__name__}; the server's log has the details"
