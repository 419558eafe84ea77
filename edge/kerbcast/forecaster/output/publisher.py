"""Deciding what a series tells its subscribers, and remembering what they have been told.

Readings that came late or in a backlog had no forecast of their own. They go out in the next forecasts' field
``earlier``, so that a subscriber can keep the same log as the box.
"""

from dataclasses import InitVar, dataclass, field
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles2
from kerbcast.clock import HOUR_S, format_time
from kerbcast.forecaster.detector.events import Appended
from kerbcast.forecaster.model.model import Model, News
from kerbcast.forecaster.output import messages
from kerbcast.forecaster.output.messages import Message, MessageWriter, as_observed
from kerbcast.forecaster.output.outlook import rest_of_day
from kerbcast.forecaster.output.thrift import Thrift, detector_decimals, round_day, round_forecast
from kerbcast.forecaster.output.warning import NOW, Warner
from kerbcast.forecaster.watch.doubt import Episode
from kerbcast.forecaster.watch.health import FAULTS, INCIDENT, OK, SILENT, STUCK, ZEROS
from kerbcast.route.road import BLOCKED, Forecast, Road
from kerbcast.route.sign import Sign

_DAYS_A_MESSAGE = 2  # of readings, which keeps a forecast smaller than a whole day's ``day`` message
_MOST_SPANS = 24  # in one message

SILENT_INTERVALS = 2  # with no value, for the detector to be silent
WARMING_UP_DAYS = 7
BACKFILL, INCOMPLETE, SUSPECT = "backfill", "incomplete", "suspect"


class Span(NamedTuple):
    """The starts of a first and a last interval."""

    first: int
    last: int


@dataclass
class EarlierReadings:
    """The times whose readings have yet to be published. The values are taken from the log as they go out."""

    spans: list[Span] = field(default_factory=list)

    def add(self, first: int, last: int, interval_s: int) -> None:
        """Those from one interval to another."""
        if self.spans and self.spans[-1].first <= first <= self.spans[-1].last + interval_s:
            before = self.spans.pop()
            first, last = before.first, max(before.last, last)
        self.spans.append(Span(first, last))

    def take(self, model: Model, has_own_reading: bool) -> list[Message]:
        """As many as one message holds, in runs of intervals that follow one another. The rest wait.

        If the message ``has_own_reading``, that of the newest interval is not repeated.
        """
        interval_s, room, runs = model.task.calendar.interval_s, _DAYS_A_MESSAGE * model.bank.slots, list[Message]()
        while self.spans and room and len(runs) < _MOST_SPANS:
            span = self.spans.pop(0)
            times, values = model.measured(span.first, min(span.last, model.time - has_own_reading))
            edges = [0, *(np.flatnonzero(np.diff(times) > interval_s) + 1).tolist()][: _MOST_SPANS - len(runs) + 1]
            count = min(room, edges.pop() if len(edges) > _MOST_SPANS - len(runs) else len(times))
            for start, stop in zip(edges, [*edges[1:], count], strict=True):
                if readings := values[start : min(stop, count)].tolist():
                    runs.append({"start": format_time(times[start]), "values": list(map(as_observed, readings))})
            if count < len(times):
                self.spans.insert(0, Span(int(times[count]), span.last))
            room -= count
        return runs


