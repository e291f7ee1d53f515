"""Server processes that are killed, restarted, frozen or out of memory in mid-generation."""

import copy
import resource
import signal
import threading
import warnings
from pathlib import Path

import pytest
import torch
from remote.rig import Process, Tap, assert_multiplies, limbs, upload
from support import assert_near, small_client
from transformers import GPT2Config, GPT2LMHeadModel

import mosaic_compile as mc
from mosaic_compile.kernels.layout import Layout
from mosaic_compile.runtime.worker import NoRoomError

pytestmark = pytest.mark.usefixtures("same_noise")
PROMPT = torch.tensor([[5, 9, 2, 7]])


class Watched(mc.RemoteWorker):
    """Keeps every masked input, whether or not it arrives."""

    def __init__(self, url, inputs, **settings):
        super().__init__(url, **settings)
        self._inputs = inputs

    def gemm(self, handle, limbs):
        self._inputs.append(limbs.clone())
        return super().gemm(handle, limbs)


class Generation:
    def __init__(self, *urls, sharding="matrix", **settings):
        torch.manual_seed(0)
        torch.compiler.reset()
        config = GPT2Config(
            vocab_size=96,
            n_positions=32,
            n_embd=64,
            n_layer=1,
            n_head=2,
            bos_token_id=None,
            eos_token_id=None,
        )
        self._plain, self._inputs = GPT2LMHeadModel(config).eval(), []
        self.client = small_client(
            [Watched(url, self._inputs, **settings) for url in urls], sharding=sharding
        )
        self._model = mc.compile(copy.deepcopy(self._plain), client=self.client)

    def run(self, fault=lambda: None):
        """Generate, with `fault` after the third token, and compare every step with the plain model."""

        def interrupt(ids, scores):
            if ids.shape[1] == PROMPT.shape[1] + 2:
                fault()
            return scores

        options = {
            "max_new_tokens": 6,
            "do_sample": False,
            "output_logits": True,
            "return_dict_in_generate": True,
        }
        out = self._model.generate(PROMPT, logits_processor=[interrupt], **options)
        with torch.no_grad():
            expected = self._plain(out.sequences[:, :-1]).logits[0, PROMPT.shape[1] - 1 :]
        assert len(expected) == 6
        assert_near(torch.cat(out.logits), expected)
        assert not self.client.stats().local_layers
        self._assert_no_mask_was_reused()

    def _assert_no_mask_was_reused(self):
        """Under one mask, two inputs would differ by little. Only sending the very same one again is safe."""
        for width in {x.shape[2] for x in self._inputs}:
            sent = torch.cat([x for x in self._inputs if x.shape[2] == width], 1)
            rows = self.client._parameters.ring.elements(sent).unique(dim=0).double()
            assert len(rows) > 6 and torch.pdist(rows, p=float("inf")).min() > 1 << 24


@pytest.mark.parametrize(("sharding", "fault"), [("matrix", signal.SIGKILL), ("layer", signal.SIGSTOP)])
def test_work_moves_off_a_killed_or_frozen_worker(keep, served, sharding, fault):
    doomed = keep(Process())
    generation = Generation(doomed.url, served.url, sharding=sharding, timeout=3, retry_seconds=0.3)
    cause = "the connection was lost" if fault == signal.SIGKILL else "it did not answer within 3 s"
    with pytest.warns(mc.MosaicWarning, match=f"Worker {doomed.url} failed: {cause}.* moves") as caught:
        generation.run(lambda: doomed.popen.send_signal(fault))
    assert sum(warning.category is mc.MosaicWarning for warning in caught) == 1
    assert generation.client.stats().failovers > 0


def test_the_only_worker_is_frozen_restarted_and_killed(keep):
    first = keep(Process())
    generation = Generation(first.url, timeout=3, retry_seconds=90)
    worker = generation.client._pool.members[0].worker

    with pytest.raises(
        mc.WorkerError, match=f"{first.url} failed: it did not answer .* nothing was computed"
    ):
        generation.run(lambda: first.popen.send_signal(signal.SIGSTOP))
    freeing = threading.Thread(target=worker.free, args=("anything",))
    freeing.start()
    freeing.join(2)
    assert not freeing.is_alive()
    uploaded = generation.client.stats().bytes_uploaded
    first.popen.send_signal(signal.SIGCONT)
    generation.run()
    assert generation.client.stats().bytes_uploaded == uploaded

    successors = []

    def restart():
        first.kill()
        successors.append(keep(Process(port=first.port)))  # The client has to wait while it starts.

    generation.run(restart)
    assert generation.client.stats().bytes_uploaded == 2 * uploaded

    object.__setattr__(worker._endpoint, "retry_seconds", 0.3)
    with pytest.raises(mc.WorkerError, match=f"{first.url} failed: the connection was lost"):
        generation.run(successors[0].kill)


def test_a_broken_connection_costs_no_upload(keep, served):
    tap = keep(Tap(served.url))
    generation = Generation(tap.url)
    with warnings.catch_warnings(action="error", category=mc.MosaicWarning):
        generation.run(tap.cut)
    stats = generation.client.stats()
    assert len(tap.streams) == 2 and stats.bytes_uploaded == stats.worker_bytes


def test_workers_that_run_out_of_memory(keep, served):
    small, tap = keep(Process("--memory=250kB")), keep(Tap(served.url))
    generation = Generation(small.url, tap.url, retry_seconds=0.3)
    both = f"(?=.*{tap.url} failed: the connection)(?=.*{small.url} failed: it is out of memory .*--memory)"
    with pytest.warns(mc.MosaicWarning), pytest.raises(mc.WorkerError, match=both):
        generation.run(tap.close)
    # The first client still holds nearly all of the small server.
    with pytest.warns(mc.MosaicWarning, match=f"{small.url} failed: it is out of memory"):
        Generation(small.url, served.url).run()


def test_a_server_survives_a_failed_allocation(keep):
    process = keep(Process("--memory=100GB"))
    worker, matrix = mc.RemoteWorker(process.url), limbs(5, 9)
    stack = upload(worker, "w", matrix)
    mapped = int(Path(f"/proc/{process.popen.pid}/statm").read_text().split()[0]) * resource.getpagesize()
    resource.prlimit(process.popen.pid, resource.RLIMIT_AS, (mapped + (1 << 30),) * 2)
    with pytest.raises(NoRoomError, match="out of memory"):
        worker.allocate("large", Layout.RESIDUES, 1 << 15, 1 << 15)
    assert process.metric("mosaic_memory_used_bytes") < 10_000
    assert_multiplies(worker, stack, matrix)
