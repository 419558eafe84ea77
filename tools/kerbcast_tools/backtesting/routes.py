"""A route's backtest: its trips against the drive that could have been made, and the incidents that it would raise."""

from datetime import datetime
from typing import Any

import numpy as np

from kerbcast.arrays import Doubles, Doubles3
from kerbcast.clock import format_time, load_zone, parse_time
from kerbcast.forecaster.output.messages import Message
from kerbcast.route.trips import LEAVING_IN_S
from kerbcast.variables import TRAVEL_TIME
from kerbcast_tools.history import History
from kerbcast_tools.phrases import span
from kerbcast_tools.train.route import drive_s

SLOW_TRIP = 1.25  # times the free travel time
_FEW_LEFT_OUT = 0.01  # a share that is not worth a word, as the last trips always run past the end of the test
TRIP_HEADINGS = ("leaving", "trips", "error (s)", "the sum's", "slow trips", "error (s)", "the sum's", "coverage")

INCIDENT_HEADINGS = ("found", "ended", "between", "at km", "queue (km)", "delay (min)", "blocked")


def driven_trips(test: History) -> Doubles:
    """By origin and time of leaving: the truth of each trip that a route forecasts."""
    leaving = test.times[:, None] + test.interval_s + np.array(LEAVING_IN_S)
    return drive_s(test, leaving.ravel()).reshape(leaving.shape)


def score_trips(test: History, trips: Doubles3) -> list[dict[str, Any]]:
    """For each time of leaving. ``trips`` are by origin and time of leaving: the value, lower and upper bound."""
    entries = []
    for leaving_s, truth, made in zip(LEAVING_IN_S, driven_trips(test).T, trips.swapaxes(0, 1), strict=True):
        seen = ~np.isnan(truth + made[:, 0])
        truth, sums, (value, lower, upper) = truth[seen], test.values[seen], made[seen].T
        is_slow = truth > SLOW_TRIP * np.quantile(truth, TRAVEL_TIME.free_quantile) if seen.any() else seen[seen]
        entry: dict[str, Any] = {"leaving_in_s": leaving_s, "left_out": int((~seen).sum())}
        for name, chosen in {"all": np.ones(len(truth), bool), "slow": is_slow}.items():
            errors = (float(np.abs(each - truth)[chosen].mean()) if chosen.any() else None for each in (value, sums))
            entry[name] = {"count": int(chosen.sum()), **dict(zip(("mae", "sum_mae"), errors, strict=True))}
        entries.append(
            entry | {"coverage": float(((lower <= truth) & (truth <= upper)).mean()) if seen.any() else None}
        )
    return entries


def trip_rows(entries: list[dict[str, Any]]) -> list[list[str]]:
    """The cells under TRIP_HEADINGS."""

    def cells(scores: dict[str, Any]) -> list[str]:
        return [
            f"{scores['count']:,}",
            *("-" if scores[key] is None else f"{scores[key]:.1f}" for key in ("mae", "sum_mae")),
        ]

    return [
        [
            f"in {span(entry['leaving_in_s'])}" if entry["leaving_in_s"] else "now",
            *cells(entry["all"]),
            *cells(entry["slow"]),
            "-" if entry["coverage"] is None else f"{entry['coverage']:.1%}",
        ]
        for entry in entries
    ]


def trips_in_words(entries: list[dict[str, Any]]) -> str:
    """How the slow trips fared, and how many trips could not be scored."""
    left_out, scored = entries[0]["left_out"], entries[0]["all"]["count"]
    if left_out <= _FEW_LEFT_OUT * (left_out + scored):
        return _slow_trips_in_words(entries)
    return (
        f"{_slow_trips_in_words(entries)} {left_out:,} of {left_out + scored:,} trips were not scored, because a "
        "detector on the way was stuck or had no reading."
    )


