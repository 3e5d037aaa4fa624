"""`/metrics`, for Prometheus."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from softpid.live.scan.frames import Percentiles
from softpid.web.board import FIELDS, Glance

_LOOP = {
    "pv": "The measurement, in sensor units; NaN unless its quality is good.",
    "sp": "The working setpoint, in sensor units.",
    "out": "The output, in percent.",
    "mode": "0 auto, 1 manual, 2 off.",
    "quality": "0 good, 1 stale, 2 bad.",
    "alarms": "The active alarms, as bits.",
    "unacknowledged": "The unacknowledged alarms, as bits.",
    "tripped": "1 from a trip until its reset.",
}


def _summary(name: str, meaning: str, microseconds: Percentiles) -> Metric:
    summary = Metric(name, meaning, "summary")  # the only type that may have quantiles
    quantiles = {"0.5": microseconds["p50"], "0.99": microseconds["p99"], "1": microseconds["max"]}
    for quantile, value in quantiles.items():
        if value is not None:
            summary.add_sample(name, {"quantile": quantile}, value / 1e6)
    return summary


class Snapshot(Collector):
    """Made on the event loop. It holds copies only, so another thread can write the slow text."""

    def __init__(self, glance: Glance, pages: int) -> None:
        self.stats, self.scan, self.broker = glance.stats, glance.scan, glance.broker
        self.pages = pages
        blocks = glance.board.session.config.blocks
        rows = zip(glance.board.names, glance.table.tolist(), strict=False)
        self.rows = {name: row for name, row in rows if blocks[name].has_alarms}

    def collect(self) -> Iterator[Metric]:
        running = self.scan == "running"
        yield GaugeMetricFamily("softpid_scan_running", "1 while ticks are run.", running)
        for name, meaning, count in (
            ("softpid_ticks", "Ticks run.", self.stats["ticks"]),
            ("softpid_missed_ticks", "Ticks that were never run.", self.stats["missed"]),
            ("softpid_late_ticks", "Ticks that began over half a period late.", self.stats["late"]),
        ):
            yield CounterMetricFamily(name, meaning, count)
        late, scan = self.stats["lateness_us"], self.stats["scan_us"]
        yield _summary("softpid_lateness_seconds", "How late ticks began, since the start.", late)
        yield _summary("softpid_scan_seconds", "How long scans took, since the start.", scan)
        if self.broker != "off":
            connected = self.broker == "connected"
            yield GaugeMetricFamily("softpid_broker_connected", "1 while connected.", connected)
        yield GaugeMetricFamily("softpid_pages", "Open sockets of browsers.", self.pages)
        for field, meaning in _LOOP.items():
            family = GaugeMetricFamily(f"softpid_loop_{field}", meaning, labels=["loop"])
            column = FIELDS.index(field)
            for name, row in self.rows.items() if running else ():
                family.add_metric([name], row[column])
            yield family
