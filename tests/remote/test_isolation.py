"""Clients of one server: separate handles, quotas, leases and shared matrices."""

import gc
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from remote.rig import Embedded, assert_multiplies, eventually, limbs, upload
from support import Recorder, assert_near, bind, small_client

import mosaic_compile as mc
from mosaic_compile.errors import UnknownHandleError
from mosaic_compile.kernels.layout import Layout
from mosaic_compile.runtime.transport import service, wire
from mosaic_compile.runtime.transport.store import HANDLE_BYTES
from mosaic_compile.runtime.worker import NoRoomError


@pytest.mark.parametrize("layout", Layout)
@pytest.mark.parametrize(
    ("tokens", "rows", "columns"), [(1, 1, 1), (7, 33, 65), (1000, 1000, 3), (1001, 1000, 3), (2, 3, 700_001)]
)
def test_products_are_exact_in_one_chunk_and_in_several(served, layout, tokens, rows, columns):
    worker, matrix = mc.RemoteWorker(served.url), limbs(columns, rows).transpose(1, 2)
    assert_multiplies(worker, upload(worker, "w", matrix, layout), matrix, tokens, layout)


def test_tensors_past_the_limit_of_one_call_go_in_several(keep, monkeypatch):
    monkeypatch.setattr(wire, "MAX_TENSOR_BYTES", 4 * 10 * 4)
    server = keep(Embedded(Recorder()))
    worker, matrix = mc.RemoteWorker(server.url), limbs(10, 8)
    stack = upload(worker, "w", matrix)
    assert_multiplies(worker, stack, matrix, tokens=9)
    assert [block.shape[1] for block in server.worker.uploads + server.worker.inputs] == [5, 5, 4, 4, 1]
    assert worker.gemm(stack, limbs(0, 8)).shape == (4, 0, 10)


def test_no_client_can_use_replace_or_free_anothers_weights(embedded):
    owner, other, matrix = mc.RemoteWorker(embedded.url), mc.RemoteWorker(embedded.url), limbs(5, 9)
    stack = upload(owner, "w", matrix)
    upload(other, "own", limbs(5, 9))
    other._session()._stack_rows[stack] = 5  # So that the server is the one to refuse.
    inner_name = next(iter(embedded.worker._matrices))
    for attempt in (
        lambda: other.gemm(stack, limbs(1, 9)),
        lambda: other.stack("s", ["w"], 5),
        lambda: other.stack("s", [inner_name], 5),
        lambda: other.write("w", 0, limbs(5, 9)),
    ):
        with pytest.raises(UnknownHandleError):
            attempt()
    other.free("w")
    other.free(stack)
    theirs = limbs(2, 7)
    assert_multiplies(other, upload(other, "w", theirs), theirs)
    other._session().end()
    eventually(lambda: embedded.store.clients == 1)
    assert_multiplies(owner, stack, matrix)


def test_a_session_is_worthless_under_another_token(keep):
    url = keep(Embedded(tokens=["one", "two"])).url
    owner, other = mc.RemoteWorker(url, token="one"), mc.RemoteWorker(url, token="two")
    upload(owner, "w", limbs(5, 9))
    other._session()._id = owner._session()._id
    with pytest.raises(UnknownHandleError):
        other.stack("s", ["w"], 5)


def test_quotas_and_shapes_are_checked_before_anything_is_allocated(keep):
    cost = 4 * 100 * 100 + HANDLE_BYTES
    server = keep(Embedded(Recorder(), memory=3 * cost, client_memory=2 * cost))
    first, second = mc.RemoteWorker(server.url), mc.RemoteWorker(server.url)
    for worker, handle in ((first, "a"), (first, "b"), (first, "b")):
        worker.allocate(handle, Layout.RESIDUES, 100, 100)
    with pytest.raises(NoRoomError, match="--client-memory"):
        first.allocate("c", Layout.RESIDUES, 1, 1)
    second.allocate("a", Layout.RESIDUES, 100, 100)
    with pytest.raises(NoRoomError, match=r"\(--memory"):
        second.allocate("b", Layout.RESIDUES, wire.MAX_ROWS, wire.MAX_COLUMNS)
    with pytest.raises(mc.WorkerError, match="1 to 4,194,304 rows"):
        second.allocate("b", Layout.RESIDUES, wire.MAX_ROWS + 1, 1)
    assert server.worker.events == [("allocate", 100, 100)] * 4
    first.free("a")
    first.allocate("c", Layout.RESIDUES, 100, 100)
    assert server.store.used == 3 * cost


