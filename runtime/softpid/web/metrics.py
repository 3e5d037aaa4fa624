"""`/metrics`, for Prometheus."""

from collections.abc import Iterator
from typing import Literal

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from softpid.web.board import FIELDS, Glance

_COUNTERS: dict[Literal["ticks", "missed", "late"], tuple[str, str]] = {
    "ticks": ("softpid_ticks", "Ticks run."),
    "missed": ("softpid_missed_ticks", "Ticks that were never run."),
    "late": ("softpid_late_ticks", "Ticks that began over half a period late."),
}
_TIMES: dict[Literal["lateness_us", "scan_us"], tuple[str, str]] = {
    "lateness_us": ("softpid_lateness_seconds", "How late ticks began, since the start."),
    "scan_us": ("softpid_scan_seconds", "How long scans took, since the start."),
}
_QUANTILES: dict[Literal["p50", "p99", "max"], str] = {"p50": "0.5", "p99": "0.99", "max": "1"}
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


class Snapshot(Collector):
    """Made on the event loop. It holds copies only, so another thread can do the slow `text`."""

    def __init__(self, glance: Glance, pages: int) -> None:
        blocks = glance.board.session.config.blocks
        self.stats, self.scan, self.broker = glance.stats, glance.scan, glance.broker
        self.pages = pages
        self.rows = {
            name: row
            for name, row in zip(glance.board.names, glance.table.tolist(), strict=False)
            if blocks[name].has_alarms
        }

    def text(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        running = self.scan == "running"
        yield GaugeMetricFamily("softpid_scan_running", "1 while ticks are run.", running)
        for counter, (name, meaning) in _COUNTERS.items():
            yield CounterMetricFamily(name, meaning, self.stats[counter])
        for key, (name, meaning) in _TIMES.items():
            summary = Metric(name, meaning, "summary")  # the only type that may have quantiles
            for statistic, quantile in _QUANTILES.items():
                if (microseconds := self.stats[key][statistic]) is not None:
                    summary.add_sample(name, {"quantile": quantile}, microseconds / 1e6)
            yield summary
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
