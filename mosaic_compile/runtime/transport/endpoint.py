"""How a client reaches one server."""

import dataclasses

from mosaic_compile.runtime.transport.address import Address


@dataclasses.dataclass(frozen=True)
class Endpoint:
    address: Address
    tls: bool
    token: str | None = dataclasses.field(repr=False)
    authorities: bytes | None = dataclasses.field(repr=False)
    """PEM certificates, or None for gRPC's own list of public authorities."""
    timeout: float
    retry_seconds: float
