"""The other processes of remote.py: workers, a bare gRPC echo, and a proxy that adds delay."""

import atexit
import contextlib
import queue
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc
from prometheus_client.parser import text_string_to_metric_families

UNLIMITED = [("grpc.max_receive_message_length", -1)]


class Peer:
    """A Python process that prints `count` URLs, of which the last is its own."""

    def __init__(self, *arguments: str, count: int = 1) -> None:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        self._process = subprocess.Popen([sys.executable, *arguments], text=True, **pipes)
        atexit.register(self._process.terminate)
        lines = (line for line in self._process.stdout if "://" in line)
        self._urls = [next(lines).split()[-1] for _ in range(count)]
        self.url = self._urls[-1]


class Server(Peer):
    def __init__(self) -> None:
        flags = "--listen=127.0.0.1:0", "--metrics=127.0.0.1:0"
        super().__init__("-m", "mosaic_compile", "serve", *flags, count=2)

    def metric(self, name: str) -> float:
        with urllib.request.urlopen(self._urls[0]) as page:
            families = text_string_to_metric_families(page.read().decode())
        return sum(sample.value for family in families for sample in family.samples if sample.name == name)


class Proxy(Peer):
    def __init__(self, url: str) -> None:
        super().__init__(__file__, "proxy", url.rpartition(":")[2])

    def delay(self, round_trip_ms: float) -> None:
        print(round_trip_ms, file=self._process.stdin, flush=True)
        self._process.stdout.readline()


def bare_echo() -> Peer:
    return Peer(__file__, "echo")


def mirror() -> Peer:
    """The real server, whose worker returns its input in place of a product."""
    return Peer(__file__, "mirror")


def _run_mirror() -> None:
    from mosaic_compile import LocalWorker
    from mosaic_compile.runtime.transport import address, server, store

    class Mirror(LocalWorker):
        def gemm(self, handle: str, limbs: Any) -> Any:
            return limbs

    running = server.Server(store.Store(Mirror(), 1 << 30, 1 << 30, 30), address.Address("127.0.0.1", 0))
    running.start()
    print(running.url, flush=True)
    sys.stdin.read()


def _run_echo() -> None:
    methods = {"Echo": grpc.unary_unary_rpc_method_handler(lambda request, context: request)}
    handler = grpc.method_handlers_generic_handler("bare", methods)
    server = grpc.server(ThreadPoolExecutor(4), [handler], options=UNLIMITED)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(f"grpc://127.0.0.1:{port}", flush=True)
    sys.stdin.read()


class _DelayLine:
    """One direction of a connection. Bytes are held back, but those behind them keep coming."""

    seconds = 0.0

    def __init__(self, source: socket.socket, sink: socket.socket) -> None:
        self._source, self._sink = source, sink
        self._held: queue.SimpleQueue[tuple[float, bytes] | None] = queue.SimpleQueue()
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for step in (self._read, self._write):
            threading.Thread(target=step, daemon=True).start()

    def _read(self) -> None:
        with contextlib.suppress(OSError):
            while data := self._source.recv(1 << 20):
                self._held.put((time.perf_counter() + self.seconds, data))
        self._held.put(None)

    def _write(self) -> None:
        with contextlib.suppress(OSError):
            for due, data in iter(self._held.get, None):
                if (early := due - time.perf_counter()) > 0:
                    time.sleep(early)
                self._sink.sendall(data)
            self._sink.shutdown(socket.SHUT_WR)


def _run_proxy(port: str) -> None:
    """Each line of the standard input sets the round trip, in milliseconds."""

    def accept() -> None:
        while True:
            near, far = listener.accept()[0], socket.create_connection(("127.0.0.1", int(port)))
            _DelayLine(near, far)
            _DelayLine(far, near)

    listener = socket.create_server(("127.0.0.1", 0))
    threading.Thread(target=accept, daemon=True).start()
    print(f"grpc://127.0.0.1:{listener.getsockname()[1]}", flush=True)
    for line in sys.stdin:
        _DelayLine.seconds = float(line) / 2000
        print(flush=True)


if __name__ == "__main__":
    {"echo": _run_echo, "mirror": _run_mirror, "proxy": _run_proxy}[sys.argv[1]](*sys.argv[2:])
