"""Hosts, ports and URLs. Nothing here touches the network."""

import dataclasses
import ipaddress
import re

from mosaic_compile.errors import UsageError

_HOST_PORT = re.compile(
    r"(?:\[(?P<ipv6>[0-9A-Fa-f:.]+)\]|(?P<name>\w[\w.-]{0,252})):(?P<port>\d{1,5})", re.ASCII
)
_SCHEMES = {"grpc": False, "grpcs": True}


@dataclasses.dataclass(frozen=True)
class Address:
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        """Of all names, only `localhost` counts: what another resolves to can change."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    def url(self, tls: bool) -> str:
        return f"{'grpcs' if tls else 'grpc'}://{self}"


def parse_address(text: str) -> Address | None:
    """HOST:PORT, with an IPv6 host in brackets. None if `text` is anything else."""
    match = _HOST_PORT.fullmatch(text)
    if not match or int(match["port"]) > 65535:
        return None
    host = match["ipv6"] or match["name"]
    if match["ipv6"] or host.replace(".", "").isdigit():
        try:
            ipaddress.ip_address(host)
        except ValueError:
            return None
    return Address(host, int(match["port"]))


def parse_url(url: object) -> tuple[Address, bool]:
    """The address of a worker, and whether it uses TLS."""
    advice = "Write grpcs://HOST:PORT for TLS, or grpc://HOST:PORT for a plain connection."
    if not isinstance(url, str):
        raise UsageError(f"A worker's URL is a string, not {type(url).__name__}. {advice}")
    if any(mark in url for mark in "@?#"):  # It is not repeated, since it may hold a token.
        raise UsageError(
            f"A worker's URL takes no user, query or fragment; a token goes in MOSAIC_TOKEN. {advice}"
        )
    scheme, separator, rest = url.partition("://")
    address = parse_address(rest.removesuffix("/"))
    if not separator:
        problem = "it has no scheme"
    elif scheme.lower() not in _SCHEMES:
        problem = f"the scheme {scheme[:20]!r} is unknown"
    elif not address or not address.port:
        problem = "the scheme must be followed by a host and a port from 1 to 65535, and no path"
    else:
        return address, _SCHEMES[scheme.lower()]
    raise UsageError(f"{url[:300]!r} is not a worker's URL: {problem}. {advice}")
