"""Bearer tokens and TLS files, checked when they are read. No message repeats a token."""

import os
import re
import ssl

from mosaic_compile.errors import UsageError

File = str | os.PathLike[str]

_TOKEN = re.compile(r"[!-~]{1,4096}")
_MAX_FILE_BYTES = 4 << 20


def read_tokens(file: File | None) -> list[str]:
    """The tokens in `file`, else in MOSAIC_TOKEN or MOSAIC_TOKEN_FILE, one a line. Empty if none is set."""
    if file is None:
        text, file = os.environ.get("MOSAIC_TOKEN"), os.environ.get("MOSAIC_TOKEN_FILE")
        if text is not None and file is not None:
            raise UsageError("Both MOSAIC_TOKEN and MOSAIC_TOKEN_FILE are set. Unset one.")
        if file is None:
            return [] if text is None else _lines(text, "MOSAIC_TOKEN")
    return _lines(_read(file, "token file").decode("utf-8-sig", "replace"), f"The token file {file}")


def _lines(text: str, source: str) -> list[str]:
    tokens = [checked_token(line.strip(), source) for line in text.splitlines() if line.strip()]
    if not tokens:  # Most likely a failed substitution, which must not leave a server open.
        raise UsageError(f"{source} is empty. Put a token in it, or leave it out.")
    return tokens


def checked_token(token: object, source: str) -> str:
    if not isinstance(token, str) or not _TOKEN.fullmatch(token):
        raise UsageError(f"{source} is not valid: a token is 1 to 4,096 ASCII characters, with no space.")
    return token


def read_authorities(file: File) -> bytes:
    """The PEM certificates that a client trusts."""
    data = _read(file, "CA file")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=data.decode("ascii", "ignore"))
    except (ssl.SSLError, ValueError):
        raise UsageError(f"The CA file {file} holds no PEM certificate.") from None
    return data


def read_identity(certificate: File, key: File) -> tuple[bytes, bytes]:
    """A server's PEM key and certificate chain."""
    pair = _read(key, "TLS key"), _read(certificate, "TLS certificate")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password=b"")
    except ssl.SSLError:
        raise UsageError(
            f"Cannot use {certificate} and {key} for TLS. They must be a PEM certificate and its own "
            "PEM key, with no password."
        ) from None
    return pair


def _read(file: File, what: str) -> bytes:
    try:
        with open(os.fspath(file), "rb") as stream:
            data = stream.read(_MAX_FILE_BYTES + 1)
    except (OSError, TypeError, ValueError) as error:
        # A token given in place of its file would be the path, so that path is not repeated.
        name = "" if what == "token file" else f" {file}"
        raise UsageError(f"Cannot read the {what}{name}: {getattr(error, 'strerror', error)}.") from None
    if len(data) > _MAX_FILE_BYTES:
        raise UsageError(f"{file} is too large to be a {what}.")
    return data
