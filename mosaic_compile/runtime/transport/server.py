"""A running server: its port, the health service, the metrics, and the thread that ends leases."""

import dataclasses
import functools
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import grpc
import prometheus_client
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from mosaic_compile.errors import UsageError
from mosaic_compile.runtime.transport import wire
from mosaic_compile.runtime.transport.address import Address
from mosaic_compile.runtime.transport.metrics import registry_for
from mosaic_compile.runtime.transport.service import Service
from mosaic_compile.runtime.transport.store import Store

_THREADS = 512  # Started as needed. A busy client has about three streams open, and each takes one.
_GRACE_SECONDS = 10
_OPTIONS = [
    ("grpc.so_reuseport", 0),  # Else a second server would share a busy port, and get some of its clients.
    ("grpc.keepalive_timeout_ms", 60_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 10_000),
]


class Server:
    """Binds its ports when made, and answers from `start` to `stop`.

    `identity` is a PEM key and certificate chain. With no `tokens`, anybody may call.
    """

    def __init__(
        self,
        store: Store,
        address: Address,
        tokens: Sequence[str] = (),
        identity: tuple[bytes, bytes] | None = None,
        metrics: Address | None = None,
    ) -> None:
        self._store, self._stopping = store, threading.Event()
        service = Service(store, tokens)
        self._server = grpc.server(
            ThreadPoolExecutor(_THREADS, "mosaic-call"), [service], options=[*wire.CHANNEL_OPTIONS, *_OPTIONS]
        )
        self._health = _add_health(self._server)
        try:
            if identity:
                port = self._server.add_secure_port(str(address), grpc.ssl_server_credentials([identity]))
            else:
                port = self._server.add_insecure_port(str(address))
        except RuntimeError:
            raise _cannot_listen(address) from None
        self.url = dataclasses.replace(address, port=port).url(identity is not None)
        self._metrics, self.metrics_url = None, None
        if metrics:
            try:
                self._metrics, _ = prometheus_client.start_http_server(
                    metrics.port, metrics.host, registry_for(store, service)
                )
            except OSError:
                raise _cannot_listen(metrics) from None
            self.metrics_url = f"http://{Address(metrics.host, self._metrics.server_port)}/metrics"

    def start(self) -> None:
        self._server.start()
        threading.Thread(target=self._expire, name="mosaic-leases", daemon=True).start()

    def stop(self) -> None:
        """Take no new call, and give those under way some time to finish."""
        self._stopping.set()
        self._health.enter_graceful_shutdown()
        self._server.stop(_GRACE_SECONDS).wait()
        if self._metrics:
            self._metrics.shutdown()
            self._metrics.server_close()

    def _expire(self) -> None:
        while not self._stopping.wait(min(self._store.lease / 4, 1)):
            self._store.expire()


def _add_health(server: grpc.Server) -> health.HealthServicer:
    servicer = health.HealthServicer()
    for name in ("", wire.SERVICE):
        servicer.set(name, health_pb2.HealthCheckResponse.SERVING)
    # Probes need no token. With threads of their own, they neither wait for products nor hold them up.
    servicer.Check = functools.partial(servicer.Check)
    servicer.Check.experimental_thread_pool = ThreadPoolExecutor(2, "mosaic-health")
    servicer.Watch = functools.partial(servicer.Watch)
    servicer.Watch.experimental_thread_pool = servicer.Check.experimental_thread_pool
    servicer.Watch.experimental_non_blocking = True
    health_pb2_grpc.add_HealthServicer_to_server(servicer, server)
    return servicer


def _cannot_listen(address: Address) -> UsageError:
    return UsageError(
        f"Cannot listen on {address}: the port is in use or reserved, or the host is not this machine. "
        "Port 0 picks a free one."
    )
