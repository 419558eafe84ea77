"""Everything that one series learns from its readings, and can be wound back."""

import math

import numpy as np

from kerbcast.bundle import Bundle, quantise
from kerbcast.bundle.part import Part, Parts
from kerbcast.clock import DAY_S, LAST_TIME
from kerbcast.errors import BundleError
from kerbcast.forecaster.health import OUT_OF_RANGE, DetectorHealth
from kerbcast.models.bank import LATE_DAYS, Bank, saved_readings
from kerbcast.models.day_curve import DayCurve
from kerbcast.models.stack import Stack


class SeriesState:
    def __init__(self, bundle: Bundle) -> None:
        parts = bundle.parts
        self.bank = bank = Bank(bundle.task, parts["bank"])
        bank.load(parts["bank"])
        self.stack = Stack(parts, bank, bundle.task.level)
        self.day = DayCurve(parts["day"], bank)
        self.detector = DetectorHealth()
        self.ceiling = parts["bank"].number("ceiling", 0)
        self.time = bank.time_of(bank.head)  # of the newest interval closed
        self.value_time = self.time  # and of the newest with a value in the bank
        self._kept_out: set[int] = set()  # recent faulty intervals, so that a repeat is not taken for a late reading
        self._check_vectors(parts["vectors"])

    def _check_vectors(self, part: Part) -> None:
        """The builder's own results, which this machine's kernels and trees must reproduce."""
        bank = self.bank
        origins = part.array("origins", np.int64, (range(1, 9),), bank.margin, bank.head)
        key = "without_trees" if self.stack.fault else "forecasts"
        expected = part.array(key, np.float64, (len(origins), len(bank.steps), 3))
        found = np.array([self.stack.forecast(origin).copy() for origin in origins.tolist()])
        self.stack.clear_ledger()
        profile = part.array("profile", np.uint16, (8, bank.slots), 0, quantise.TOP_CODE).astype(np.int64)
        ours = quantise.encode(bank.weekly_profile().ravel(), part.number("profile_step", 1e-9))
        allowed = 0.02 * (expected[:, :, 2:] - expected[:, :, :1] + 0.01 * expected) + 0.002
        if not (np.abs(found - expected) <= allowed).all() or np.abs(profile.ravel() - ours).max() > 1:
            raise BundleError("its test vectors do not give the builder's results on this machine")

    def advance(self, time: int, value: float) -> str | None:
        """Learn from an interval after the newest. Returns the detector's fault, if the value was kept out."""
        bank, fault = self.bank, None
        day = bank.day_of(bank.head)
        ended = bank.last_of(day)
        was_open, dropped = bank.head < ended, bank.dropped
        if value > self.ceiling:
            fault, value = OUT_OF_RANGE, math.nan
            self._kept_out.add(time)
        position = bank.put(time, value)
        if value == value:
            fault = self.detector.fault(bank, position, time, value)
            if fault:
                self._withdraw(time)
            else:
                self.detector.watch(bank, position, self.stack.observe(position, value))
                self.value_time = time
        self.time = time
        if was_open and position >= ended and dropped == bank.dropped:
            self.day.learn(day)
        return fault

    def _withdraw(self, time: int) -> None:
        """Take a faulty run out of the bank, from its start if it has only now been recognised."""
        bank, oldest = self.bank, time - LATE_DAYS * DAY_S
        since = int(self.detector.since) if self.value_time >= self.detector.since else time
        since = max(since, oldest)
        bank.erase(bank.position_at(since) or bank.head)
        self.value_time = min(self.value_time, since - bank.calendar.interval_s)
        self._kept_out = {at for at in self._kept_out if at >= oldest}
        self._kept_out.update(range(since, time + 1, bank.calendar.interval_s))

    def fill(self, time: int, value: float) -> bool:
        """Learn from a late reading. False if it adds nothing: the first value of an interval stands."""
        position = self.bank.position_at(time)
        if position is None or not value <= self.ceiling or time in self._kept_out:
            return False
        if not math.isnan(self.bank.values[position]):
            return False
        self.bank.put(time, value)
        self.value_time = max(self.value_time, time)
        return True

    def carry_over(self, parts: Parts) -> None:
        """Take from another bundle's state the readings that are newer than this bundle."""
        times, values = saved_readings(parts["bank"])
        calendar = self.bank.calendar
        if parts["bank"].settings["interval_s"] != calendar.interval_s or calendar.floor(int(times[0])) != times[0]:
            return
        newer = times > self.time
        if newer.any():
            self.bank.put_many(times[newer], values[newer])
            self._load_marks(parts)

    def save(self) -> Parts:
        marks = Part({"time": self.time, "value_time": self.value_time})
        marks.arrays = {"kept_out": np.array(sorted(self._kept_out), np.int64), "day_stretch": self.day.stretch.copy()}
        return Parts(self.stack.save() | {"bank": self.bank.save(), "detector": self.detector.save(), "marks": marks})

    def load(self, parts: Parts) -> None:
        self.bank.load(parts["bank"])
        self.stack.load(parts)
        self.day.stretch = parts["marks"].array("day_stretch", np.float64, (2,), 0, 10)
        self._load_marks(parts)

    def _load_marks(self, parts: Parts) -> None:
        marks = parts["marks"]
        self.time, self.value_time = marks.integer("time", 0, LAST_TIME), marks.integer("value_time", 0, LAST_TIME)
        self._kept_out = set(marks.array("kept_out", np.int64, (range(10**6),)).tolist())
        self.detector = DetectorHealth.load(parts["detector"])
