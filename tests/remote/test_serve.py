"""The command: what it prints, what it refuses, and how it stops."""

import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import grpc
import pytest
import torch
from google.protobuf import descriptor_pb2
from grpc_health.v1 import health_pb2, health_pb2_grpc
from remote.rig import Embedded, Process, assert_multiplies, channel, eventually, limbs, upload

import mosaic_compile as mc
from mosaic_compile.cli import serve
from mosaic_compile.cli.main import main
from mosaic_compile.runtime.transport import wire, worker_pb2


@pytest.fixture
def started(monkeypatch):
    """The arguments of each server that would have started. None binds a port."""
    calls = []
    monkeypatch.setattr(serve, "_serve", lambda arguments, *rest: calls.append(arguments))
    return calls


def test_it_prints_its_url_and_reports_health_and_metrics(served):
    assert re.fullmatch(r"grpc://127\.0\.0\.1:[1-9]\d*", served.url)
    with channel(served.url) as connection:
        for name in ("", "mosaic.v1.Worker"):
            reply = health_pb2_grpc.HealthStub(connection).Check(health_pb2.HealthCheckRequest(service=name))
            assert reply.status == reply.SERVING
    names = ("mosaic_product_seconds_total", "mosaic_call_seconds_total")
    before = [served.metric(name) for name in names]
    products = served.metric("mosaic_calls_total", method="Multiply", code="OK")
    worker, matrix = mc.RemoteWorker(served.url), limbs(50, 100)
    assert_multiplies(worker, upload(worker, "w", matrix), matrix)
    assert served.metric("mosaic_calls_total", method="Multiply", code="OK") == products + 1
    assert all(served.metric(name) > value for name, value in zip(names, before, strict=True))
    assert (
        matrix.numel()
        < served.metric("mosaic_memory_used_bytes")
        < served.metric("mosaic_memory_limit_bytes")
    )


def test_it_loads_no_secret_code_takes_a_token_and_stops_on_sigterm(keep):
    process = keep(Process(python=("-X", "importtime"), MOSAIC_TOKEN="open-sesame"))
    with pytest.raises(mc.WorkerError, match="needs a token"):
        mc.RemoteWorker(process.url).connect()
    worker, matrix = mc.RemoteWorker(process.url, token="open-sesame"), limbs(5, 9)
    assert_multiplies(worker, upload(worker, "w", matrix), matrix)
    assert process.metric("mosaic_calls_total", code="UNAUTHENTICATED") == 1
    process.popen.send_signal(signal.SIGTERM)
    assert process.popen.wait(30) == 0
    assert process.popen.stdout.read() == ""
    assert "open-sesame" not in process.log and "Traceback" not in process.log
    loaded = set(re.findall(r"\| +mosaic_compile\.(\S+)$", process.log, re.MULTILINE))
    assert "runtime.transport.service" in loaded
    allowed = r"_extras|errors|export|cli(\.main|\.serve)?|kernels.*|runtime(\.worker|\.transport.*)?"
    assert [name for name in loaded if not re.fullmatch(allowed, name)] == []
    assert not loaded & {"runtime.transport.remote", "runtime.transport.session"}


def test_stopping_finishes_the_calls_under_way_and_health_answers_meanwhile(keep):
    entered, release = threading.Event(), threading.Event()

    class Slow(mc.LocalWorker):
        def gemm(self, handle, limbs):
            entered.set()
            release.wait(30)
            return super().gemm(handle, limbs)

    server = keep(Embedded(Slow()))
    worker, matrix, replies = mc.RemoteWorker(server.url), limbs(5, 9), []
    stack, x = upload(worker, "w", matrix), limbs(1, 9)
    call = threading.Thread(target=lambda: replies.append(worker.gemm(stack, x)))
    call.start()
    assert entered.wait(30)
    with channel(server.url) as connection:
        watch = health_pb2_grpc.HealthStub(connection).Watch(health_pb2.HealthCheckRequest(), timeout=30)
        assert next(watch).status == health_pb2.HealthCheckResponse.SERVING
        stopping = threading.Thread(target=server.stop)
        stopping.start()
        assert next(watch).status == health_pb2.HealthCheckResponse.NOT_SERVING
    release.set()
    call.join()
    stopping.join()
    local = mc.LocalWorker()
    assert torch.equal(replies[0], local.gemm(upload(local, "w", matrix), x))
    with channel(server.url) as connection, pytest.raises(grpc.RpcError):
        health_pb2_grpc.HealthStub(connection).Check(health_pb2.HealthCheckRequest(), timeout=5)


@pytest.mark.parametrize("flag", ["--listen", "--metrics"])
def test_a_busy_port_is_an_error(embedded, capsys, flag):
    busy = embedded.url.removeprefix("grpc://")
    assert main(["serve", "--listen=127.0.0.1:0", flag, busy]) == 1
    assert f"Cannot listen on {busy}" in capsys.readouterr().err


