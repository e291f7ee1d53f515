"""`mosaic-compile serve`: run an untrusted worker."""

import argparse
import contextlib
import os
import re
import signal
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

from mosaic_compile._extras import require
from mosaic_compile.errors import UsageError
from mosaic_compile.runtime.transport.address import Address, parse_address
from mosaic_compile.runtime.transport.credentials import read_identity, read_tokens

if TYPE_CHECKING:
    import torch

    from mosaic_compile.runtime.worker import LocalWorker, Worker

_MEMORY_SHARE = 0.75
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_SIZE = re.compile(r"(\d{1,18}(?:\.\d+)?) ?(?:([kmgt])(i?))?b?", re.IGNORECASE | re.ASCII)
_POLL_SECONDS = 0.1


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--listen",
        type=_address,
        default="127.0.0.1:7443",
        metavar="HOST:PORT",
        help="port 0 picks a free port (default: %(default)s)",
    )
    add("--device", default="cpu", help="such as cpu or cuda:0; under torchrun, cuda is each rank's own GPU")
    add("--engine", choices=("torch", "onnxruntime"), default="torch", help="what computes the products")
    add(
        "--load",
        action="append",
        default=[],
        type=Path,
        metavar="FOLDER",
        help="the untrusted folder of an export, to share read-only among all clients; repeatable",
    )
    add("--tls-cert", metavar="FILE", help="PEM certificate chain")
    add("--tls-key", metavar="FILE", help="its PEM key")
    add(
        "--token-file",
        metavar="FILE",
        help="accepted bearer tokens, one a line (default: MOSAIC_TOKEN or MOSAIC_TOKEN_FILE)",
    )
    add("--allow-insecure", action="store_true", help="listen beyond loopback without TLS or without a token")
    add(
        "--memory",
        type=_size,
        metavar="SIZE",
        help="the quota of all clients together, such as 40GiB (default: three quarters of the device)",
    )
    add("--client-memory", type=_size, metavar="SIZE", help="the quota of one client (default: --memory)")
    add(
        "--lease",
        type=_lease,
        default=30.0,
        metavar="SECONDS",
        help="how long a vanished client's weights are kept (default: 30)",
    )
    add(
        "--metrics", type=_address, metavar="HOST:PORT", help="serve Prometheus metrics here, over plain HTTP"
    )


def run(arguments: argparse.Namespace) -> None:
    for module in ("grpc", "grpc_health.v1.health", "prometheus_client"):
        require(module, "grpc")
    ranks = int(os.environ.get("WORLD_SIZE", 1)) if "RANK" in os.environ else 1
    if ranks > 1 and int(os.environ["RANK"]):
        return _follow(arguments)
    tokens, identity = _credentials(arguments)
    local, stops = _local_worker(arguments), list[object]()
    if ranks == 1:
        return _serve(arguments, local, _memory(local.device), tokens, identity, stops)
    from mosaic_compile.runtime.transport.group import GroupWorker, Rank

    # Ranks on one machine share its RAM, but each has its own GPU.
    sharing = int(os.environ.get("LOCAL_WORLD_SIZE", 1)) if local.device.type == "cpu" else 1
    with contextlib.closing(GroupWorker(Rank(local), lambda: stops.append("loss"))) as group:
        return _serve(arguments, group, _memory(local.device) * ranks // sharing, tokens, identity, stops)


def _credentials(arguments: argparse.Namespace) -> tuple[list[str], tuple[bytes, bytes] | None]:
    if (arguments.tls_cert is None) != (arguments.tls_key is None):
        raise UsageError("TLS needs both --tls-cert and --tls-key.")
    tokens = read_tokens(arguments.token_file)
    identity = None if arguments.tls_cert is None else read_identity(arguments.tls_cert, arguments.tls_key)
    needs = {"TLS (--tls-cert, --tls-key)": identity, "a token (--token-file or MOSAIC_TOKEN)": tokens}
    missing = " and ".join(need for need, given in needs.items() if not given)
    if missing and not arguments.listen.is_loopback and not arguments.allow_insecure:
        raise UsageError(
            f"Refusing to listen on {arguments.listen}, which is not loopback, without {missing}. "
            "On a network that you trust, pass --allow-insecure."
        )
    return tokens, identity


def _local_worker(arguments: argparse.Namespace) -> "LocalWorker":
    from mosaic_compile.kernels.routes import kernels_for
    from mosaic_compile.runtime.worker import LocalWorker

    if arguments.engine == "onnxruntime":
        if arguments.device != "cpu":
            raise UsageError("--engine onnxruntime runs on the CPU. Leave out --device.")
        from mosaic_compile.export.onnx_worker import OnnxWorker

        return OnnxWorker()
    own_gpu = arguments.device == "cuda" and "LOCAL_RANK" in os.environ
    worker = LocalWorker(f"cuda:{os.environ['LOCAL_RANK']}" if own_gpu else arguments.device)
    kernels_for(worker.device)  # The self-test runs now, and not in the first client's call.
    return worker


def _follow(arguments: argparse.Namespace) -> None:
    from mosaic_compile.runtime.transport.group import Rank

    rank = Rank(_local_worker(arguments))
    for number in (
        signal.SIGTERM,
        signal.SIGINT,
    ):  # Rank 0 finishes its calls first, and then stops the rest.
        signal.signal(number, signal.SIG_IGN)
    rank.follow()


def _serve(
    arguments: argparse.Namespace,
    worker: "Worker",
    device_memory: int,
    tokens: list[str],
    identity: tuple[bytes, bytes] | None,
    stops: list[object],
) -> None:
    """Answer until something is put in `stops`, which a signal handler can do without taking a lock."""
    from mosaic_compile.runtime.transport.server import Server
    from mosaic_compile.runtime.transport.store import Store

    memory = arguments.memory or int(_MEMORY_SHARE * device_memory)
    if not memory:
        raise UsageError(f"Cannot tell how much memory {worker.name} has. Pass --memory.")
    store = Store(worker, memory, arguments.client_memory or memory, arguments.lease)
    server = Server(store, arguments.listen, tokens, identity, arguments.metrics)
    for folder in arguments.load:
        from mosaic_compile.export.untrusted import read_matrices

        for handle, (layout, limbs) in read_matrices(folder).items():
            store.preload(handle, layout, limbs)
    if not arguments.memory:
        store.memory = max(0, memory - store.preloaded)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda number, frame: stops.append(number))
    server.start()
    try:
        if server.metrics_url:
            print(f"mosaic-compile: metrics at {server.metrics_url}", file=sys.stderr, flush=True)
        print(server.url, flush=True)
        while not stops:
            time.sleep(_POLL_SECONDS)
    finally:
        server.stop()


def _memory(device: "torch.device") -> int:
    """The device's memory in bytes, or 0 if that is not known."""
    import torch

    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[1]
    if device.type != "cpu" or not hasattr(os, "sysconf"):
        return 0
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limits)


def _address(text: str) -> Address:
    if address := parse_address(text):
        return address
    raise argparse.ArgumentTypeError(f"{text!r} is not HOST:PORT, such as 127.0.0.1:7443 or [::1]:0")


def _size(text: str) -> int:
    if match := _SIZE.fullmatch(text):
        number, prefix, binary = match.groups()
        if size := int(float(number) * (1024 if binary else 1000) ** " kmgt".index((prefix or " ").lower())):
            return size
    raise argparse.ArgumentTypeError(f"{text!r} is not a size, such as 500MB or 40GiB")


def _lease(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 1 <= float(text) <= 86400:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds from 1 to 86,400")
