"""The board as Prometheus metrics. ``firmware_config/prometheus-alerts.yml`` has rules for them."""

import time

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from kerbcast.forecaster.output.warning import EXPECTED, NOW
from kerbcast.forecaster.watch.health import FAULTS, INCIDENT
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.conditions import FAULTY, STALE, Present, find_present, see, sign_until
from kerbcast_tools.dashboard.fleet import Viewing, series_problems
from kerbcast_tools.dashboard.routes import routes_on
from kerbcast_tools.dashboard.series import Series

OUTCOMES = ("kept", "repeat", "malformed", "oversize", "unknown_schema", "past_limit")
_OF_A_BOX = {
    "online": ("online", "1 while the box is connected to its uplink."),
    "ok": ("ok", "1 while the box reports no fault."),
    "outbox_messages": ("depth", "Messages waiting in the box's outbox."),
    "outbox_dropped": ("dropped", "Messages that the box's full outbox has dropped."),
}
_OF_A_SERIES = {
    "detector_fault": "1 while the detector is silent, stuck, reading zeros or out of range.",
    "incident": "1 while readings are far outside their forecast.",
    "regime_changed": "1 while the road is in another regime than its bundle was built in.",
    "stale": "1 while forecasts are overdue, or are not of the present.",
    "forecast_age_seconds": "Since the last forecast came.",
    "error_ratio": "Recent error at the nearest horizon, over that of repeating the last reading.",
    "coverage_ratio": "Share of recent readings within the nearest horizon's band.",
    "missed_messages": "Messages that never came, going by seq.",
    "congested": "1 while readings are past the series' limit. Absent with no limit, or when the road is not known.",
    "congestion_expected": "1 while readings are expected to pass the limit. Absent likewise.",
    "congestion_chance": "Of a reading past the limit within half an hour. Absent likewise.",
}
_OF_A_TRIP = "The forecast of a trip along the route, and its bounds. Absent when the road is not known."
_OF_A_ROUTE = {
    "sign_seconds": "The time that the route's sign shows. Absent while it is blank.",
    "queue_meters": "The length of the queues along the route. Absent when the road is not known.",
    "incidents": "How many incidents the route has. Absent while it has no current forecast.",
    "blocked": "1 while nothing gets through. Absent likewise.",
    "estimated_stations": "How many of the route's stations gave no sound reading.",
}


class BoardMetrics(Collector):
    """Reads the board at each scrape."""

    def __init__(self, board: Board, viewing: Viewing) -> None:
        self._board, self._viewing = board, viewing

    def _values(self, series: Series, now: float, present: Present) -> tuple[float | None, ...]:
        """In the order of _OF_A_SERIES."""
        stale = any(problem.kind == "stale" for problem in series_problems(series, self._board, now, self._viewing))
        flags = series.detector in FAULTS, series.detector == INCIDENT, bool(series.regime), stale
        age = now - series.fresh_at if series.forecast else None
        is_known = see(series, self._board, now, present).is_known
        warned: tuple[float | None, ...] = None, None, None
        if is_known and (warning := series.forecast.get("warning")):
            warned = warning["state"] == NOW, warning["state"] == EXPECTED, warning["chance"]
        return *flags, age, series.error_ratio, series.coverage, series.missed, *warned

    def collect(self) -> list[Metric]:
        board, now = self._board, time.time()
        messages = CounterMetricFamily("kerbcast_messages", "Messages, by what became of them.", labels=["outcome"])
        boxes = {
            key: GaugeMetricFamily(f"kerbcast_box_{name}", text, labels=["box"])
            for name, (key, text) in _OF_A_BOX.items()
        }
        labels = ["station", "variable", "box"]
        gauges = [
            GaugeMetricFamily(f"kerbcast_series_{name}", text, labels=labels) for name, text in _OF_A_SERIES.items()
        ]
        with board.lock:
            own = [
                GaugeMetricFamily(
                    "kerbcast_alert_targets_failing", "How many are not being reached.", len(board.alert_faults)
                ),
                GaugeMetricFamily("kerbcast_broker_connected", "1 while subscribed.", "broker" not in board.trouble),
                GaugeMetricFamily(
                    "kerbcast_history_writable", "1 while messages are kept.", "history" not in board.trouble
                ),
            ]
            for outcome in OUTCOMES:
                messages.add_metric([outcome], board.counts[outcome])
            for name, status in board.boxes.items():
                for key, gauge in boxes.items():
                    gauge.add_metric([name], status[key])
            present = find_present(board, now)
            for series in board.series.values():
                for gauge, value in zip(gauges, self._values(series, now, present), strict=True):
                    if value is not None:
                        gauge.add_metric([series.station, series.variable, series.box], value)
            of_routes = self._of_routes(now, present)
        return [*own, messages, *boxes.values(), *gauges, *of_routes]

    def _of_routes(self, now: float, present: Present) -> list[Metric]:
        trips = GaugeMetricFamily("kerbcast_route_trip_seconds", _OF_A_TRIP, labels=["route", "leaving_in_s", "bound"])
        sign, queue, incidents, blocked, estimated = (
            GaugeMetricFamily(f"kerbcast_route_{name}", text, labels=["route"]) for name, text in _OF_A_ROUTE.items()
        )
        for route in routes_on(self._board):
            condition, fields = see(route, self._board, now, present).condition, route.forecast.get("route")
            if condition == STALE or not fields:
                continue
            estimated.add_metric([route.station], len(fields["estimated"]))
            incidents.add_metric([route.station], len(listed := fields.get("incidents", [])))
            blocked.add_metric([route.station], any(each["blocked"] for each in listed))
            if condition == FAULTY:
                continue
            queue.add_metric([route.station], round(1000 * sum(head - tail for tail, head, _ in fields["queues"])))
            if sign_until(route, self._board, now, present):
                sign.add_metric([route.station], 60 * fields["sign_minutes"])
            for leaving_s, *figures in fields["trips"]:
                for bound, seconds in zip(("value", "lower", "upper"), figures, strict=True):
                    trips.add_metric([route.station, f"{leaving_s:.0f}", bound], seconds)
        return [trips, sign, queue, incidents, blocked, estimated]
