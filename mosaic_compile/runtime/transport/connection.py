"""A client's channel to one server: deadlines, bounded retries, and what each failure means."""

import time
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import grpc

from mosaic_compile.errors import UnknownHandleError, WorkerError
from mosaic_compile.runtime.transport import wire
from mosaic_compile.runtime.transport.endpoint import Endpoint
from mosaic_compile.runtime.worker import HandshakeError, NoRoomError

T = TypeVar("T")
Code: TypeAlias = grpc.StatusCode

_OPTIONS = [
    ("grpc.enable_retries", 0),
    ("grpc.service_config_disable_resolution", 1),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
]
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 0.5


class Connection:
    """Messages go in and come out serialised, so that the caller decides what a malformed one means."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint, self.timeout = endpoint, endpoint.timeout
        self._metadata = (("authorization", f"Bearer {endpoint.token}"),) if endpoint.token else None
        options = [
            *wire.CHANNEL_OPTIONS,
            *_OPTIONS,
            ("grpc.keepalive_timeout_ms", int(1000 * max(endpoint.timeout, 20))),
            # A proxy named in the environment would see a plain connection's token.
            ("grpc.enable_http_proxy", int(endpoint.tls and not endpoint.address.is_loopback)),
        ]
        target = f"dns:///{endpoint.address}"
        if endpoint.tls:
            channel = grpc.secure_channel(target, grpc.ssl_channel_credentials(endpoint.authorities), options)
        else:
            channel = grpc.insecure_channel(target, options)
        self.close = channel.close
        kinds = dict.fromkeys(("Renew", "Close", "Allocate", "Stack"), channel.unary_unary)
        kinds |= {"Write": channel.stream_unary, "Multiply": channel.stream_stream}
        self._methods = {
            name: kind(f"/{wire.SERVICE}/{name}", _registered_method=True)  # As generated stubs do.
            for name, kind in kinds.items()
        }

    def send(self, method: str, request: bytes | Iterator[bytes], timeout: float | None = None) -> Any:
        """One attempt at a call. Use it within `run`."""
        return self._methods[method](request, timeout or self.timeout, self._metadata)

    def run(self, attempt: Callable[[], T], retry: bool = True) -> T:
        """Repeat `attempt` for a while if the connection is lost. A missed deadline is final."""
        give_up, pause = None, _FIRST_PAUSE
        while True:
            try:
                return attempt()
            except grpc.RpcError as error:
                code, details = error.code(), error.details() or ""
            patience = self._endpoint.retry_seconds if retry else 0
            give_up = give_up or time.monotonic() + patience
            if code not in (Code.UNAVAILABLE, Code.CANCELLED) or time.monotonic() >= give_up:
                raise self._explain(code, details, patience)
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _explain(self, code: Code, details: str, waited: float) -> WorkerError:
        token = self._endpoint.token
        said = wire.printable(details.replace(token, "<token>") if token else details)
        match code:
            case Code.NOT_FOUND:
                return UnknownHandleError(said)
            case Code.RESOURCE_EXHAUSTED if "larger than max" in details:
                return wire.MalformedError("the message is oversized")
            case Code.RESOURCE_EXHAUSTED:
                return NoRoomError(f"it is out of memory ({said})")
            case Code.UNAUTHENTICATED if token:
                return HandshakeError("it rejected the token. Ask its operator for the right one")
            case Code.UNAUTHENTICATED:
                return HandshakeError(
                    "it needs a token, and none was given. Set MOSAIC_TOKEN or MOSAIC_TOKEN_FILE"
                )
            case Code.UNIMPLEMENTED:
                return HandshakeError(
                    f"it does not speak version {wire.VERSION} of the wire protocol ({said}). Check that it "
                    "is `mosaic-compile serve`, and install the same release on both ends"
                )
            case Code.DEADLINE_EXCEEDED:
                return WorkerError(
                    f"it did not answer within {self.timeout:g} s. If it is only slow, raise "
                    "MOSAIC_TIMEOUT or the RemoteWorker's timeout"
                )
            case Code.UNAVAILABLE | Code.CANCELLED:
                return self._explain_loss(details.lower(), said, waited)
        return WorkerError(f"it answered {code.name} ({said})")

    def _explain_loss(self, details: str, said: str, waited: float) -> WorkerError:
        """gRPC has one code for all of these, so only its text tells them apart."""
        tls, host = self._endpoint.tls, self._endpoint.address.host
        if tls and ("hostname verification" in details or "not in peer certificate" in details):
            return HandshakeError(f"its certificate is not for {host}. Use a name that the certificate lists")
        if tls and "certificate" in details:
            return HandshakeError(
                f"its certificate is not trusted ({said}). Set MOSAIC_CA_FILE or ca_file to the certificate "
                "of the authority that signed it"
            )
        if tls and "wrong_version_number" in details:
            return HandshakeError("it does not use TLS. Start it with --tls-cert, or use grpc://")
        if waited:
            return WorkerError(f"the connection was lost, and did not come back in {waited:g} s ({said})")
        advice = "Check the host and the port, and that `mosaic-compile serve` is running there"
        if not tls and "refused" not in details:
            advice += ". If it uses TLS, use grpcs://"
        return WorkerError(f"it cannot be reached ({said}). {advice}")
