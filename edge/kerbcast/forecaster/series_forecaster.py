"""One series from end to end: samples in, messages out.

    samples ─► Detector ─── events ───► Model ─► Publisher ─► messages

The detector holds the facts, and lives as long as the series. The model holds what one bundle makes of them.
"""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from kerbcast import saving
from kerbcast.bundle import Bundle, archive
from kerbcast.bundle.archive import Part, Parts
from kerbcast.clock import LAST_TIME
from kerbcast.errors import BundleError, ReadingError
from kerbcast.forecaster.detector.detector import Detector
from kerbcast.forecaster.detector.events import Appended, ClockCorrected, Event, Overdue, Revised, Withdrawn
from kerbcast.forecaster.detector.reading_log import ReadingLog
from kerbcast.forecaster.intake.account import Outcome
from kerbcast.forecaster.intake.reading import Sample
from kerbcast.forecaster.model.model import Model
from kerbcast.forecaster.output import messages
from kerbcast.forecaster.output.messages import Message
from kerbcast.forecaster.output.outlook import Distribution, Outlook, distribution, outlook
from kerbcast.forecaster.output.publisher import BACKFILL, INCOMPLETE, SILENT_INTERVALS, SUSPECT, Publisher
from kerbcast.forecaster.watch.doubt import Doubt, Episode, Stretch
from kerbcast.forecaster.watch.health import OK, SILENT
from kerbcast.route.report import Report
from kerbcast.route.road import USUAL_PART, Road
from kerbcast.saving import as_json

FORMAT, VERSION = "kerbcast state", 4


class Snapshot(NamedTuple):
    """A saved forecaster, unpacked."""

    state: dict[str, Any]  # its bundle's id, and the states of its detector, model and publisher
    arrays: Parts  # the bank, the stack and the checkpoints, in the form that they have in a bundle

    def pack(self) -> bytes:
        """As a zip like a bundle's. Compressing it would save a third of its size, and take three times as long."""
        text = Part({}, {"json": np.frombuffer(as_json(self.state), np.uint8)})
        return archive.pack(FORMAT, VERSION, Parts(self.arrays, state=text), is_compressed=False)

    @classmethod
    def of(cls, parts: Parts) -> "Snapshot":
        """From the parts of a zip of this version."""
        return cls(json.loads(parts["state"].array("json", np.uint8, (range(2**31),)).tobytes()), parts)


