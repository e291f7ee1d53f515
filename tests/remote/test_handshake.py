"""Tokens, certificates, versions and URLs: each mistake has its own message, before anything is masked."""

import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from remote.rig import Embedded, Process, Tap, assert_multiplies, closed_port, limbs, upload
from support import assert_near, bind, small_client

import mosaic_compile as mc
from mosaic_compile.errors import UsageError
from mosaic_compile.runtime import cache
from mosaic_compile.runtime.transport import wire
from mosaic_compile.runtime.transport.address import parse_url


@pytest.fixture
def refusal(monkeypatch):
    """The message for a worker that cannot be used, which must come before any masking."""
    monkeypatch.setattr(cache, "prepare_width", lambda *_: pytest.fail("masking began"))

    def message(worker, *others):
        with pytest.raises(mc.WorkerError) as caught:
            bind(small_client([worker, *others]), torch.randn(8, 8))
        assert getattr(worker, "name", worker) in str(caught.value)
        return str(caught.value)

    return message


@pytest.fixture
def secure(keep, certificates):
    def start(name):
        return keep(
            Embedded(identity=(certificates.key.read_bytes(), getattr(certificates, name).read_bytes()))
        )

    return start


def test_tls_and_a_token_from_files_hide_the_token(keep, certificates, tmp_path, monkeypatch):
    (tmp_path / "accepted").write_text("first-secret\r\nsecond-secret\n")
    (tmp_path / "mine").write_text("second-secret\n")
    tls = f"--tls-cert={certificates.server}", f"--tls-key={certificates.key}"
    tap = keep(Tap(keep(Process(*tls, f"--token-file={tmp_path / 'accepted'}")).url))
    assert tap.url.startswith("grpcs://")
    monkeypatch.setenv("MOSAIC_TOKEN_FILE", str(tmp_path / "mine"))
    monkeypatch.setenv("MOSAIC_CA_FILE", str(certificates.server))
    weight, x = torch.randn(30, 100), torch.randn(2, 100)
    assert_near(bind(small_client(tap.url), weight)(x, None, x.dtype), x @ weight.T)
    ((sent, _),) = tap.streams
    assert len(sent) > 4 * weight.numel() and b"secret" not in sent and b"mosaic.v1" not in sent


def test_a_wrong_or_missing_token(keep, refusal):
    url = keep(Embedded(tokens=["right"])).url
    message = refusal(mc.RemoteWorker(url, token="mistaken"))
    assert "rejected the token" in message and "mistaken" not in message
    assert "needs a token" in refusal(url)
    assert "needs a token" in refusal(url, "cpu"), "another worker must not paper over it"


def test_a_client_can_try_again_once_the_server_is_mended(keep):
    server = keep(Embedded())
    tap, weight = keep(Tap(keep(Embedded(tokens=["other"])).url)), torch.randn(8, 8)
    client = small_client(tap.url)
    with pytest.raises(mc.WorkerError, match="needs a token"):
        bind(client, weight)
    tap.port = int(server.url.rpartition(":")[2])
    assert_near(bind(client, weight)(weight, None, weight.dtype), weight @ weight.T)


def test_bad_certificates(secure, embedded, certificates, refusal):
    url = secure("server").url
    assert "certificate is not trusted" in refusal(url)
    assert "certificate is not trusted" in refusal(mc.RemoteWorker(url, ca_file=certificates.stranger), "cpu")
    expired = mc.RemoteWorker(secure("expired").url, ca_file=certificates.expired)
    assert "certificate has expired" in refusal(expired)
    elsewhere = mc.RemoteWorker(secure("elsewhere").url, ca_file=certificates.elsewhere)
    assert "certificate is not for 127.0.0.1" in refusal(elsewhere)
    assert "use grpcs://" in refusal(url.replace("grpcs", "grpc"))
    assert "use grpc://" in refusal(embedded.url.replace("grpc", "grpcs"))


def test_another_version(embedded, refusal, monkeypatch):
    monkeypatch.setattr(wire, "SERVICE", "mosaic.v2.Worker")
    message = refusal(embedded.url)
    assert "this server speaks version 1" in message and "same release" in message


def test_another_service(refusal):
    server = grpc.server(ThreadPoolExecutor(1))
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    assert "Check that it is `mosaic-compile serve`" in refusal(f"grpc://127.0.0.1:{port}")
    server.stop(0)