@dataclass
class Publisher:
    """Writes the ``forecast``, ``day`` and ``detector`` messages of one model."""

    model: InitVar[Model]
    road: InitVar[Road | None]
    writer: MessageWriter = field(init=False)
    warner: Warner = field(init=False)
    state: str = OK  # the detector's, as last announced
    lanes_out: tuple[str, ...] = ()
    events: list[Message] = field(default_factory=list)  # to be announced after the next forecast
    announced_doubt: Episode | None = None  # the doubt that subscribers have been told of, if it has not ended
    day_hour: int = 0  # the start of the local hour for which the day curve was last sent
    backlog_state: str = ""  # the detector's state at the newest interval, while that waits for its forecast
    backlog_reading: float | None = None  # and that interval's reading
    earlier: EarlierReadings = field(default_factory=EarlierReadings)
    sign: Sign = field(default_factory=Sign)  # if the series is a route

    def __post_init__(self, model: Model, road: Road | None) -> None:
        self._road, bank = road, model.bank
        self._model, self._interval_s = model, model.task.calendar.interval_s
        self.writer, self.warner = MessageWriter(model.task, model.bundle_id), Warner(model)
        self.thrift = Thrift()
        """The box's own setting, which is not saved."""
        self._decimals = detector_decimals(bank.values[bank.margin : bank.head + 1], model.variable.is_count)
        self._usual_steps = np.array([0, *model.task.steps])
        self.day_rows: Doubles2 | None = None
        """The newest forecast's rows, while a ``day`` message has yet to follow it."""
        self.start_afresh()

    def start_afresh(self) -> None:
        """Forget what depended on the newest interval, as the series has been put at another."""
        self.lanes_out, self.backlog_state = (), ""
        self.day_hour = self._hour_ahead()

    def queue_news(self, news: list[News]) -> None:
        """Queue an event for each finding of a review. They are published after the next forecast."""
        if news:
            self.events += map(messages.review_event, news)
            self.announced_doubt = self._model.doubt.episode

    def publish_interval(self, event: Appended, fault: str | None, clock_offset_s: int | None) -> None:
        """The model has just learned an interval. ``fault`` says why its reading was not believed, if it was not."""
        model, interval, is_missing = self._model, event.interval, event.interval.is_missing
        state = fault or (INCIDENT if model.health.incident else OK)
        if is_missing and not interval.empty:
            has_gone_silent = interval.time - model.value_time >= SILENT_INTERVALS * self._interval_s
            state = self.state if self.state in FAULTS else SILENT if has_gone_silent else state
        if interval.lanes != self.lanes_out and (interval.lanes or interval.whole):
            self.lanes_out = interval.lanes
            self.events.append(messages.lanes_event(interval.time, interval.lanes))
        observed = None if is_missing else interval.value
        if event.is_backlog:
            self.backlog_state, self.backlog_reading = state, observed
            self.earlier.add(interval.time, interval.time, self._interval_s)
        elif event.is_overtaken and not model.doubt.episode:
            self.publish(observed, BACKFILL, state, clock_offset_s)
        else:
            reason = fault or (INCOMPLETE if not interval.whole else "missing" if is_missing else None)
            self.publish(observed, reason, state, clock_offset_s)

    def publish(self, observed: float | None, reason: str | None, state: str, clock_offset_s: int | None) -> None:
        """Write a forecast from the model's newest interval, and then any ``detector`` messages."""
        model, self.backlog_state = self._model, ""
        if model.value_time:  # a new station that has given no value has nothing to forecast from
            rows, reason = model.forecast(), reason or self._reason_for_care()
            notes: Message = {"lanes_out": list(self.lanes_out)} if self.lanes_out else {}
            if clock_offset_s:
                notes["clock_offset_s"] = clock_offset_s
            if self.earlier.spans and (runs := self.earlier.take(model, observed is not None)):
                notes["earlier"] = runs
            is_sound = reason in messages.BELIEVED and state not in FAULTS and not model.doubt.episode
            if warning := self.warner.warn(rows, observed, state in FAULTS, is_sound):
                notes["warning"] = warning
            usual = model.usual(self._usual_steps)
            if road := self._road:
                reason, held = BLOCKED if road.is_blocked else reason, model.hold()
                made = Forecast(
                    model.time, observed, reason, rows.tolist(), usual[0], held.shares.item(0) if held else 0
                )
                notes |= road.fields(made, self.sign)
                self.events += road.take_events(notes["incidents"])
                if warning and reason in (INCOMPLETE, BLOCKED) and warning["state"] != NOW:
                    warning["known"] = False  # a queue may lie in the part that is not known
            message = self.writer.forecast(model.time, observed, reason, rows, usual, notes)
            if self.thrift.rounds_as_detector:
                round_forecast(message, self._decimals)
            self.day_rows = rows if self._is_day_due() and model.knows_a_day() else None
        if self.events or state != self.state or model.doubt.episode is not self.announced_doubt:
            self.announce(state)

    def _is_day_due(self) -> bool:
        """Whether a new period has begun since the last ``day`` message. Periods are counted from local midnight."""
        bank, hours = self._model.bank, self.thrift.day_every_hours
        since_s = self._model.time + self._interval_s - self.day_hour
        if 0 <= since_s < HOUR_S:
            return False
        hours_into_period = bank.slot_of(bank.head + 1) * 24 // bank.slots % hours
        return not 0 <= since_s < (hours_into_period + 1) * HOUR_S

    def _reason_for_care(self) -> str | None:
        """Why a forecast is degraded, though its own reading is sound."""
        bank = self._model.bank
        if self._model.doubt.episode:
            return SUSPECT
        if bank.is_young and bank.experience().days < WARMING_UP_DAYS:
            return "warming_up"
        return "gap" if bank.has_recent_gap() else None

    def write_day(self, state: str = "") -> None:
        """Write the ``day`` message, if one is due. ``state`` is the detector's, if that is about to be announced."""
        model, near = self._model, self.day_rows
        model.finish_day()
        if near is not None:
            self.day_rows, self.day_hour = None, self._hour_ahead()
            curves = rest_of_day(model, near, reaches_zero=(state or self.state) == ZEROS)
            usual = model.usual(np.arange(1, curves.shape[1] + 1))
            message = self.writer.day(model.time, model.day.level, curves, usual)
            if self.thrift.rounds_as_detector:
                round_day(message, self._decimals)

    def _hour_ahead(self) -> int:
        """When the local hour of the next interval began."""
        bank = self._model.bank
        if bank.head < bank.margin:
            return 0
        return bank.time_of(bank.head + 1) - bank.slot_of(bank.head + 1) % (bank.slots // 24) * self._interval_s

    def announce(self, state: str) -> None:
        """Write a ``detector`` message for each waiting event, and one for a change of state."""
        model, health = self._model, self._model.health
        # A doubt can also come or go with no review: with a corrected clock, or with another bundle.
        episode, announced = model.doubt.episode, self.announced_doubt
        if episode and not announced:
            self.events.append(messages.review_event(episode))
        elif announced and not episode:
            self.events.append(messages.doubt_ended_event(announced.since, "its readings are no longer in doubt"))
        self.announced_doubt = episode
        if not self.events and state == self.state:
            return
        self.write_day(state)  # so that it stays next to its forecast
        for event in self.events:
            self.writer.detector(model.time, self.state, self.state, event)
        self.events = []
        if state != self.state:
            since = {
                SILENT: model.value_time + self._interval_s,
                STUCK: health.since,
                ZEROS: health.since,
                INCIDENT: model.time - max(abs(health.outside) - 1, 0) * self._interval_s,
            }.get(state, model.time)
            facts: Message = {"since": format_time(int(since))}
            if state == INCIDENT:
                facts["direction"] = "above" if health.incident > 0 else "below"
            self.writer.detector(model.time, state, self.state, facts)
            self.state = state
