"""One endpoint in front of the ranks of `torchrun`."""

import os
import re
import signal
from pathlib import Path

import pytest
import torch
from remote.rig import Process, assert_multiplies, closed_port, eventually, limbs, upload
from support import PRESETS, assert_near, bind, small_client

import mosaic_compile as mc
from mosaic_compile.errors import UnknownHandleError
from mosaic_compile.kernels.layout import Layout


def ranks(keep, count):
    """Started as `torchrun` would, so that a test can reach each process."""
    with closed_port() as port:
        shared = {"WORLD_SIZE": str(count), "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port)}
    return [keep(Process(RANK=str(rank), GLOO_SOCKET_IFNAME="lo", **shared)) for rank in range(count)]


def test_torchrun(keep):
    with closed_port() as port:
        torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=3", "--master-addr=127.0.0.1"]
    process = keep(Process(python=(*torchrun, f"--master-port={port}"), GLOO_SOCKET_IFNAME="lo"))
    worker = mc.RemoteWorker(process.url)

    for layout in Layout:
        parts = {"a": limbs(1, 70), "b": limbs(100, 70), "c": limbs(2, 70)}
        for handle, matrix in parts.items():
            worker.allocate(handle, layout, *matrix.shape[1:])
            for row in range(0, matrix.shape[1], 24):
                worker.write(handle, row, matrix[:, row : row + 24])
        worker.stack("s", list(parts), 103)
        assert_multiplies(worker, "s", torch.cat(list(parts.values()), 1), 5, layout)

    worker.allocate("half", Layout.RESIDUES, 90, 70)
    worker.write("half", 0, limbs(70, 70))
    with pytest.raises(UnknownHandleError, match="rank 2"):
        worker.stack("t", ["half"], 90)
    upload(worker, "other ring", limbs(4, 70))
    with pytest.raises(mc.WorkerError, match="refused"):
        worker.stack("t", ["b", "other ring"], 104)

    for preset in PRESETS:
        weight, x = torch.randn(50, 100), torch.randn(300, 100)
        assert_near(bind(small_client(process.url, preset), weight)(x, None, x.dtype), x @ weight.T)
    assert not torch.distributed.is_initialized()

    pid = process.popen.pid
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    assert len(children) == 3
    process.popen.send_signal(signal.SIGTERM)
    process.popen.wait(60)
    assert process.popen.stdout.read() == ""
    assert not re.search("SIGKILL|mosaic-compile: error", process.log)
    eventually(lambda: not any(os.path.exists(f"/proc/{child}") for child in children))


def test_a_lost_rank_stops_the_server_with_an_error(keep):
    leader, follower = ranks(keep, 2)
    worker, matrix = mc.RemoteWorker(leader.url, retry_seconds=0), limbs(5, 9)
    stack = upload(worker, "w", matrix)
    assert_multiplies(worker, stack, matrix)
    follower.kill()
    with pytest.raises(mc.WorkerError, match=r"lost one of its ranks|cannot be reached"):
        worker.gemm(stack, matrix)
    assert leader.popen.wait(60) == 1
    assert "stopped because it lost a rank" in leader.log
