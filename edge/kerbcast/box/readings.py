"""Readings on a live box: from messages to forecasters, and what only a live box can know about them.

That is when a detector has gone silent, when a backlog has ended, and whether readings are leading to forecasts.
"""

import math
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field

from msgspec.structs import replace
from paho.mqtt.client import topic_matches_sub

from kerbcast.box.config.mapping import Input
from kerbcast.box.config.settings import Config, input_problems
from kerbcast.box.faults import Refusals, log
from kerbcast.box.operating_system import PLAUSIBLE_FROM, SystemClock
from kerbcast.box.routing import charge_station, routes_by_station, serve
from kerbcast.box.state.journal import Journal
from kerbcast.box.state.journal_events import GraceEnded, JournalEvent, Refused, Settled, Silence
from kerbcast.box.state.side_files import IdKey
from kerbcast.clock import DAY_S, HOUR_S, format_time
from kerbcast.errors import ReadingError, brief
from kerbcast.forecaster.diagnosis import SEE_REFUSAL, as_arguments, diagnose
from kerbcast.forecaster.intake.account import OLD, Outcome
from kerbcast.forecaster.intake.reading import Parsed, Sample, parse_json, parse_reading
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.forecaster.watch.health import SILENT
from kerbcast.mqtt.events import Received
from kerbcast.route.report import report_of
from kerbcast.series import SeriesId

_CYCLES = 2  # pauses in a row that were made good, for the next to be expected
_REMEMBERED = 4
_LONGEST_CYCLE_S = DAY_S + HOUR_S
_TIMELY_READINGS = 3  # in a row, to show that it sends each reading in its own time again

_UNANSWERED = 3  # readings in a row that were of no use
_RECENT_MESSAGES = 20
_BATCH_LEEWAY = 1.1  # times the usual pause between batches


@dataclass
class Batches:
    """Learns that a detector uploads in batches as its normal way, so that the pauses between them are no silence.

    Times are by the box's monotonic clock.
    """

    interval_s: int
    _pauses_s: list[float] = field(default_factory=list)
    _timely: int = 0
    _last: tuple[float, int] | None = None  # when the series last moved on, and to which interval

    def note(self, now: float, newest: int, moves: int) -> None:
        """The series has moved on by so many intervals, to this one."""
        last, self._last = self._last, (now, newest)
        if last is None or (pause_s := now - last[0]) < self.interval_s / 4:
            return
        left_no_gap = newest - last[1] == moves * self.interval_s
        if pause_s < 1.5 * self.interval_s:
            self._timely += 1
            self._pauses_s = [] if self._timely >= _TIMELY_READINGS else self._pauses_s
        elif left_no_gap and pause_s <= _LONGEST_CYCLE_S:
            self._timely, self._pauses_s = 0, [*self._pauses_s, pause_s][-_REMEMBERED:]

    @property
    def cycle_s(self) -> float:
        """The usual pause between two batches; 0 if it sends none. One long outage does not lengthen it."""
        return sorted(self._pauses_s)[-2] if len(self._pauses_s) >= _CYCLES else 0.0


@dataclass
class _Feed:
    """How one series' readings have been going since its newest interval closed."""

    batches: Batches
    silent_at: float
    settle_at: float | None = None
    excused_s: float = 0.0  # how much of the wait until then is for a batch
    device_time: float = 0.0  # of the vehicle or heartbeat that ``silent_at`` was last set by
    samples: int = 0
    useless: int = 0
    why: str = ""
    fed: bool = False  # whether any interval has closed since the start
    problems: list[str] | None = None  # worked out when they are asked for,
    seq: int = 0  # and when the series was at this message
    grace_ends: dict[int, float] = field(default_factory=dict)  # for a route: when each open interval is to close


