"""The messages of one series. ``schemas/`` has the format of each kind."""

import json
from typing import Any

from kerbcast.arrays import Doubles2
from kerbcast.bundle import Task
from kerbcast.clock import describe_duration, format_time, parse_time
from kerbcast.forecaster.regime_watch import Change
from kerbcast.forecaster.timeline import Correction

Message = dict[str, Any]
MESSAGE_VERSION = 1
BELIEVED = (None, "gap", "backfill", "warming_up", "no_trees")

encode = json.JSONEncoder(allow_nan=False, separators=(",", ":"), check_circular=False).encode


class MessageWriter:
    """Gives each message its heading and the next ``seq``."""

    def __init__(self, task: Task, bundle_id: str) -> None:
        self._task, self._bundle_id = task, bundle_id
        self._footing: Message = {"interval_s": task.calendar.interval_s, "schema": MESSAGE_VERSION}
        if task.unit:
            self._footing["unit"] = task.unit
        self.seq = 0

    def _begin(self, kind: str, origin: int) -> Message:
        self.seq += 1
        station, variable = self._task.series
        return {
            "kind": kind,
            "station": station,
            "variable": variable,
            "seq": self.seq,
            "bundle": self._bundle_id,
            "origin": format_time(origin),
            **self._footing,
        }

    def forecast(self, origin: int, observed: float | None, reason: str | None, rows: Doubles2) -> Message:
        """``rows`` are the value, lower and upper bound for each horizon."""
        message = self._begin("forecast", origin)
        message["observed"] = (
            observed if observed is None else int(observed) if observed.is_integer() else round(observed, 4)
        )
        message |= {"quality": "degraded", "reason": reason} if reason else {"quality": "ok"}
        message["level"] = self._task.level
        message["forecasts"] = [
            {
                "horizon_s": horizon,
                "time": format_time(origin + horizon),
                "value": value,
                "lower": lower,
                "upper": upper,
            }
            for horizon, (value, lower, upper) in zip(self._task.horizons_s, rows.tolist(), strict=True)
        ]
        return message

    def day(self, origin: int, level: float, curves: Doubles2) -> Message:
        values, lower, upper = curves.tolist()
        start = format_time(origin + self._task.calendar.interval_s)
        return self._begin("day", origin) | {
            "start": start,
            "level": level,
            "values": values,
            "lower": lower,
            "upper": upper,
        }

    def detector(self, origin: int, state: str, previous: str, facts: Message) -> Message:
        """``facts`` has ``since``, and the fields of an event if it is about one."""
        return self._begin("detector", origin) | {"state": state, "previous": previous} | facts


def regime_event(change: Change) -> Message:
    size = f"{abs(change.ratio - 1):.0%} {'higher' if change.ratio > 1 else 'lower'}"
    text = f"back to an earlier regime, reading {size}" if change.ended else f"a lasting change: it reads {size}"
    event = "regime_ended" if change.ended else "regime_changed"
    return {"since": format_time(change.since), "event": event, "ratio": round(change.ratio, 3), "text": text}


def clock_event(correction: Correction) -> Message:
    size = describe_duration(abs(correction.shift_s))
    if correction.undone:
        text = f"stamps that were {size} {'ahead' if correction.shift_s < 0 else 'behind'} have been undone"
    else:
        text = f"the detector's clock went back by {size}, and is followed"
    event = "clock_undone" if correction.undone else "clock_set_back"
    return {"since": format_time(correction.since), "event": event, "shift_s": correction.shift_s, "text": text}


def lanes_event(since: int, lanes: tuple[str, ...]) -> Message:
    text = f"no count from lane {', '.join(lanes)}" if lanes else "every lane is counting again"
    return {"since": format_time(since), "event": "lanes_changed", "lanes_out": list(lanes), "text": text}


def reset_event(since: int) -> Message:
    return {
        "since": format_time(since),
        "event": "reset",
        "text": f"readings after {format_time(since)} were forgotten",
    }


def state_lost_event(since: int) -> Message:
    text = "the box lost what it had learned, and began again from its bundle; seq has skipped ahead"
    return {"since": format_time(since), "event": "state_lost", "text": text}


def taken_back_from(message: Message) -> int | None:
    """The time from which a ``detector`` message withdraws the readings before it."""
    event, since = message.get("event"), parse_time(message["since"])
    if event is None:
        return since if message["state"] in ("stuck", "zeros") else None
    if event == "reset":
        return since + 1
    return since if event in ("clock_undone", "clock_set_back") and message["shift_s"] < 0 else None