def test_a_closed_port(refusal):
    with closed_port() as port:
        assert re.search(
            "cannot be reached .* Check the host and the port", refusal(f"grpc://127.0.0.1:{port}")
        )


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("http://127.0.0.1:7443", "scheme 'http' is unknown"),
        ("grcp://127.0.0.1:7443", "scheme 'grcp' is unknown"),
        ("grpc:/127.0.0.1:7443", "no scheme"),
        ("127.0.0.1:7443", "grpcs://host:7443"),
        ("grpc://127.0.0.1", "a host and a port"),
        ("grpc://127.0.0.1:0", "a host and a port"),
        ("grpc://127.0.0.1:70000", "a host and a port"),
        ("grpc://127.0.0:7443", "a host and a port"),
        ("grpc://:7443", "a host and a port"),
        ("grpc://::1:7443", "a host and a port"),
        ("grpc://127.0.0.1:7443/path", "no path"),
        ("grpc://hunter2@127.0.0.1:7443", "a token goes in MOSAIC_TOKEN"),
        ("grpc://127.0.0.1:7443?token=hunter2", "a token goes in MOSAIC_TOKEN"),
    ],
)
def test_mistyped_urls(url, message):
    with pytest.raises(UsageError, match=message) as caught:
        mc.Client(url)
    assert "hunter2" not in str(caught.value)


@given(st.text() | st.from_regex(r"\Agrpcs?://[\[\]\w.:/-]{0,12}:\d{0,6}/?\Z"))
def test_any_text_is_a_url_that_round_trips_or_a_usage_error(text):
    try:
        address, tls = parse_url(text)
    except UsageError as error:
        assert "grpcs://HOST:PORT" in str(error)
    else:
        assert parse_url(address.url(tls)) == (address, tls)


def test_a_token_goes_in_clear_only_to_loopback(monkeypatch):
    """Making a worker connects to nothing."""
    monkeypatch.setenv("MOSAIC_TOKEN", "hunter2")
    for host in ("192.0.2.1", "127.0.0.1.example", "[2001:db8::1]"):
        with pytest.raises(UsageError, match="Refusing to send a token in clear"):
            mc.Client(f"grpc://{host}:7443")
    urls = ["grpc://localhost:1", "grpc://[::1]:1", "grpc://127.0.0.2:1", "grpcs://192.0.2.1:1"]
    workers = [*map(mc.RemoteWorker, urls), mc.RemoteWorker("grpc://192.0.2.1:1", allow_clear_token=True)]
    monkeypatch.setenv("MOSAIC_ALLOW_CLEAR_TOKEN", "1")
    workers.append(mc.RemoteWorker("grpc://192.0.2.1:1"))
    assert all(worker._opened is None and "hunter2" not in repr([worker, vars(worker)]) for worker in workers)


def test_a_proxy_in_the_environment_never_sees_a_plain_connection(keep, embedded, monkeypatch):
    proxy = keep(Tap(embedded.url))
    monkeypatch.setenv("grpc_proxy", proxy.url.replace("grpc", "http"))
    monkeypatch.setenv("no_grpc_proxy", "")
    monkeypatch.delenv("no_proxy")
    mc.RemoteWorker(embedded.url, token="hunter2").connect()
    assert proxy.streams == []


def test_bad_settings(tmp_path, monkeypatch):
    (tmp_path / "two").write_text("a\nb\n")
    for settings, message in (
        ({"token": "hunter2\n"}, "1 to 4,096 ASCII"),
        ({"token": ""}, "1 to 4,096 ASCII"),
        ({"token": "a", "token_file": tmp_path / "two"}, "not both"),
        ({"token_file": tmp_path / "two"}, "a client sends one"),
        ({"ca_file": tmp_path / "two"}, "no PEM certificate"),
        ({"ca_file": tmp_path}, "Cannot read the CA file"),
        ({"timeout": 0}, "timeout must be"),
        ({"timeout": float("nan")}, "timeout must be"),
        ({"retry_seconds": "1"}, "retry_seconds must be"),
    ):
        with pytest.raises(UsageError, match=message):
            mc.RemoteWorker("grpcs://127.0.0.1:1", **settings)
    with pytest.raises(UsageError, match="does not use TLS"):
        mc.RemoteWorker("grpc://127.0.0.1:1", ca_file=tmp_path / "two")
    for name, value, message in (("MOSAIC_TIMEOUT", "soon", "must be"), ("MOSAIC_TOKEN", "", "is empty")):
        monkeypatch.setenv(name, value)
        with pytest.raises(UsageError, match=f"{name} {message}"):
            mc.RemoteWorker("grpc://127.0.0.1:1")


def test_a_pickle_holds_the_settings_but_no_token_or_session(keep, tmp_path):
    url, matrix = keep(Embedded(tokens=["hunter2"])).url, limbs(3, 4)
    assert b"hunter2" not in pickle.dumps(small_client(mc.RemoteWorker(url, token="hunter2")))
    (tmp_path / "token").write_text("hunter2")
    worker = mc.RemoteWorker(url, token_file=tmp_path / "token", timeout=17)
    stack = upload(worker, "w", matrix)
    twin = pickle.loads(pickle.dumps(worker))
    assert twin._endpoint == worker._endpoint
    with pytest.raises(mc.WorkerError, match="does not hold"):
        twin.stack("s", ["w"], 3)
    assert_multiplies(worker, stack, matrix)