class Readings:
    """``clock`` only measures how long a detector has been quiet."""

    def __init__(
        self, config: Config, journal: Journal, refusals: Refusals, clock: Callable[[], float], id_key: IdKey
    ) -> None:
        self._id_key, self._system_clock = id_key, SystemClock()
        self.config, self._journal, self._refusals, self._clock = config, journal, refusals, clock
        self._feeds: dict[SeriesId, _Feed] = {}
        self._recent: deque[str] = deque(maxlen=_RECENT_MESSAGES)  # for each message: why it was refused, or nothing
        self._heard: set[str] = set()  # the inputs' filters that have brought a message
        self._mismatches: list[str] = []
        self.ignored: Counter[str] = Counter()
        self._routes: dict[SeriesId, list[SeriesId]] = {}  # by the series that feeds them
        self._heard_on: dict[str, SeriesId] = {}  # those of other boxes, by the topic of their forecasts

    def series_changed(self) -> None:
        """Call when the series served, or the configuration, have changed."""
        forecasters = self._journal.forecasters
        going_on = {(series, feed.batches.interval_s): feed for series, feed in self._feeds.items()}
        self._feeds = {
            series: going_on.get((series, each.interval_s)) or self._new_feed(each)
            for series, each in forecasters.items()
        }
        self._mismatches = input_problems(
            self.config, {series: each.interval_s for series, each in forecasters.items()}
        )
        for series, feed in self._feeds.items():
            feed.problems = None
            self._set_grace(forecasters[series], feed, self._clock())
        self._routes = routes_by_station(forecasters)
        elsewhere = (series for series in self._routes if series not in forecasters)
        self._heard_on = {self.config.topics.output(series, "forecast"): series for series in elsewhere}

    def topics(self) -> tuple[list[str], list[str]]:
        """To subscribe to: those of readings, and those on which its routes hear other boxes' stations.

        A box that serves only routes has no use for readings, of which the centre's broker may carry a whole fleet's.
        """
        config, served = self.config, self._journal.forecasters.values()
        has_only_routes = bool(served) and all(each.corridor for each in served)
        native = [] if has_only_routes else [config.topics.reading(None), config.topics.vehicle(None)]
        return [*native, *(each.topic for each in config.inputs)], list(self._heard_on)

    def take_for_routes(self, event: Received) -> bool:
        """Whether the message is a forecast of another box's station that is on a route here."""
        if (series := self._heard_on.get(event.topic)) is None:
            return False
        try:
            if event.payload:
                self._tell_routes(series, parse_json(event.payload), event.at)
        except ReadingError as error:
            self._refusals.add(event.topic, error)
            for name in self._routes[series]:
                self._refuse(self._journal.forecasters[name], error)
        return True

    def _tell_routes(self, series: SeriesId, message: object, received: float | None) -> None:
        """A message speaks only for the station of its own topic, as that is all that a broker's ACL checks."""
        report = report_of(message, received or time.time())
        if report.station != series.station:
            raise ReadingError(f"station {brief(report.station)} is not the topic's {brief(series.station)}")
        if report.variable != series.variable:
            raise ReadingError(f"variable {brief(report.variable)} is not the topic's {series.variable}")
        for name in self._routes[series]:
            route, outcome = self._journal.forecasters[name], Outcome()
            with self._journal.catching_defects(name):
                try:
                    outcome = route.hear(report)
                except ReadingError as error:
                    self._refusals.add(str(name), error)
            self._note(route, report, outcome)

    def _new_feed(self, forecaster: SeriesForecaster) -> _Feed:
        now, wait_s = self._clock(), forecaster.detector.timeline.wait_s
        return _Feed(
            Batches(forecaster.interval_s),
            now + forecaster.interval_s + self.config.grace_s,
            wait_s and now + 10 * wait_s,
        )

    def restart(self, series: SeriesId) -> None:
        self._feeds[series] = self._new_feed(self._journal.forecasters[series])
        self._recent.clear()

    def take(self, event: Received) -> None:
        try:
            parsed = self._parse(event)
        except ReadingError as error:
            self._refusals.add(event.topic, error)
            self._recent.append(error.cause)
            for forecaster in charge_station(self._journal.forecasters, error.station or self._station_of(event.topic)):
                self._refuse(forecaster, error)
            return
        if parsed is None:
            return
        forecasters, causes = self._journal.forecasters, []
        parsed = [
            (series, self._as_journalled(each, event) if isinstance(each, Sample) else each) for series, each in parsed
        ]
        for forecaster, sample, outcome, refusal in serve(
            forecasters, parsed, event.topic, self._refusals, self._journal.catching_defects
        ):
            feed = self._feeds[forecaster.series]
            feed.samples += 1
            if refusal:
                feed.useless, feed.why = feed.useless + 1, f"the last was refused: {refusal}"
            cause = refusal.cause if refusal else OLD if outcome.old and not outcome.moved else ""
            self._note(forecaster, sample or Refused(cause, False), outcome)
            causes.append(cause)
        # On a shared broker other boxes' stations come too. They are a sign of trouble only while a series goes unfed.
        if causes or (parsed and not all(feed.fed for feed in self._feeds.values())):
            self._recent.append("no_bundle" if not causes else causes[0] if all(causes) else "")

    def _as_journalled(self, sample: Sample, event: Received) -> Sample:
        """With what only this box knows: the secret for ids, how a vehicle came, and whether its clock is good."""
        if sample.key:
            sample = replace(sample, key=self._id_key.digest(sample.key), is_resent=event.is_resent)
        return replace(sample, clock_is_good=True) if self._system_clock.is_good(self.config.clock) else sample

    def _station_of(self, topic: str) -> str | None:
        """As far as the topic tells."""
        sources = (source for source in self.config.inputs if topic_matches_sub(source.topic, topic))
        return next((source.station_of(topic) for source in sources), self.config.topics.station_of(topic))

    def _refuse(self, forecaster: SeriesForecaster, error: ReadingError) -> None:
        with self._journal.catching_defects(forecaster.series):
            forecaster.refuse(error.cause)
        self._note(forecaster, Refused(error.cause, True), Outcome())

    def _parse(self, event: Received) -> Parsed | None:
        """None for a message that is not a reading, as from a subscription of an earlier configuration."""
        sources = [source for source in self.config.inputs if topic_matches_sub(source.topic, event.topic)]
        if sources:
            self._heard.update(source.topic for source in sources)
            return [entry for source in sources for entry in self._parse_input(source, event)]
        station = self.config.topics.station_of(event.topic)
        kind = event.topic.rpartition("/")[2]
        return None if station is None else parse_reading(event.payload, station, event.at, kind, event.mid)

    def _parse_input(self, source: Input, event: Received) -> Parsed:
        parsed = source.parse(event.topic, event.payload, event.at, event.mid)
        if source.needs_box_clock(event.payload):
            served = (self._journal.forecasters.get(series) for series, _ in parsed)
            if (event.at or 0) < max([PLAUSIBLE_FROM, *(each.detector.timeline.earliest for each in served if each)]):
                raise ReadingError(
                    f"the box's clock says {format_time(int(event.at or 0))}, so it is not yet set", "time"
                )
            if event.retained:
                raise ReadingError("a retained reading with no time cannot be placed", "time")
        return parsed

    def _note(self, forecaster: SeriesForecaster, event: JournalEvent, outcome: Outcome) -> None:
        """Journal an input, and follow what it did."""
        feed, now = self._feeds[forecaster.series], self._clock()
        posted = self._journal.note(forecaster, event)
        moved, old, repeats = outcome.moved, outcome.old, outcome.repeats
        if old or repeats:
            self.ignored.update(old=old, repeat=repeats)
        if moved:
            feed.batches.note(now, forecaster.time, moved)
            self._expect_in(feed, now, forecaster.interval_s)
            feed.samples, feed.useless, feed.fed = 0, 0, True
        elif old:
            if not feed.useless:  # once for a run of them
                newest = format_time(forecaster.time)
                log.warning("%s: a reading is ignored as old; its newest interval is %s", forecaster.series, newest)
            feed.useless += old
            feed.why = (
                f"they are stamped before its newest interval, {format_time(forecaster.time)}; set the detector's "
                f"clock, or if that interval is wrong, run `sudo kerbcast reset {as_arguments(forecaster.series)}`"
            )
        vehicles = forecaster.detector.intake.vehicles
        if vehicles.newest != feed.device_time and (due_in_s := vehicles.due_in_s) is not None:
            feed.device_time = vehicles.newest
            self._expect_in(feed, now, due_in_s)
        wait_s = forecaster.detector.timeline.wait_s
        feed.settle_at, feed.problems = now + wait_s if wait_s and not isinstance(event, Settled) else None, None
        self._set_grace(forecaster, feed, now)
        for message in posted if forecaster.series in self._routes else ():
            if message["kind"] == "forecast":  # in the same commit, so that a crash cannot part the two
                self._tell_routes(forecaster.series, message, None)

    def _set_grace(self, forecaster: SeriesForecaster, feed: _Feed, now: float) -> None:
        """A route waits for the grace period from when most of its stations have reported an interval."""
        if (corridor := forecaster.corridor) and corridor.open_times != list(feed.grace_ends):
            earlier, new_end = feed.grace_ends, now + self.config.grace_s
            feed.grace_ends = {start: earlier.get(start, new_end) for start in corridor.awaited_times()}

    def _expect_in(self, feed: _Feed, now: float, due_in_s: float) -> None:
        """Set the silence timer: for when the next interval is due, or the next batch if they come so."""
        feed.excused_s = max(_BATCH_LEEWAY * feed.batches.cycle_s - due_in_s, 0.0)
        feed.silent_at = now + due_in_s + feed.excused_s + self.config.grace_s

    def batch_s(self, series: SeriesId) -> float:
        """How often a series' detector uploads, if it does so in batches; else 0."""
        return self._feeds[series].batches.cycle_s

    def check_timers(self) -> None:
        """One forecast for a silent series, however many intervals a stall let pass."""
        now = self._clock()
        for series, feed in self._feeds.items():
            if now >= min(feed.silent_at, feed.settle_at or math.inf, *feed.grace_ends.values()):
                with self._journal.catching_defects(series):
                    self._fire_timers(self._journal.forecasters[series], feed, now)

    def _fire_timers(self, forecaster: SeriesForecaster, feed: _Feed, now: float) -> None:
        """Each timer is moved on first, so that work which fails is not tried again at once."""
        is_overdue = now >= feed.silent_at  # what has come by then is better than no reading at all
        starts = {start for start, end in feed.grace_ends.items() if now >= end or is_overdue}
        if is_overdue and forecaster.corridor:  # even if few of the stations have reported it
            starts.update([start for start in forecaster.corridor.open_times if start > forecaster.time][:1])
        for start in sorted(starts):
            feed.grace_ends.pop(start, None)
            self._note(forecaster, GraceEnded(start), forecaster.end_grace(start))
        if feed.settle_at is not None and now >= feed.settle_at:
            feed.settle_at = None
            self._note(forecaster, Settled(), forecaster.settle())
        if now >= feed.silent_at:
            feed.silent_at, feed.excused_s = feed.silent_at - feed.excused_s, 0.0
            intervals = 1 + int((now - feed.silent_at) // forecaster.interval_s)
            feed.silent_at = next_at = feed.silent_at + intervals * forecaster.interval_s
            self._note(forecaster, Silence(intervals), forecaster.silence(intervals))
            feed.silent_at, feed.excused_s = next_at, 0.0

    def problems_of(self, series: SeriesId) -> list[str]:
        feed, forecaster = self._feeds[series], self._journal.forecasters[series]
        if feed.problems is None or feed.seq != forecaster.writer.seq:
            feed.seq = forecaster.writer.seq
            feed.problems = []
            with self._journal.catching_defects(series):
                feed.problems = diagnose(forecaster)
            if feed.useless >= _UNANSWERED:
                feed.problems.insert(0, f"readings arrive but bring no forecast: {feed.why}")
            elif feed.settle_at is not None and len(forecaster.detector.timeline.held) > _UNANSWERED:
                feed.problems.insert(0, "readings from before its newest interval are arriving; it waits for their end")
            elif (
                feed.samples and forecaster.publisher.state == SILENT and not forecaster.detector.intake.vehicles.newest
            ):
                feed.problems.insert(
                    0, "readings arrive but close no interval; check their stamps, lanes and interval_s"
                )
        return feed.problems

    def problems(self) -> list[str]:
        """Those of the box as a whole."""
        found, feeds = list(self._mismatches), self._feeds
        if not feeds:
            found.append(
                "no series is served; add a bundle to the folder and reload, or deploy one with --add and --box"
            )
        refused = Counter(filter(None, self._recent))
        if refused.total() >= _UNANSWERED and 2 * refused.total() > len(self._recent):
            cause = refused.most_common(1)[0][0]
            hint = (
                "check the detector's clock, and its lanes"
                if cause == "old"
                else f"{SEE_REFUSAL}, and correct the sender or its [[input]]"
            )
            found.append(f"most recent readings are {'ignored' if cause == 'old' else 'refused'} ({cause}); {hint}")
        unheard = [source.topic for source in self.config.inputs if source.topic not in self._heard]
        if unheard and any(each.detector.timeline.silent_intervals for each in self._journal.forecasters.values()):
            found.append(
                f"nothing has come on {unheard[0]}; check that topic, and that the broker's ACL lets it be read"
            )
        return found
