"""Everything that one series has learned from its readings, and the ways of winding it back."""

import math
from dataclasses import astuple

import numpy as np

from kerbcast.arrays import Doubles, Ints
from kerbcast.bundle import Bundle
from kerbcast.bundle.part import Part, Parts
from kerbcast.clock import DAY_S, LAST_TIME
from kerbcast.errors import BundleError
from kerbcast.forecaster.watch.error_watch import ErrorWatch
from kerbcast.forecaster.watch.health import OUT_OF_RANGE, DetectorHealth, ceiling_of, faulty_runs
from kerbcast.forecaster.watch.regime_watch import REVIEW_S, Change, RegimeWatch
from kerbcast.kernels.layout import EXPECTED, START
from kerbcast.kernels.stack import IN_BASE, IN_REGIME
from kerbcast.models.bank import LATE_DAYS, Bank
from kerbcast.models.day_curve import DayCurve
from kerbcast.models.regimes import from_base
from kerbcast.models.stack import Stack
from kerbcast.models.vectors import check_vectors

_CEILING_DAYS = 3
Readings = dict[int, float]
"""True values by time."""


class SeriesState:
    """The bank, the models that read it, and the judges of the detector.

    Nearly all of it is a function of the readings in the bank. The rest, such as how far the band has been stretched,
    fits in a small *checkpoint*. So any moment can be returned to by cutting the bank and restoring a checkpoint.
    """

    def __init__(self, bundle: Bundle) -> None:
        parts, self._variable = bundle.parts, bundle.task.series.variable
        self.bank = bank = Bank(bundle.task, parts["bank"])
        bank.load(parts["bank"])
        self.stack = Stack(parts, bank, bundle.task.level)
        self.day = DayCurve(parts["day"], bank)
        self.health = DetectorHealth()
        self.errors = ErrorWatch(parts)
        self.restated: list[int] = parts["bank"].settings.get("restated", [1, 0])
        """The first and last time at which the bundle's history holds restated readings rather than true ones."""
        self._ceiling = parts["bank"].number("ceiling", 0)
        self._ceiling_known: object = None  # the experience that a young bank's ceiling was learned from
        self.time = self.value_time = 0
        """Of the newest interval closed, and of the newest with a value in the bank."""
        self._find_ends()
        self.kept_out: Readings = {}
        """Recent readings that were not believed, so that a repeat of one is not taken for a late reading."""
        self._review_due = False
        self._ended_day: int | None = None
        check_vectors(parts["vectors"], bank, self.stack)
        bank.shed()

    def _find_ends(self) -> None:
        bank = self.bank
        self.time, position = bank.time_of(bank.head) if bank.head >= bank.margin else 0, bank.head
        while position >= bank.margin and math.isnan(bank.values[position]):
            position -= 1
        self.value_time = bank.time_of(position) if position >= bank.margin else 0

    @property
    def ceiling(self) -> float:
        """Above this a reading is out of range. It rises with a regime that reads higher."""
        bank = self.bank
        if bank.is_young and (known := bank.experience()) is not self._ceiling_known:
            before_today = bank.values[bank.margin : bank.days[bank.day_of(bank.head), START] if known.days else 0]
            enough = before_today if known.days >= _CEILING_DAYS else before_today[:0]
            self._ceiling_known, self._ceiling = known, ceiling_of(self._variable, bank.calendar.interval_s, enough)
        knots = bank.regimes.current
        return (
            max(self._ceiling, float(from_base(knots, np.array([self._ceiling]))[0])) if knots.size else self._ceiling
        )

    def knows_a_day(self) -> bool:
        """Whether there is enough to draw a day's curve from."""
        bank = self.bank
        return not bank.is_young or bank.head + 1 - bank.experience().first >= bank.slots

    def error_excess(self) -> float | None:
        """The last day's error over the bundle's validation error, if that is far above 1."""
        knots = self.bank.regimes.current
        return self.errors.excess(float(knots[IN_REGIME, -1] / knots[IN_BASE, -1]) if knots.size else 1.0)

    def expected(self, time: int) -> float:
        """What the profile expects an interval to read; NaN if it does not reach that far."""
        bank, position = self.bank, self.bank.position_at(time)
        if position is None or position > bank.head + bank.reach:
            return math.nan
        return float(from_base(bank.regimes.current, bank.from_working(bank.tracks[EXPECTED, [position]]))[0])

    def compare(self, time: int, value: float) -> bool | None:
        """Whether a value is the one already read at a time; None if nothing was read then."""
        if time in self.kept_out:
            return self.kept_out[time] == value or math.isnan(self.kept_out[time])
        position = self.bank.position_at(time)
        if position is None or position > self.bank.head or math.isnan(stored := self.bank.values[position]):
            return None
        return math.isclose(stored, self.bank.as_stored(time, value), rel_tol=1e-6)

    def advance(self, time: int, value: float) -> str | None:
        """Learn from an interval after the newest. Returns the detector's fault, if the value was kept out."""
        bank, fault = self.bank, None
        open_day, dropped = None if time == bank.plain_next else bank.open_day(), bank.dropped
        self._review_due |= value == value and time // REVIEW_S != self.time // REVIEW_S
        if value > self.ceiling:
            self._keep_out({time: value})
            fault, value = OUT_OF_RANGE, math.nan
        position = bank.put(time, value)
        if value == value:
            fault = self.health.fault(bank, position, time, value)
            if fault:
                self._withdraw_run(time, value)
            else:
                self.health.watch(bank, position, self.stack.observe(position, value))
                self.value_time = time
        self.time = time
        if open_day is not None and dropped == bank.dropped and position >= bank.last_of(open_day):
            self._ended_day = open_day
        return fault

    def finish_day(self) -> None:
        """Teach the day curve's band the day that the newest interval ended, if it ended one. Call before going on."""
        if self._ended_day is not None:
            self.day.learn(self._ended_day)
            self._ended_day = None

    def _keep_out(self, readings: Readings) -> None:
        oldest = max(readings) - LATE_DAYS * DAY_S
        if self.kept_out and next(iter(self.kept_out)) < oldest - DAY_S:
            self.kept_out = {time: value for time, value in self.kept_out.items() if time >= oldest}
        self.kept_out |= readings

    def _withdraw_run(self, time: int, value: float) -> None:
        """Take a run of one value out of the bank, from its start if it has only now been recognised."""
        bank = self.bank
        since = int(self.health.since) if self.value_time >= self.health.since else time
        since = max(since, time - LATE_DAYS * DAY_S)
        bank.erase(bank.position_at(since) or bank.head)
        self.value_time = min(self.value_time, since - bank.calendar.interval_s)
        self._keep_out(dict.fromkeys(range(since, time + 1, bank.calendar.interval_s), value))

    def withdraw_newest(self) -> None:
        """The newest reading has turned out not to be a whole interval's."""
        self.bank.erase(self.bank.head)
        self.health.outside = 0
        self._find_ends()

    def prepare(self) -> Change | None:
        """The learning that a forecast need not wait for. Returns a change of regime, if it finds one."""
        self.bank.make_room()
        change = None
        if self._review_due:
            self._review_due = False
            self.errors.add(*self.stack.take_recent_errors())
            change = self._review(self.bank.head)
        self.stack.prepare()
        self.bank.look_ahead()
        self.bank.shed()
        return change

    def _review(self, position: int) -> Change | None:
        ceiling = self.ceiling
        too_high = {time: value for time, value in self.kept_out.items() if value > ceiling}
        change = RegimeWatch(self.bank, self._variable, too_high).review(position)
        if change:
            believed = {time: value for time, value in too_high.items() if time >= change.since}
            self.kept_out = {time: value for time, value in self.kept_out.items() if time not in believed}
            self.insert(believed)
            self.forget_live_learning()
        return change

    def forget_live_learning(self) -> None:
        """Return the bands and the scores to what the bundle began with."""
        self.stack.reset_band()
        self.day.stretch[:] = 1
        self.errors.clear()

    def readings_after(self, time: int) -> Readings:
        times, values = self.bank.readings_from(self.bank.last_position_until(time) + 1)
        return dict(zip(times[~np.isnan(values)].tolist(), values[~np.isnan(values)].tolist(), strict=True))

    def rewind(self, time: int, checkpoint: Doubles | None = None) -> None:
        """Forget every interval after a time. With no checkpoint, the band keeps what it has learned since."""
        self.bank.truncate(time)
        self.kept_out = {at: value for at, value in self.kept_out.items() if at <= time}
        self._find_ends()
        if checkpoint is None:
            self.stack.clear_ledger()
            self.health = DetectorHealth()
        else:
            self._restore(checkpoint)

    def insert(self, readings: Readings, replace: bool = False) -> None:
        """Learn readings of any times, with no forecast. Unless they ``replace``, a value that is there stands."""
        bank, ceiling = self.bank, self.ceiling
        new = {
            time: value
            for time, value in readings.items()
            if value <= ceiling and (replace or self.compare(time, value) is None)
        }
        if not new:
            return
        # The later readings are put again, since a gap that was cut short has no positions to fill.
        first, regimes = min(new), bank.regimes
        merged = {self.time: math.nan} if self.time >= first else {}
        merged |= self.readings_after(first - 1) | new
        bank.truncate(first - 1)
        bank.regimes = regimes
        times = np.array(sorted(merged))
        bank.put_many(times, np.array([merged[time] for time in times.tolist()]))
        start = bank.last_position_until(first - 1) + 1
        for run, _ in faulty_runs(bank, start) if len(new) > 1 else ():
            self._keep_out({time: merged[time] for time in bank.times_of(run).tolist()})
            bank.values[run] = np.nan
            bank.rederive(int(run[0]))
        self._find_ends()

    def carry_over(self, times: Ints, values: Doubles) -> Change | None:
        """Take the readings that are newer than this bundle, and any change of regime that they show."""
        bank, first = self.bank, self.bank.head + 1
        newer = times > self.time
        if not newer.any():
            return None
        high = newer & (values > self.ceiling)
        self.kept_out = dict(zip(times[high].tolist(), values[high].tolist(), strict=True))
        bank.put_many(times[newer], np.where(high, np.nan, values)[newer])
        self._find_ends()
        reviews = range(bank.head, max(first, bank.margin), -REVIEW_S // bank.calendar.interval_s)[::-1]
        changes = [None, *filter(None, map(self._review, reviews))]
        bank.shed()
        return changes[-1]

    def _learned_arrays(self) -> list[Doubles]:
        return [*self.stack.ledger_arrays(), self.day.stretch, self.errors.blocks.reshape(-1)]

    def checkpoint(self) -> Doubles:
        """All that is not a function of the bank, as one array."""
        return np.concatenate([*self._learned_arrays(), astuple(self.health)], dtype=np.float64)

    def _restore(self, checkpoint: Doubles) -> None:
        if len(checkpoint) != len(self.checkpoint()):
            raise BundleError("has a checkpoint of the wrong size")
        for array in self._learned_arrays():
            array[:], checkpoint = checkpoint[: len(array)], checkpoint[len(array) :]
        self.health = DetectorHealth(*checkpoint.tolist())

    def save(self) -> Parts:
        arrays = {
            "kept_out": np.array(list(self.kept_out), np.int64),
            "kept_out_values": np.array([*self.kept_out.values()]),
        }
        arrays |= {"day_stretch": self.day.stretch.copy(), "error_blocks": self.errors.blocks.copy()}
        marks = Part({"time": self.time, "value_time": self.value_time}, arrays)
        return Parts(self.stack.save() | {"bank": self.bank.save(), "detector": self.health.save(), "marks": marks})

    def load(self, parts: Parts) -> None:
        marks = parts["marks"]
        self.bank.load(parts["bank"])
        self.stack.load(parts)
        self.day.stretch[:] = marks.array("day_stretch", np.float64, (2,), 0, 10)
        self.errors.blocks[:] = marks.array("error_blocks", np.float64, self.errors.blocks.shape, 0)
        self.time, self.value_time = marks.integer("time", 0, LAST_TIME), marks.integer("value_time", 0, LAST_TIME)
        self.kept_out = saved_kept_out(marks)
        self.health = DetectorHealth.load(parts["detector"])
        self.bank.shed()


def saved_kept_out(marks: Part) -> Readings:
    times = marks.array("kept_out", np.int64, (range(10**6),))
    values = marks.array("kept_out_values", np.float64, times.shape, gaps=True)
    return dict(zip(times.tolist(), values.tolist(), strict=True))