class SeriesForecaster:
    """What ``run``, ``replay``, ``forecast`` and ``backtest`` all drive.

    Its state is a function of its bundle and of its inputs, which are the calls of ``take``, ``refuse``, ``silence``,
    ``settle``, ``accept`` and ``reset``, and for a route ``hear`` and ``end_grace``. Each leaves the messages to
    publish with ``writer``.

    Work that a forecast need not wait for goes in one queue. ``prepare`` empties the queue, and so does the next input,
    so the messages are the same whenever the work is done.
    """

    def __init__(self, bundle: Bundle) -> None:
        self.bundle_id, self.task, self.series = bundle.id, bundle.task, bundle.task.series
        self.interval_s = bundle.task.calendar.interval_s
        try:
            self.model = Model(bundle)
            self.road = Road(bundle) if self.task.route else None
            """Makes the series' readings from its stations' reports, if it is a route."""
        except BundleError as error:
            raise BundleError(f"{bundle.name}: {error}") from None
        self.detector = Detector(self.model.log, self.model, self._handle)
        self.corridor = self.road.corridor if self.road else None
        self.publisher = Publisher(self.model, self.road)
        self.writer = self.publisher.writer
        self._deferred: list[Callable[[], bool | None]] = []  # a step that returns True has more to do

    @property
    def log(self) -> ReadingLog:
        """What the detector has measured."""
        return self.detector.log

    @property
    def time(self) -> int:
        """The newest interval that a reading has closed."""
        return self.detector.timeline.newest

    def feed(self, sample: Sample) -> list[Message]:
        """Take a sample, and return all the messages that follow from it."""
        self.take(sample)
        return self.messages()

    def messages(self) -> list[Message]:
        """Collect every message that is due."""
        self.write_day()
        return self.writer.collect()

    def write_day(self) -> None:
        """Write the ``day`` message, if one is due."""
        self.publisher.write_day()

    def prepare_a_little(self) -> bool:
        """Do one short step of the deferred work, so that a box can serve others in between. True if more is left."""
        if self._deferred and (step := self._deferred.pop(0))():
            self._deferred.insert(0, step)
        return bool(self._deferred)

    def prepare(self) -> None:
        """Do all the deferred work: the ``day`` message if one is due, and the learning for the next forecast."""
        while self._deferred:
            step = self._deferred.pop(0)
            while step():
                pass

    def _defer(self, with_review: bool = False) -> None:
        model = self.model
        learning = (self._review, model.prepare) if with_review else (model.prepare,)
        self._deferred = [self.publisher.write_day, model.bank.make_some_room, *learning]

    def _review(self) -> None:
        self.publisher.queue_news(self.model.review())

    def _ready_detector(self) -> Detector:
        """Every input goes through here, as none may overtake the deferred work."""
        self.prepare()
        return self.detector

    def _begin_input(self) -> Outcome:
        """For an input that says what it did. The outcome is filled in as the detector takes it."""
        return self._ready_detector().account.next_input()

    def take(self, sample: Sample) -> Outcome:
        """Raises ``ReadingError``, having learned nothing from the sample, if it is refused."""
        outcome = self._begin_input()
        self.detector.take(sample)
        return outcome

    def hear(self, report: Report) -> Outcome:
        """Take what one of a route's stations says. Raises ``ReadingError`` if that is refused."""
        outcome = self.detector.account.next_input()  # most reports close no interval, and need wait for no work
        if (road := self.road) is None or report.time <= self.model.history_end:
            return outcome
        try:
            closed = road.corridor.take(report, self._expected_time())
        except ReadingError as error:
            self.refuse(error.cause, is_vehicle=False)
            raise
        for interval in road.intervals_of(closed) if closed else ():
            self._ready_detector().take_whole(interval, report.received)
        return outcome

    def end_grace(self, time: int) -> Outcome:
        """A route has waited long enough for the stations that have not reported an interval."""
        outcome = self.detector.account.next_input()
        if road := self.road:
            for interval in road.intervals_of(road.corridor.end_grace(time, self._expected_time())):
                with suppress(ReadingError):  # it has been counted, and no message is at hand to blame
                    self._ready_detector().take_whole(interval, road.corridor.received)
        return outcome

    def _expected_time(self) -> int:
        timeline = self.detector.timeline
        return timeline.newest + (timeline.silent_intervals + 1) * self.interval_s

    def refuse(self, cause: str, is_vehicle: bool = True) -> None:
        """An input came for this series that cannot be used. One that could not be read may have been a vehicle."""
        self._ready_detector().refuse(cause, is_vehicle)

    def silence(self, intervals: int) -> Outcome:
        """This many more intervals have passed with none closed: forecast from the last of them."""
        outcome = self._begin_input()
        self.detector.silence(intervals)
        return outcome

    def settle(self) -> Outcome:
        """Readings that came in a hurry have paused. If they were a backlog, one forecast now follows."""
        outcome = self._begin_input()
        self.detector.settle()
        if state := self.publisher.backlog_state:
            self._publish(self.publisher.backlog_reading, SUSPECT if self.model.doubt.episode else BACKFILL, state)
        return outcome

    def accept(self) -> Episode | None:
        """A person says that the road is now as it reads. Returns the doubt that this ends, if there was one."""
        timeline, publisher = self._ready_detector().timeline, self.publisher
        if self.model.doubt.episode:
            timeline.end_silence()
        if episode := self.model.doubt.episode:
            self.model.accept(Stretch(episode.since, self.model.time))
            publisher.announced_doubt = None
            publisher.events.append(
                messages.doubt_ended_event(episode.since, "its readings have been accepted as true")
            )
            publisher.announce(publisher.state)
            self._defer()
        return episode

    def reset(self, time: int) -> None:
        """Forget every reading after a time; with 0, after the bundle's history. ``seq`` goes on."""
        self._ready_detector().reset(time)
        if self.road:
            self.road.forget_after(self.time)
        if self.time <= self.model.history_end:
            self.model.forget_live_learning()
        self.publisher.start_afresh()
        self.publisher.events = [messages.reset_event(self.time)]
        self.publisher.announce(OK)
        if self.time:
            self._defer()

    def skip_seq(self, by: int) -> None:
        """Earlier messages of this series have turned up, from state that was lost."""
        self.writer.seq += by
        self.publisher.events.append(messages.state_lost_event(self.time))
        if self.time > self.model.history_end:
            self.publisher.announce(self.publisher.state)

    def outlook(self, seconds: float, quantiles: Sequence[float] = ()) -> Outlook:
        """The days ahead. It is no input: every later message is the same with it or without."""
        self.prepare()
        return outlook(self.model, seconds, quantiles)

    def distribution(self, seconds: float) -> Distribution:
        """What ``outlook`` is read from. There must have been a reading."""
        self.prepare()
        return distribution(self.model, seconds)

    def _handle(self, event: Event) -> None:
        """Pass one of the detector's events to the model, and publish what follows from it."""
        self.prepare()  # one sample can close several intervals
        model, publisher = self.model, self.publisher
        fault = model.take(event)
        match event:
            case Appended():
                if event.true_time is not None:
                    publisher.queue_news(model.check_stamp(event.interval.time, event.true_time))
                if self.road:
                    self.road.move_on(event.interval.time, model.expected(event.interval.time))
                self._defer(with_review=not event.interval.is_missing)
                publisher.publish_interval(event, fault, self.detector.intake.grid.notable_offset_s)
            case Overdue(intervals, None):
                publisher.announce(SILENT if intervals >= SILENT_INTERVALS else publisher.state)
            case Overdue(intervals, _):
                self._publish(None, SILENT, SILENT if intervals >= SILENT_INTERVALS else publisher.state)
            case Withdrawn():  # its count went out as a whole one, so its origin is sent again without it
                self._publish(None, INCOMPLETE, publisher.state)
            case Revised(since, _, last_changed):
                publisher.earlier.add(since, last_changed, self.interval_s)
            case ClockCorrected():
                publisher.events.append(messages.clock_event(event))

    def _publish(self, observed: float | None, reason: str, state: str) -> None:
        if not self._deferred:
            self._defer()
        self.publisher.publish(observed, reason, state, self.detector.intake.grid.notable_offset_s)

    def snapshot(self) -> bytes:
        """All of its state but the log."""
        self.prepare()
        state = {"bundle": self.bundle_id, "detector": self.detector, "model": self.model, "publisher": self.publisher}
        arrays = self.model.save_arrays()
        if road := self.road:
            state |= {"corridor": road.corridor, "road": road}
            arrays[USUAL_PART] = road.view.usual.save()
        return Snapshot(state, arrays).pack()

    def restore(self, snapshot: Snapshot, log: ReadingLog) -> None:
        """Resume a new forecaster from a snapshot of any bundle, and from the log as it was at the time."""
        state, model = snapshot.state, self.model
        try:
            detector = Detector(log, model, self._handle)
            detector.load(state["detector"])
            if self.road and "corridor" in state:
                self.road.resume(state["corridor"], state.get("road"), detector.timeline.newest)
            if state["bundle"] != self.bundle_id:
                self._succeed(detector, state["model"], state["publisher"])
                return
            model.log = log
            if self.road and USUAL_PART in snapshot.arrays:
                self.road.resume_usual(snapshot.arrays[USUAL_PART])
            model.load(state["model"], snapshot.arrays)
            if not 0 <= detector.timeline.newest <= min(model.time, LAST_TIME):
                raise ValueError("its newest interval is not in its bank")
            saving.load(self.publisher, state["publisher"])
            self._serve_with(detector, keeps_its_place=True)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise BundleError(f"is malformed ({error!r})") from None

    def take_over(self, running: "SeriesForecaster", commit: Callable[[], None] = lambda: None) -> None:
        """Go on with another forecaster's detector, under this bundle. That is both a swap and a rollback.

        ``commit`` is called once this bundle has caught up. If either fails, ``running`` can carry on as it was.
        """
        detector = running._ready_detector()
        if self.road and running.road:
            self.road.resume(saving.state_of(running.corridor), saving.state_of(running.road), running.time)
        self._succeed(detector, saving.state_of(running.model), saving.state_of(running.publisher), commit)

    def _succeed(
        self,
        detector: Detector,
        earlier: dict[str, Any],
        told: dict[str, Any],
        commit: Callable[[], None] = lambda: None,
    ) -> None:
        """``earlier`` and ``told`` are the states of the model and the publisher that this bundle follows."""
        detector.log_unproven_reading(self.model)
        goes_on = detector.goes_on_under(self.model)
        saving.load(doubt := Doubt(self.model.bank), earlier["doubt"])
        saving.load(self.publisher, told)
        accepted = doubt.accepted_by(self.model.history_end)
        if self.road:  # the log keeps them, in case the route is given its old stations again
            self.model.doubt.disbelieved = [Stretch(*times) for times in self.road.times_of_other_roads()]
        self._catch_up(detector.log, detector.timeline.newest if goes_on else None, accepted)
        # Nothing that the earlier bundle concluded is kept, but what it knew of the detector is.
        saving.load(self.model.stamps, earlier["stamps"])
        if goes_on:
            saving.load(self.model.health, earlier["health"])
        else:
            self.publisher.start_afresh()
        commit()
        detector.timeline.forget_marks()
        self._serve_with(detector, goes_on)

    def start_from_log(self, log: ReadingLog, accepted: Sequence[Stretch] = ()) -> None:
        """Have a new forecaster learn all of a log. ``accepted`` is what a person has said of its readings."""
        self._catch_up(log, None, accepted)
        self.detector = Detector(log, self.model, self._handle)

    def _catch_up(self, log: ReadingLog, until: int | None, accepted: Sequence[Stretch]) -> None:
        if change := self.model.catch_up(log, until, accepted):
            self.publisher.events.append(messages.regime_event(change))

    def _serve_with(self, detector: Detector, keeps_its_place: bool) -> None:
        self.detector = detector
        detector.serve(self.model, self._handle, keeps_its_place)
