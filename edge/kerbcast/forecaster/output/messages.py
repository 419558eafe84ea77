"""The messages of one series. ``schemas/`` has the format of each kind."""

import json
from dataclasses import InitVar, dataclass
from typing import Any

import msgspec

from kerbcast.arrays import Doubles2
from kerbcast.bundle import Task
from kerbcast.clock import describe_duration, format_time, parse_time
from kerbcast.forecaster.detector.events import ClockCorrected
from kerbcast.forecaster.model.model import CameBack, News, Opened
from kerbcast.forecaster.watch.doubt import Episode
from kerbcast.forecaster.watch.regime_watch import Change

Message = dict[str, Any]
MESSAGE_VERSION = 1
BELIEVED = (None, "gap", "backfill", "warming_up", "no_trees")
"""The reasons of a forecast whose reading is sound. Only boxes of release 0.3.0 or earlier give ``no_trees``."""

encode = json.JSONEncoder(allow_nan=False, separators=(",", ":"), check_circular=False).encode


def payload_of(message: Message) -> bytes:
    """A series' message as it is published: JSON in UTF-8."""
    try:
        return msgspec.json.encode(message)
    except UnicodeEncodeError:  # a lane's name may hold half a surrogate pair, which only an escape can carry
        return encode(message).encode()


def as_observed(reading: float) -> float:
    """As a message gives it: a whole number has no decimal point."""
    return int(reading) if reading % 1 == 0 else round(reading, 4)


@dataclass
class MessageWriter:
    """Gives each message its heading and the next ``seq``, and holds it until it is collected."""

    task: InitVar[Task]
    bundle_id: InitVar[str]
    seq: int = 0  # of the last message

    def __post_init__(self, task: Task, bundle_id: str) -> None:
        self._task, self._interval_s = task, task.calendar.interval_s
        self._heading: Message = {"kind": "", **task.series._asdict(), "seq": 0, "bundle": bundle_id, "origin": ""}
        self._heading |= {"interval_s": self._interval_s, "schema": MESSAGE_VERSION}
        self._heading |= {"unit": task.unit} if task.unit else {}
        self._written: list[Message] = []

    def collect(self) -> list[Message]:
        """The messages written since the last call, oldest first."""
        written, self._written = self._written, []
        return written

    def _begin(self, kind: str, origin: int) -> Message:
        """A new message, which has only its heading so far."""
        self.seq += 1
        message = self._heading.copy()
        message["kind"], message["seq"], message["origin"] = kind, self.seq, format_time(origin)
        self._written.append(message)
        return message

    def forecast(
        self,
        origin: int,
        observed: float | None,
        reason: str | None,
        rows: Doubles2,
        usual: list[float],
        notes: Message,
    ) -> Message:
        """``rows`` are the value, lower and upper bound for each horizon, and ``usual`` is for the origin and then
        for each horizon. ``notes`` are further fields."""
        message = self._begin("forecast", origin)
        message["observed"] = None if observed is None else as_observed(observed)
        message["usual"], message["quality"] = usual[0], "degraded" if reason else "ok"
        if reason:
            message["reason"] = reason
        entries: list[Message] = []
        message["level"], message["forecasts"] = self._task.level, entries
        for ahead, (value, lower, upper), normal in zip(self._task.horizons_s, rows.tolist(), usual[1:], strict=True):
            time = format_time(origin + ahead)
            entries.append(
                {"horizon_s": ahead, "time": time, "value": value, "lower": lower, "upper": upper, "usual": normal}
            )
        message.update(notes)
        return message

    def day(self, origin: int, level: float, curves: Doubles2, usual: list[float]) -> Message:
        """``curves`` has a row each of values, lower and upper bounds."""
        values, lower, upper = curves.tolist()
        start = format_time(origin + self._interval_s)
        lines = {"values": values, "lower": lower, "upper": upper, "usual": usual}
        message = self._begin("day", origin)
        message.update(start=start, level=level, **lines)
        return message

    def detector(self, origin: int, state: str, previous: str, facts: Message) -> None:
        """``facts`` has ``since``, and the fields of an event if it is about one."""
        self._begin("detector", origin).update({"state": state, "previous": previous} | facts)


def review_event(news: News) -> Message:
    """What a review has concluded."""
    match news:
        case Change():
            return regime_event(news)
        case Episode():
            return {"since": format_time(news.since), "event": "doubt_began", "text": news.finding.text}
        case CameBack(stretch):
            return doubt_ended_event(stretch.first, "its readings have come back, and the doubted ones are unlearned")
        case Opened(since):
            text = "the road has opened, and the series has started again from then"
            return {"since": format_time(since), "event": "road_opened", "text": text}


def doubt_ended_event(since: int, text: str) -> Message:
    """``since`` is when the doubted readings began."""
    return {"since": format_time(since), "event": "doubt_ended", "text": text}


def regime_event(change: Change) -> Message:
    size = f"{abs(change.ratio - 1):.0%} {'higher' if change.ratio > 1 else 'lower'}"
    text = f"back to an earlier regime, reading {size}" if change.ended else f"a lasting change: it reads {size}"
    event = "regime_ended" if change.ended else "regime_changed"
    return {"since": format_time(change.since), "event": event, "ratio": round(change.ratio, 3), "text": text}


def clock_event(correction: ClockCorrected) -> Message:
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
    if event == "doubt_began":
        return since
    if event == "reset":
        return since + 1
    return since if event in ("clock_undone", "clock_set_back") and message["shift_s"] < 0 else None
