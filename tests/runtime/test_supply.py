"""Masks are used once and bounded in memory, whatever threads and forks do."""

import io
import multiprocessing
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from support import Recorder, assert_near, bind, outsource, small_client
from uniformity import assert_fresh

import mosaic_compile as mc
from mosaic_compile.protocol.linear import ActivationMasks


def distinct_rows(messages):
    rows = torch.cat(messages, 1).transpose(0, 1).flatten(1)
    return len(rows.unique(dim=0)), len(rows)


def test_threads_never_share_a_mask():
    model, worker = torch.nn.Sequential(torch.nn.Linear(32, 32)), Recorder()
    compiled, client = outsource(model, small_client(worker), dynamic=True)

    def work(index):
        for _ in range(60):
            x = torch.randn(2 + index, 32)
            assert_near(compiled(x), model(x))
            compiled(x * 0)  # What is sent is then the mask itself.

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as threads:
            list(threads.map(work, range(4)))
    finally:
        sys.setswitchinterval(interval)
    assert distinct_rows(worker.inputs) == (1680, 1680)
    assert (client.stats().weights_uploaded, client.stats().checks_passed) == (1, 480)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("workers", [1, 2])
def test_a_forked_child_drops_the_masks_made_ahead(workers):
    worker, w, x = Recorder(), torch.randn(8, 3000), torch.randn(1, 3000)
    layer = bind(small_client([worker, "cpu"][:workers]), w)
    layer(x, None, x.dtype)
    expected, (receive, send) = x @ w.T, multiprocessing.Pipe(False)

    def child():
        torch.set_num_threads(1)
        assert_near(layer(x, None, x.dtype), expected, 0.01)
        send.send(worker.inputs[-1].numpy())

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    layer(x, None, x.dtype)
    assert receive.poll(60)
    assert_fresh(worker.inputs[-1], torch.from_numpy(receive.recv()))
    process.join()


@pytest.mark.parametrize("limit", [0, 3000, 20_000, 1 << 30])
def test_masks_stay_within_their_memory_bound(monkeypatch, limit):
    worker, weights = Recorder(), [torch.randn(40, 32) for _ in range(3)]
    client, layers = small_client(worker, mask_memory=limit), []
    for step in range(150):
        if step % 50 == 0:
            layers.append(bind(client, weights[len(layers)]))
        for layer, w in zip(layers, weights, strict=False):
            x = torch.randn(1 + step % 3, 32)
            assert_near(layer(x, None, x.dtype), x @ w.T)
            layer(x * 0, None, x.dtype)
        batches = [batch for layer in layers for batch in (layer.supply._ready, layer.supply._next) if batch]
        assert sum(batch._values.nbytes for batch in batches) <= limit
    assert len(set(distinct_rows(worker.inputs))) == 1


def test_each_token_does_an_even_share_of_the_refill(monkeypatch):
    client, weights = small_client(), [torch.randn(3008, 64) for _ in range(16)]
    layers, work, fill = [bind(client, w) for w in weights], [], ActivationMasks.fill

    def counted(self, columns):
        before = self._filled
        fill(self, columns)
        work[-1] += (self._filled - before) * self.count

    monkeypatch.setattr(ActivationMasks, "fill", counted)
    for _ in range(140):
        work.append(0)
        for layer in layers:
            layer(torch.ones(1, 64), None, torch.float32)
    assert set(work) == {16 * (3008 + 64)}


def test_long_inputs_go_in_bounded_chunks():
    worker, w, x = Recorder(), torch.randn(8, 16), torch.randn(1300, 16)
    assert_near(bind(small_client(worker), w)(x, None, x.dtype), x @ w.T)
    assert [message.shape[1] for message in worker.inputs] == [512, 512, 276]


def test_weights_are_masked_in_blocks_with_a_progress_bar_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    for stream, shown in ((Terminal(), True), (io.StringIO(), False)):
        monkeypatch.setattr(sys, "stderr", stream)
        monkeypatch.setenv("TERM", "xterm")
        worker, w = Recorder(), torch.randn(5000, 16)
        bind(small_client(worker), w)
        assert ("Masking weights" in stream.getvalue()) == shown
        assert [upload.shape[1] for upload in worker.uploads] == [64, 2048, 2048, 904]


def test_a_weight_edited_in_secret_is_never_sent_under_its_old_mask():
    worker, w = Recorder(), torch.randn(8, 16)
    layer = bind(small_client(worker), w)
    worker._matrices.clear()
    w.data[0, 1] += 1
    with pytest.raises(mc.MosaicError, match=r"client.refresh\(\)"):
        layer(w, None, w.dtype)
    assert sum(upload.shape[1] == 8 for upload in worker.uploads) == 1
