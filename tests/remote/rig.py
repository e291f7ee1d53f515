"""Servers, impostors and a wiretap, all on loopback."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import grpc
import torch
from prometheus_client.parser import text_string_to_metric_families

import mosaic_compile as mc
from mosaic_compile.kernels.layout import Layout
from mosaic_compile.kernels.reference import Kernels
from mosaic_compile.runtime.transport import wire
from mosaic_compile.runtime.transport.address import Address
from mosaic_compile.runtime.transport.server import Server
from mosaic_compile.runtime.transport.store import Store

ANY_PORT = Address("127.0.0.1", 0)
SETTINGS = ("TOKEN", "TOKEN_FILE", "CA_FILE", "TIMEOUT", "RETRY_SECONDS", "ALLOW_CLEAR_TOKEN")


class Process:
    """`mosaic-compile serve`. It starts at once, and reading `url` waits until it is ready."""

    def __init__(self, *flags, port=0, python=(), **environment):
        self._log, self._url = tempfile.NamedTemporaryFile("r"), None  # noqa: SIM115
        command = ["-m", "mosaic_compile", "serve", f"--listen=127.0.0.1:{port}", "--metrics=127.0.0.1:0"]
        with open(self._log.name, "a") as log:
            self.popen = subprocess.Popen(
                [sys.executable, *python, *command, *flags],
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                env={name: value for name, value in os.environ.items() if "MOSAIC_TOKEN" not in name}
                | environment,
            )

    @property
    def url(self):
        self._url = self._url or self.popen.stdout.readline().strip()
        assert self._url, self.log
        return self._url

    @property
    def port(self):
        return int(self.url.rpartition(":")[2])

    @property
    def log(self):
        self._log.seek(0)
        return self._log.read()

    def metric(self, name, **labels):
        assert self.url
        with urllib.request.urlopen(self.log.partition("metrics at ")[2].split()[0]) as page:
            samples = [s for f in text_string_to_metric_families(page.read().decode()) for s in f.samples]
        return sum(s.value for s in samples if s.name == name and labels.items() <= s.labels.items())

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def close(self):
        self.popen.send_signal(signal.SIGCONT)
        self.popen.terminate()
        try:
            self.popen.wait(40)
        finally:
            self.kill()
            self.popen.stdout.close()
            self._log.close()


class Embedded(Server):
    """The same server in this process, where a test can look inside it and pays for no start."""

    def __init__(self, worker=None, memory=1 << 30, client_memory=1 << 30, lease=30, **options):
        self.worker = worker or mc.LocalWorker()
        self.store = Store(self.worker, memory, client_memory, lease)
        super().__init__(self.store, ANY_PORT, **options)
        self.start()

    def close(self):
        self._server.stop(0)
        self.stop()


class Impostor:
    """Grants every request, and answers a stream of products with whatever `answer(context)` gives."""

    def __init__(self):
        self.answer = None
        methods = dict.fromkeys(
            ("Renew", "Close", "Allocate", "Write", "Stack"),
            grpc.stream_unary_rpc_method_handler(lambda requests, context: b"" * len(list(requests))),
        )
        methods["Multiply"] = grpc.stream_stream_rpc_method_handler(self._multiply)
        handler = grpc.method_handlers_generic_handler(wire.SERVICE, methods)
        self._server = grpc.server(ThreadPoolExecutor(4), [handler])
        self.url = f"grpc://127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"
        self._server.start()

    def _multiply(self, requests, context):
        next(requests)
        return iter(self.answer(context))

    def close(self):
        self._server.stop(0).wait()


class Tap:
    """A TCP proxy that keeps what each connection carries: `streams` holds (sent, received) pairs."""

    def __init__(self, url):
        self.port, self._listener = int(url.rpartition(":")[2]), socket.create_server(("127.0.0.1", 0))
        self.url = f"{url.partition(':')[0]}://127.0.0.1:{self._listener.getsockname()[1]}"
        self.streams, self._sockets = [], []
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                ends = self._listener.accept()[0], socket.create_connection(("127.0.0.1", self.port))
                self._sockets += ends
                self.streams.append((bytearray(), bytearray()))
                for (source, sink), record in zip((ends, ends[::-1]), self.streams[-1], strict=True):
                    threading.Thread(target=self._pump, args=(source, sink, record), daemon=True).start()

    @staticmethod
    def _pump(source, sink, record):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with source, contextlib.suppress(OSError):
            while data := source.recv(1 << 20):
                record += data
                sink.sendall(data)

    def cut(self):
        """Break the open connections, and go on accepting new ones."""
        while self._sockets:
            with contextlib.suppress(OSError):
                self._sockets.pop().shutdown(socket.SHUT_RDWR)

    def close(self):
        self._sockets.append(self._listener)
        self.cut()
        self._listener.close()


@contextlib.contextmanager
def closed_port():
    """A port that is ours, and refuses connections."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield reserved.getsockname()[1]


def channel(url):
    return grpc.insecure_channel(url.partition("://")[2], [("grpc.enable_http_proxy", 0)])


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)


def limbs(rows, columns):
    """Reduced in both layouts."""
    return torch.randint(-116, 117, (4, rows, columns), dtype=torch.int8)


def upload(worker, handle, matrix, layout=Layout.RESIDUES):
    """Hold `matrix` under `handle`, and return the handle of a stack of it alone."""
    worker.allocate(handle, layout, *matrix.shape[1:])
    worker.write(handle, 0, matrix)
    worker.stack(f"{handle} stacked", [handle], matrix.shape[1])
    return f"{handle} stacked"


def assert_multiplies(worker, stack, matrix, tokens=3, layout=Layout.RESIDUES):
    x = limbs(tokens, matrix.shape[2])
    assert torch.equal(worker.gemm(stack, x), Kernels().limb_product(layout, x, matrix))