def test_it_listens_on_loopback_by_default(started):
    assert main(["serve"]) == 0
    assert str(started[0].listen) == "127.0.0.1:7443"


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "192.0.2.1", "localhost.example"])
def test_another_address_needs_tls_and_a_token(started, capsys, monkeypatch, certificates, host):
    listen = ["serve", f"--listen={host}:7443"]
    tls = [f"--tls-cert={certificates.server}", f"--tls-key={certificates.key}"]
    assert main(listen) == 1
    assert re.search("not loopback, without TLS .* and a token", capsys.readouterr().err)
    assert main([*listen, *tls]) == 1
    assert "without a token" in capsys.readouterr().err
    monkeypatch.setenv("MOSAIC_TOKEN", "t")
    assert main(listen) == 1
    assert "without TLS" in capsys.readouterr().err
    assert not started
    assert main([*listen, *tls]) == 0
    monkeypatch.delenv("MOSAIC_TOKEN")
    assert main([*listen, "--allow-insecure"]) == 0
    assert len(started) == 2


def test_bad_files_and_devices_are_explained(started, capsys, tmp_path, certificates):
    (tmp_path / "empty").write_text("\n")
    (tmp_path / "spaced").write_text("hunter two")
    cases = {
        "is empty": [f"--token-file={tmp_path / 'empty'}"],
        "with no space": [f"--token-file={tmp_path / 'spaced'}"],
        "Cannot read the token file": ["--token-file=hunter2"],
        "both --tls-cert and --tls-key": [f"--tls-cert={certificates.server}"],
        "its own PEM key": [f"--tls-cert={certificates.stranger}", f"--tls-key={certificates.key}"],
        "Cannot read the TLS key": [f"--tls-cert={certificates.server}", f"--tls-key={tmp_path / 'none'}"],
        "Cannot use 'gpu'": ["--device=gpu"],
        "runs on the CPU": ["--engine=onnxruntime", "--device=cuda"],
    }
    for message, flags in cases.items():
        assert main(["serve", *flags]) == 1
        printed = capsys.readouterr().err
        assert message in printed and "hunter" not in printed
    assert not started


@pytest.mark.parametrize(
    "flag", ["--listen=7443", "--listen=::1:80", "--memory=lots", "--memory=0", "--lease=0", "--lease=nan"]
)
def test_bad_values_are_refused(started, capsys, flag):
    with pytest.raises(SystemExit, match="2"):
        main(["serve", flag])
    assert f"{flag.partition('=')[2]!r} is not" in capsys.readouterr().err


def test_sizes_take_decimal_and_binary_units(started):
    for size in ("123", "500MB", "1.5GiB", "2k"):
        main(["serve", f"--memory={size}"])
    assert [arguments.memory for arguments in started] == [123, 500_000_000, 3 << 29, 2000]


def test_a_missing_extra_is_named(monkeypatch, capsys, started):
    monkeypatch.setitem(sys.modules, "grpc", None)
    assert main(["serve"]) == 1
    assert 'pip install ".[grpc]"' in capsys.readouterr().err
    with pytest.raises(mc.MosaicError, match=r'pip install "\.\[grpc\]"'):
        mc.Client("grpc://127.0.0.1:1")


def test_a_killed_client_is_reclaimed_and_one_that_exits_leaves_at_once(keep):
    script = (
        "import sys, mosaic_compile as mc\n"
        "workers = [mc.RemoteWorker(url) for url in sys.argv[1:]]\n"
        "for worker in workers: worker.allocate('w', 0, 100, 100)\n"
        "print(flush=True); input()"
    )
    brief, patient = keep(Embedded(lease=1)), keep(Embedded(lease=3600))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        subprocess.Popen([sys.executable, "-c", script, brief.url], **pipes) as killed,
        subprocess.Popen([sys.executable, "-c", script, patient.url], **pipes) as polite,
    ):
        killed.stdout.readline()
        polite.stdout.readline()
        assert brief.worker.bytes_held == patient.worker.bytes_held == 40_000
        killed.kill()
        polite.communicate(b"\n")
    assert polite.returncode == 0
    eventually(lambda: brief.store.expired == 1 and not patient.worker.bytes_held)
    assert (brief.worker.bytes_held, brief.store.used, brief.store.clients) == (0, 0, 0)


def test_the_generated_code_matches_the_proto_file(tmp_path):
    protoc = pytest.importorskip("grpc_tools.protoc")
    root, out = Path(wire.__file__).parents[3], tmp_path / "descriptors"
    assert protoc.main(["", f"-I{root}", f"--descriptor_set_out={out}", worker_pb2.DESCRIPTOR.name]) == 0
    (fresh,) = descriptor_pb2.FileDescriptorSet.FromString(out.read_bytes()).file
    for message in fresh.message_type:
        for field in message.field:
            field.ClearField("json_name")
    assert fresh.SerializeToString() == worker_pb2.DESCRIPTOR.serialized_pb
