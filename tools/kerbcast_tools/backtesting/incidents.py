"""The incidents that a route would have raised in a test, and the stations that it would have named."""

from datetime import datetime
from typing import Any

from kerbcast.clock import format_time, load_zone, parse_time
from kerbcast.forecaster.output.messages import Message

INCIDENT_HEADINGS = ("found", "ended", "between", "at km", "queue (km)", "delay (min)", "blocked")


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
