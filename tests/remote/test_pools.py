"""Sharding, pipelining and failover, over mixed workers."""

import random
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from remote.rig import Embedded, closed_port
from support import PRESETS, Recorder, Tamperer, assert_near, bind, outsource, small_client
from torch import nn

import mosaic_compile as mc
from mosaic_compile.runtime.pool import IN_FLIGHT


class Away(Recorder):
    """Counts as remote. `before(step)` runs ahead of each call, and may raise."""

    in_process = False

    def __init__(self, before=lambda step: None):
        super().__init__()
        self.before = before

    def forget(self):
        self._matrices.clear()
        self._stacks.clear()

    def allocate(self, *arguments):
        self.before("allocate")
        super().allocate(*arguments)

    def write(self, *arguments):
        self.before("write")
        super().write(*arguments)

    def stack(self, *arguments):
        self.before("stack")
        super().stack(*arguments)

    def gemm(self, *arguments):
        self.before("gemm")
        return super().gemm(*arguments)


def assert_applies(layer, weight, tokens=3):
    x = torch.randn(tokens, weight.shape[1])
    assert_near(layer(x, None, x.dtype), x @ weight.T)


def chain(*widths):
    return nn.Sequential(*map(nn.Linear, widths, widths[1:])).requires_grad_(False)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("sharding", ["matrix", "layer"])
def test_a_mix_of_urls_and_devices(served, embedded, sharding, preset):
    local, model = Recorder(), chain(64, 65, 67, 63, 66, 64, 2)
    compiled, client = outsource(
        model, small_client([served.url, local, embedded.url], preset, sharding=sharding)
    )
    for tokens in (1, 300):
        x = torch.randn(tokens, 64)
        assert_near(compiled(x), model(x), 5e-3)
    assert local.inputs and embedded.store.product_seconds
    assert client.stats().failovers == 0


def test_layer_sharding_gives_contiguous_ranges():
    order = []
    workers = [Away(lambda step, index=index: step == "gemm" and order.append(index)) for index in range(3)]
    compiled, _ = outsource(chain(*[32] * 7), small_client(workers, sharding="layer"))
    compiled(torch.randn(1, 32))
    assert order == [0, 0, 1, 1, 2, 2]


def test_matrix_sharding_splits_rows_and_calls_workers_concurrently(keep):
    together = threading.Barrier(3, timeout=30)
    servers = [keep(Embedded(Away(lambda step: step == "gemm" and together.wait()))) for _ in range(3)]
    weight = torch.randn(302, 50)
    assert_applies(bind(small_client([server.url for server in servers]), weight), weight)
    assert [server.worker.events[-1][-1] for server in servers] == [100 + 21, 101 + 21, 101 + 22]


def test_a_long_input_has_several_chunks_under_way(embedded):
    together = threading.Barrier(IN_FLIGHT, timeout=30)

    class Waiting(mc.RemoteWorker):
        def gemm(self, handle, limbs):
            together.wait()
            return super().gemm(handle, limbs)

    client, weight = small_client(Waiting(embedded.url)), torch.randn(40, 50)
    assert_applies(bind(client, weight), weight, tokens=128 * 2 * IN_FLIGHT)
    assert client.stats().checks_passed == 2 * IN_FLIGHT


@pytest.mark.parametrize("sharding", ["matrix", "layer"])
def test_a_worker_that_is_down_from_the_start_is_passed_over(embedded, sharding):
    weight = torch.randn(40, 50)
    with closed_port() as port, pytest.warns(mc.MosaicWarning, match=f"{port} failed: it cannot be reached"):
        client = small_client([embedded.url, f"grpc://127.0.0.1:{port}"], sharding=sharding)
        assert_applies(bind(client, weight), weight)
    assert client.stats().bytes_uploaded == embedded.worker.bytes_held == 4 * (40 + 64) * 50