def test_unwritten_memory_and_replaced_parts_are_never_multiplied(embedded):
    worker = mc.RemoteWorker(embedded.url)
    stack = upload(worker, "w", limbs(5, 9))
    worker.allocate("w", Layout.RESIDUES, 50, 9)
    worker.write("w", 0, limbs(20, 9))
    with pytest.raises(mc.WorkerError, match="do not continue"):
        worker.write("w", 30, limbs(20, 9))
    with pytest.raises(UnknownHandleError):
        worker.stack("s", ["w"], 50)
    worker.write("w", 20, limbs(30, 9))
    with pytest.raises(UnknownHandleError):
        worker.gemm(stack, limbs(1, 9))


def test_preloaded_matrices_are_shared_read_only_and_free_of_charge(keep):
    server, shared, own = keep(Embedded(memory=20_000)), limbs(100, 100), limbs(2, 100)
    server.store.preload("shared", Layout.DIGITS, shared)
    assert server.worker._matrices["shared/shared"].limbs.data_ptr() == shared.data_ptr()
    reader, vandal, original = mc.RemoteWorker(server.url), mc.RemoteWorker(server.url), shared.clone()
    upload(reader, "own", own, Layout.DIGITS)
    reader.stack("s", ["own", "shared"], 102)
    with pytest.raises(UnknownHandleError):
        vandal.write("shared", 0, own)
    vandal.free("shared")
    assert_multiplies(vandal, upload(vandal, "shared", own), own)
    del vandal
    eventually(lambda: server.store.clients == 1)
    assert_multiplies(reader, "s", torch.cat([own, original], 1), layout=Layout.DIGITS)


def test_products_share_a_stream_that_closes_by_itself(embedded):
    worker, matrix, lanes = mc.RemoteWorker(embedded.url, timeout=30), limbs(5, 9), []
    stack, deadline = upload(worker, "w", matrix), time.monotonic() + 30
    while len(set(lanes)) < 3 and time.monotonic() < deadline:
        assert_multiplies(worker, stack, matrix)
        lanes += worker._session()._idle_lanes
    assert len(set(lanes)) == 3 < len(lanes)
    eventually(lanes[-1].replies.done, seconds=10)
    assert lanes[-1].replies.code().name == "OK"


def test_clients_that_leave_in_mid_transfer_block_nobody(keep, monkeypatch):
    monkeypatch.setattr(service, "_TRANSFERS", 1)
    worker, matrix = mc.RemoteWorker(keep(Embedded()).url, timeout=30), limbs(10_000, 1)
    stack, session = upload(worker, "w", matrix), worker._session()
    unread = session._send(wire.split(limbs(1000, 1), session=session._id, handle=stack))
    next(unread.replies)
    unread.replies.cancel()
    assert_multiplies(worker, stack, matrix)


def test_an_idle_client_keeps_its_lease(keep):
    server = keep(Embedded(lease=2))
    worker, matrix = mc.RemoteWorker(server.url), limbs(5, 9)
    stack = upload(worker, "w", matrix)
    time.sleep(3)
    assert_multiplies(worker, stack, matrix)


def test_memory_goes_with_the_model_and_with_the_client(embedded):
    client, weights = small_client(embedded.url), [torch.randn(50, 100), torch.randn(60, 200)]
    for weight in weights:
        bind(client, weight)
    assert embedded.worker.bytes_held == client.stats().worker_bytes
    del weight, weights[1]
    gc.collect()
    eventually(lambda: embedded.worker.bytes_held == 4 * (50 + 64) * 100)
    del client
    gc.collect()
    eventually(lambda: not embedded.store.clients)
    assert embedded.worker.bytes_held == embedded.store.used == 0


def test_eight_clients_at_once(served):
    def work(index):
        client, weight = small_client(served.url), torch.randn(20 + index, 128)
        layer = bind(client, weight)
        for x in torch.randn(25, 3, 128):
            assert_near(layer(x, None, x.dtype), x @ weight.T)
        return client.stats().checks_passed

    with ThreadPoolExecutor(8) as threads:
        assert list(threads.map(work, range(8))) == [25] * 8


def test_a_forked_child_has_a_session_of_its_own(served):
    client, weight, x = small_client(served.url), torch.randn(30, 100), torch.randn(2, 100)
    layer = bind(client, weight)
    assert_near(layer(x, None, x.dtype), x @ weight.T)
    uploaded = client.stats().bytes_uploaded
    if not (child := os.fork()):
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(30)
            assert_near(layer(x, None, x.dtype), x @ weight.T)
            assert client.stats().bytes_uploaded == 2 * uploaded
            del layer, weight
            gc.collect()
            bind(client, x)  # Its frees have arrived by now.
            os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
    assert_near(layer(x, None, x.dtype), x @ weight.T)
    assert client.stats().bytes_uploaded == uploaded