def _slow_trips_in_words(entries: list[dict[str, Any]]) -> str:
    """For leaving now, and in half an hour."""
    now, later = (next(each["slow"] for each in entries if each["leaving_in_s"] == at_s) for at_s in (0, 1800))
    if not (now["count"] and later["count"]):
        return f"No trip in the test took over {SLOW_TRIP:g} times the free travel time."
    return (
        f"On slow trips, the time for leaving now was out by {now['mae']:,.0f} seconds on average, where a sign that "
        f"adds up the present speeds was out by {now['sum_mae']:,.0f}. For leaving in half an hour it was "
        f"{later['mae']:,.0f} seconds against {later['sum_mae']:,.0f}."
    )


class IncidentLog:
    """Follows a route's forecast messages."""

    def __init__(self) -> None:
        self._incidents: dict[str, dict[str, Any]] = {}
        self._disagreeing: dict[tuple[str, str, str], dict[str, Any]] = {}

    def note(self, forecast: Message) -> None:
        """A message is published at the end of its interval, so that is when an incident is found or has ended."""
        now = format_time(parse_time(forecast["origin"]) + forecast["interval_s"])
        going_on = {each["id"]: each for each in forecast["incidents"]}
        for name, each in going_on.items():
            first = {"id": name, "since": each["since"], "found": now, "ended": None}
            entry = self._incidents.setdefault(name, first | {"blocked": False, "queue_km": 0.0, "delay_s": 0})
            entry |= {
                "at_km": each["at_km"],
                "between": each["between"],
                "blocked": entry["blocked"] or each["blocked"],
            }
            entry["queue_km"] = max(entry["queue_km"], round(each["at_km"] - each["tail_km"], 2))
            entry["delay_s"] = max(entry["delay_s"], each["delay_s"])
        for name, entry in self._incidents.items():
            if name not in going_on and entry["ended"] is None:
                entry["ended"] = now
        for each in forecast["disagreeing"]:
            self._disagreeing[each["station"], each["variable"], each["since"]] = each | {"until": now}

    def summary(self) -> dict[str, list[dict[str, Any]]]:
        """As JSON. Each incident has its longest queue and its longest delay."""
        return {"incidents": list(self._incidents.values()), "disagreeing": list(self._disagreeing.values())}


def _local(stamp: str, timezone: str) -> datetime:
    return datetime.fromtimestamp(parse_time(stamp), load_zone(timezone))


def incident_rows(incidents: list[dict[str, Any]], timezone: str) -> list[list[str]]:
    """The cells under INCIDENT_HEADINGS, in local time, as an operator's own log has it."""
    rows = []
    for each in incidents:
        found, ended = _local(each["found"], timezone), each["ended"] and _local(each["ended"], timezone)
        end = "going on" if not ended else f"{ended:%H:%M}" if ended.date() == found.date() else f"{ended:%m-%d %H:%M}"
        place = " and ".join(each["between"]) if len(each["between"]) > 1 else f"{each['between'][0]} and the end"
        sizes = f"{each['at_km']:.1f}", f"{each['queue_km']:.1f}", f"{each['delay_s'] / 60:.0f}"
        rows.append([f"{found:%Y-%m-%d %H:%M}", end, place, *sizes, "yes" if each["blocked"] else "no"])
    return rows


def incidents_in_words(summary: dict[str, Any]) -> str:
    """How many incidents a route's summary has, and which stations disagreed with their neighbours."""
    count, timezone = len(summary["incidents"]), summary["timezone"]
    sentences = ["No incident would have been raised in the test."]
    if count:
        raised = "1 incident" if count == 1 else f"{count:,} incidents"
        sentences = [
            f"{raised} would have been raised in the test. Times are in {timezone}; check them against your own log."
        ]
    for each in summary["disagreeing"]:
        sentences.append(
            f"From {_local(each['since'], timezone):%Y-%m-%d}, the {each['variable'].replace('_', ' ')} at "
            f"{each['station']} was {each['ratio']:g} times what its neighbours implied."
        )
    return " ".join(sentences)
