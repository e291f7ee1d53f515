"""A stream that carries one product after another, which saves about a quarter of a short round trip."""

import queue
import threading
import time
from collections.abc import Iterator

from mosaic_compile.runtime.transport.connection import Connection

_LONGEST_LIFE = 1.0


class Lane:
    """It takes products only while it is young, and then closes itself.

    So one gRPC deadline serves all its products, and an idle client holds none of the server's threads.
    """

    def __init__(self, connection: Connection, chunks: Iterator[bytes]) -> None:
        life = min(_LONGEST_LIFE, connection.timeout / 10)
        self._closes, self._lock = time.monotonic() + life, threading.Lock()
        self._products: queue.SimpleQueue[Iterator[bytes]] = queue.SimpleQueue()
        self._products.put(chunks)
        self.replies = connection.send("Multiply", self._requests(), connection.timeout + life)

    def offer(self, chunks: Iterator[bytes]) -> bool:
        """Send another product, unless it is too late."""
        with self._lock:
            if accepted := time.monotonic() < self._closes and self.replies.is_active():
                self._products.put(chunks)
        return accepted

    def _requests(self) -> Iterator[bytes]:
        while True:
            try:
                yield from self._products.get(timeout=max(0, self._closes - time.monotonic()))
            except queue.Empty:
                with self._lock:
                    if self._products.empty() and time.monotonic() >= self._closes:
                        return
