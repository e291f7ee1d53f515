"""Remote workers on loopback, each process on one thread: python benchmarks/remote.py NAME.

echo      a round trip, against a bare gRPC echo of the same bytes
clients   eight clients on one server
pipeline  a long prefill, with and without overlap
matrix    where the time goes with two workers and matrix sharding, under added delay
layer     the same for layer sharding
"""

import argparse
import multiprocessing
import os
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import grpc
import remote_peers as peers
import torch
from torch import Tensor

import mosaic_compile as mc
from mosaic_compile.bench.timing import timed
from mosaic_compile.kernels.layout import Layout

DELAYS_MS = (0, 1, 10, 20)
PRODUCT_SECONDS = "mosaic_product_seconds_total"


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def echo() -> None:
    """Medians of calls made in turn. The real product is by a 64×64 matrix, so both ways carry the same."""
    bare = grpc.insecure_channel(peers.bare_echo().url.removeprefix("grpc://"), peers.UNLIMITED)
    call = bare.unary_unary("/bare/Echo", _registered_method=True)
    workers = [mc.RemoteWorker(peer.url) for peer in (peers.mirror(), peers.Server())]
    for worker in workers:
        worker.allocate("matrix", Layout.RESIDUES, 64, 64)
        worker.write("matrix", 0, torch.ones(4, 64, 64, dtype=torch.int8))
        worker.stack("stack", ["matrix"], 64)
    row("Bytes each way", "Bare echo, ms", "Round trip, ms", "Ratio", "With a small product, ms")
    # The largest goes first, which leaves every allocator as an upload would.
    for tokens in (65536, 16384, 4096, 1024, 64, 12):
        x = torch.randint(-100, 100, (4, tokens, 64), dtype=torch.int8)
        data = x.numpy().tobytes()
        jobs = [lambda data=data: call(data), *(lambda w=w, x=x: w.gemm("stack", x) for w in workers)]
        samples: list[list[float]] = [[] for _ in jobs]
        deadline = time.perf_counter() + 4
        while time.perf_counter() < deadline:
            for job, times in zip(jobs, samples, strict=True):
                times += [timed(job) for _ in range(6 if tokens > 4096 else 20)][1:]
        plain, ours, product = (1e3 * statistics.median(times) for times in samples)
        row(f"{len(data):,}", f"{plain:.2f}", f"{ours:.2f}", f"{ours / plain:.2f}", f"{product:.2f}")


def _resident_mib(process: int) -> float:
    return int(Path(f"/proc/{process}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


def _client(url: str, calls: int, together: "multiprocessing.synchronize.Barrier") -> None:
    plain = torch.nn.Linear(768, 768).requires_grad_(False)
    model = torch.compile(plain, backend="mosaic", options={"workers": [url]})
    model(torch.randn(1, 768))
    for _ in range(5):
        together.wait()
        for x in torch.randn(calls // 5, 1, 768):
            torch.testing.assert_close(model(x), plain(x), atol=5e-3, rtol=0)
        together.wait()
    together.wait()
    if mc.stats().checks_passed != calls + 1 or mc.stats().failovers:
        raise SystemExit(f"unexpected totals: {mc.stats()}")


def clients(count: int = 8, calls: int = 10_000) -> None:
    """Each client is a process with its own 768×768 layer, and compares every result with the plain one."""
    server, context = peers.Server(), multiprocessing.get_context("fork")
    together = context.Barrier(count + 1, timeout=150)
    arguments = (server.url, calls // count, together)
    processes = [context.Process(target=_client, args=arguments, daemon=True) for _ in range(count)]
    for process in processes:
        process.start()
    row("Calls", "Calls a second", "Server, MiB", "Largest client, MiB")
    for fifth in range(1, 6):
        together.wait()
        rate = calls / 5 / timed(together.wait)
        largest = max(_resident_mib(process.pid) for process in processes)
        resident = server.metric("process_resident_memory_bytes") / 2**20
        row(f"{calls * fifth // 5:,}", f"{rate:.0f}", f"{resident:.1f}", f"{largest:.1f}")
    together.wait()
    for process in processes:
        process.join()
    print("Clients that failed:", sum(process.exitcode != 0 for process in processes))


class Timed(mc.RemoteWorker):
    seconds = 0.0

    def gemm(self, handle: str, limbs: Tensor) -> Tensor:
        began = time.perf_counter()
        reply = super().gemm(handle, limbs)
        self.seconds += time.perf_counter() - began
        return reply


def pipeline(width: int = 4096, tokens: int = 1024) -> None:
    proxy, x = peers.Proxy(peers.Server().url), torch.randn(tokens, width)
    client = mc.Client(proxy.url)
    model = mc.compile(torch.nn.Linear(width, width).requires_grad_(False), client=client)
    model(x)
    row("Added delay, ms", "One step at a time, s", "Pipelined, s")
    for delay in (0, 20):
        proxy.delay(delay)
        times: dict[bool, list[float]] = {False: [], True: []}
        for client._pool.concurrent in (False, True) * 5:
            times[client._pool.concurrent].append(timed(lambda: model(x)))
        row(delay, *(f"{statistics.median(seconds):.2f}" for seconds in times.values()))


def split(sharding: str, name: str = "distilbert/distilgpt2") -> None:
    """Means for one forward pass. Workers that run side by side count once, as their mean."""
    from transformers import AutoModelForCausalLM

    servers = [peers.Server(), peers.Server()]
    proxies = [peers.Proxy(server.url) for server in servers]
    workers = [Timed(proxy.url) for proxy in proxies]
    client, side_by_side = mc.Client(workers, sharding=sharding), 2 if sharding == "matrix" else 1
    model = AutoModelForCausalLM.from_pretrained(name).eval().requires_grad_(False)
    options = {"use_cache": False, "logits_to_keep": 1}
    inputs = {tokens: torch.randint(50_000, (1, tokens)) for tokens in (1, 128)}
    predicted = {
        (tokens, delay): mc.explain(
            model, ids, example_kwargs=options, round_trip_ms=delay, client=client
        ).predicted_seconds
        for tokens, ids in inputs.items()
        for delay in DELAYS_MS
    }
    mc.compile(model, client=client, dynamic=False)

    def clocks() -> Tensor:
        products = sum(server.metric(PRODUCT_SECONDS) for server in servers) / side_by_side
        calls = sum(worker.seconds for worker in workers) / side_by_side
        return torch.tensor([client.stats().waiting_seconds, products, calls - products], dtype=torch.float64)

    row("Tokens", "Added delay", "Total", "Client", "Worker", "Communication", "`explain`")
    for tokens, ids in inputs.items():
        forward: Callable[[], object] = lambda ids=ids: model(ids, **options)  # noqa: E731
        forward()
        for delay in DELAYS_MS:
            for proxy in proxies:
                proxy.delay(delay)
            passes, before = 12 if tokens == 1 else 3, clocks()
            total = statistics.mean(timed(forward) for _ in range(passes))
            waiting, worker, communication = ((clocks() - before) / passes).tolist()
            seconds = (total, total - waiting, worker, communication, predicted[tokens, delay])
            row(tokens, delay, *(f"{1e3 * value:,.0f}" for value in seconds))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("name", choices=["echo", "clients", "pipeline", "matrix", "layer"])
    chosen = parser.parse_args().name
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    {"echo": echo, "clients": clients, "pipeline": pipeline}.get(chosen, lambda: split(chosen))()
