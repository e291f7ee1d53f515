import contextlib
import datetime
import ipaddress
import os
import types

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from remote.rig import SETTINGS, Embedded, Process


@pytest.fixture(scope="module", autouse=True)
def _own_settings():
    """Neither a developer's token nor a proxy takes part."""
    with pytest.MonkeyPatch.context() as patch:
        for name in SETTINGS:
            patch.delenv(f"MOSAIC_{name}", raising=False)
        patch.setenv("no_proxy", f"127.0.0.1,{os.environ.get('no_proxy', '')}")
        yield


@pytest.fixture
def keep():
    """Closes what it is given when the test ends."""
    with contextlib.ExitStack() as stack:
        yield lambda thing: stack.enter_context(contextlib.closing(thing))


@pytest.fixture
def embedded(keep):
    return keep(Embedded())


@pytest.fixture(scope="session")
def served():
    """A server process that tests share, and leave as they found it."""
    with contextlib.closing(Process()) as process:
        yield process


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    """Self-signed, as in the manual. All but `stranger` share `key`."""
    folder, key = tmp_path_factory.mktemp("tls"), ec.generate_private_key(ec.SECP256R1())
    pem, loopback = serialization.Encoding.PEM, x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    files = {"key": key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())}
    for name, signer, host, days in (
        ("server", key, loopback, 1),
        ("expired", key, loopback, -1),
        ("elsewhere", key, x509.DNSName("elsewhere.example"), 1),
        ("stranger", ec.generate_private_key(ec.SECP256R1()), loopback, 1),
    ):
        subject, now = x509.Name.from_rfc4514_string(f"CN={name}"), datetime.datetime.now(datetime.UTC)
        period = now - datetime.timedelta(2), now + datetime.timedelta(days)
        builder = x509.CertificateBuilder(subject, subject, signer.public_key(), 1, *period)
        builder = builder.add_extension(x509.SubjectAlternativeName([host]), critical=False)
        files[name] = builder.sign(signer, hashes.SHA256()).public_bytes(pem)
    for name, data in files.items():
        (folder / name).write_bytes(data)
    return types.SimpleNamespace(**{name: folder / name for name in files})
