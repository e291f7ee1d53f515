"""What a server reports to Prometheus: totals only, with no label that names a client."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from mosaic_compile.runtime.transport.service import Service
from mosaic_compile.runtime.transport.store import Store


class _Totals(Collector):
    """Reads the server's own counts when scraped, which keeps the cost out of each call."""

    def __init__(self, store: Store, service: Service) -> None:
        self._store, self._service = store, service

    def collect(self) -> Iterator[Metric]:
        store = self._store
        calls = CounterMetricFamily("mosaic_calls", "Finished calls.", labels=("method", "code"))
        seconds = CounterMetricFamily(
            "mosaic_call_seconds", "Time spent in calls.", labels=("method", "code")
        )
        for labels, (count, total) in self._service.totals().items():
            calls.add_metric(labels, count)
            seconds.add_metric(labels, total)
        yield from (calls, seconds)
        yield CounterMetricFamily("mosaic_product_seconds", "Time spent multiplying.", store.product_seconds)
        yield CounterMetricFamily("mosaic_expired_clients", "Clients whose lease ran out.", store.expired)
        yield GaugeMetricFamily("mosaic_clients", "Clients that hold something.", store.clients)
        yield GaugeMetricFamily("mosaic_memory_used_bytes", "Memory charged to clients.", store.used)
        yield GaugeMetricFamily("mosaic_memory_limit_bytes", "The quota of all clients.", store.memory)
        yield GaugeMetricFamily("mosaic_preloaded_bytes", "Shared, read-only matrices.", store.preloaded)


def registry_for(store: Store, service: Service) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_Totals(store, service))
    ProcessCollector(registry=registry)
    return registry