def test_a_full_worker_keeps_what_fits(keep, embedded):
    small, weights = keep(Embedded(Recorder(), memory=60_000)), [torch.randn(100, 100) for _ in range(4)]
    client = small_client([small.url, embedded.url])
    with pytest.warns(mc.MosaicWarning, match="What does not fit moves") as caught:
        layers = [bind(client, weight) for weight in weights]
    uploaded = client.stats().bytes_uploaded
    for layer, weight in 2 * list(zip(layers, weights, strict=True)):
        assert_applies(layer, weight)
    assert len(caught) == 1 and len(small.worker.inputs) == 2
    assert client.stats().bytes_uploaded == uploaded


def test_a_product_that_runs_out_of_memory_moves(keep, embedded):
    def no_room(step):
        if step == "gemm":
            raise torch.OutOfMemoryError("CUDA out of memory")

    url, weight = keep(Embedded(Away(no_room))).url, torch.randn(40, 50)
    with pytest.warns(mc.MosaicWarning, match=f"{url} failed: it is out of memory .CUDA"):
        assert_applies(bind(small_client([url, embedded.url]), weight), weight)


def test_a_worker_that_keeps_losing_weights_is_given_up():
    worker, weight = Away(), torch.randn(8, 8)
    layer = bind(small_client(worker), weight)
    worker.before = lambda step: step == "gemm" and worker.forget()
    with pytest.raises(mc.WorkerError, match="lost the uploaded weights 3 times"):
        assert_applies(layer, weight)


def test_threads_that_meet_one_loss_upload_the_same_limbs_once():
    worker, weight = Away(), torch.randn(40, 50)
    layer = bind(small_client(worker), weight)
    with ThreadPoolExecutor(4) as threads:
        for losses in range(1, 11):
            worker.forget()
            list(threads.map(lambda _: assert_applies(layer, weight, 300), range(4)))
            assert len(worker.uploads) == 2 * (1 + losses)
    assert len({block.numpy().tobytes() for block in worker.uploads}) == 2


def test_when_one_cheats_and_the_other_fails_both_are_named():
    cheat, other, weight = Tamperer(), Away(), torch.randn(8, 8)
    cheat.name, cheat.change, other.name = "cheat", torch.zeros_like, "other"
    layer = bind(small_client([cheat, other]), weight)
    with pytest.raises(mc.IntegrityError, match="Worker cheat"):
        assert_applies(layer, weight)
    other.before = lambda step: 1 / 0
    with pytest.raises(mc.WorkerError, match=r"other failed: ZeroDivisionError.* cheat failed an integrity"):
        assert_applies(layer, weight)


def test_a_thread_may_outlive_the_main_thread(served):
    script = """if True:
        import sys, threading, torch, mosaic_compile as mc
        from support import bind, small_client
        weight = torch.eye(8)
        layer = bind(small_client(sys.argv[1]), weight)
        def late():
            threading.main_thread().join()
            print(layer(weight, None, weight.dtype).trace().round().item())
        threading.Thread(target=late).start()
    """
    command = [sys.executable, "-c", script, served.url]
    assert subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True) == "8.0\n"


@given(st.integers(0, 2**32), st.sampled_from(["matrix", "layer"]), st.integers(1, 3), st.booleans())
def test_random_faults_give_the_right_answer_or_a_worker_error(seed, sharding, count, one_is_sound):
    chance = random.Random(seed)

    def misbehave(worker):
        if (draw := chance.random()) < 0.04:
            worker.forget()
        elif draw < 0.12:
            raise chance.choice([MemoryError(), OSError("gone"), mc.WorkerError("busy")])

    flaky = [Away() for _ in range(count)]
    for worker in flaky:
        worker.before = lambda step, worker=worker: misbehave(worker)
    client = small_client([*flaky, *["cpu"] * one_is_sound], sharding=sharding)
    weights = [torch.randn(rows, 40) for rows in (1, 30, 31)]
    with warnings.catch_warnings(action="ignore", category=mc.MosaicWarning):
        for weight in 3 * weights:
            try:
                assert_applies(bind(client, weight), weight, chance.choice([40, 300]))
            except mc.WorkerError as error:
                assert not one_is_sound and "nothing was computed locally" in str(error)
        for worker in flaky:
            worker.before = lambda step: None
        for weight in weights:
            assert_applies(bind(client, weight), weight, 40)
