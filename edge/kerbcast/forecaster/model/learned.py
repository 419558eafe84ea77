"""What a model has learned from its bundle and the reading log, and the way of deriving that again."""

import math
from dataclasses import InitVar, astuple, dataclass, field

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.bank.bank import LATE_DAYS, Bank
from kerbcast.bank.levels import Extremes, FreeFlow, allowing, jam_line
from kerbcast.bank.regimes import from_base
from kerbcast.bundle import Bundle
from kerbcast.clock import DAY_S, HOUR_S, LAST_TIME
from kerbcast.forecaster.detector.reading_log import KEPT_DAYS, ReadingLog
from kerbcast.forecaster.watch.doubt import Doubt
from kerbcast.forecaster.watch.error_watch import ErrorWatch
from kerbcast.forecaster.watch.health import OUT_OF_RANGE, DetectorHealth, ceiling_of, faulty_runs
from kerbcast.forecaster.watch.level import hours_until, level_ratio
from kerbcast.kernels import stack
from kerbcast.kernels.layout import EXPECTED, START
from kerbcast.kernels.stack import IN_BASE, IN_REGIME
from kerbcast.methods.day_curve import DayCurve
from kerbcast.methods.holding import Hold, hold_in_first_days, hold_in_incident, hold_in_jam
from kerbcast.methods.stack import Stack, check_vectors

_CEILING_DAYS = 3
_LEVEL_HOURS = 7 * 24  # that the status holds against the bundle
_WIDENING_S = 3 * HOUR_S  # while readings are missing the band grows towards twice its width, at this pace
_RUN_SEARCH_DAYS = (1, KEPT_DAYS)  # how far back the start of a run of one value is looked for: first near, then far


def _hourly_profile(bank: Bank) -> Doubles2 | None:
    """By kind of day and hour, from a bank that holds only its bundle's history; None with under a day of that."""
    return (
        bank.weekly_profile().reshape(-1, 24, bank.slots // 24).mean(axis=2)
        if bank.head - bank.margin >= bank.slots
        else None
    )


@dataclass
class Learned:
    """The bank, the models that read it, and the judges of the detector.

    The bank is the bundle's history, and after its end those of the log's readings that are believed. Nearly all the
    rest is a function of the bank. What is not, such as how far the band has been stretched, fits in a small
    *checkpoint*. So any moment can be returned to by deriving the bank again and restoring a checkpoint.
    """

    bundle: InitVar[Bundle]
    time: int = 0  # of the newest interval
    value_time: int = 0  # of the newest interval with a value in the bank
    opened: int = 0  # when the road opened, if the station was counting before that
    _last_too_high: int = 0  # the time of the newest reading that was kept out of the bank as out of range
    health: DetectorHealth = field(default_factory=DetectorHealth)
    errors: ErrorWatch = field(init=False)
    doubt: Doubt = field(init=False)

    def __post_init__(self, bundle: Bundle) -> None:
        parts, self.bundle_id, self.task, self.variable = bundle.parts, bundle.id, bundle.task, bundle.task.variable
        self.log = ReadingLog()
        """The detector's log, which a model only reads."""
        self.bank = bank = Bank(bundle.task, parts["bank"])
        bank.load(parts["bank"])
        self.stack = Stack(parts, bank, bundle.task.level)
        self.day = DayCurve(parts["day"], bank)
        self.extremes, self.free_flow = Extremes(bank), FreeFlow(bank, self.variable)
        self.errors, self.doubt = ErrorWatch(parts), Doubt(bank)
        self._ceiling = parts["bank"].number("ceiling", 0)
        self._ceiling_known: object = None  # the experience that a young bank's ceiling was learned from
        self._find_ends()
        self.history_end, self.last_of_history, self.rounding = self.time, bank.values.item(bank.head), bank.step / 2
        self.history_start = bank.time_of(bank.margin) if self.time else 0
        self._ended_day: int | None = None
        self._bundle_profile = _hourly_profile(bank)
        check_vectors(parts["named_vectors" if bundle.task.names else "vectors"], bank, self.stack)
        bank.shed()

    def _find_ends(self) -> None:
        bank = self.bank
        self.time, position = bank.time_of(bank.head) if bank.head >= bank.margin else 0, bank.head
        while position >= bank.margin and math.isnan(bank.values[position]):
            position -= 1
        self.value_time = bank.time_of(position) if position >= bank.margin else 0

    @property
    def live_from(self) -> int:
        """The time from which the bank is derived from the log."""
        return max(self.history_end + 1, self.opened)

    def _base_ceiling(self) -> float:
        bank = self.bank
        if bank.is_young and (known := bank.experience()) is not self._ceiling_known:
            before_today = bank.values[bank.margin : bank.days[bank.day_of(bank.head), START] if known.days else 0]
            enough = before_today if known.days >= _CEILING_DAYS else before_today[:0]
            self._ceiling_known, self._ceiling = known, ceiling_of(self.variable, bank.calendar.interval_s, enough)
        return self._ceiling

    @property
    def ceiling(self) -> float:
        """Above this a reading is out of range. It rises with a regime that reads higher."""
        base, knots = self._base_ceiling(), self.bank.regimes.current
        return max(base, float(from_base(knots, np.array([base]))[0])) if knots.size else base

    def forecast(self, is_published: bool = True) -> Doubles2:
        """From the newest interval: value, lower and upper for each horizon. Only a published one is scored."""
        adjust, hold = self.extremes.adjustment(), self.hold()
        if hold:
            adjust = allowing(adjust, hold.reading)
        if self.value_time != self.time or self.health.value == 0:
            widening = 2 - math.exp((self.value_time - self.time) / _WIDENING_S)
            adjust = adjust._replace(widening=widening, reaches_zero=self.health.value == 0)
        return self.stack.forecast(self.bank.head, adjust, hold, is_published)

    def hold(self) -> Hold | None:
        """How far the forecast from the newest interval is drawn to the last reading; None if it is not."""
        bank, health = self.bank, self.health
        if not self.variable.jam_side or not (free_flow := self.free_flow.in_base_regime()):
            return None
        line, run = jam_line(free_flow, self.variable), None
        if health.since > self.value_time and health.value in self.measured(self.time + 1 - HOUR_S, self.time)[1][-1:]:
            run = bank.last_position_until(int(health.since)), bank.as_stored(self.time, health.value)
        hold = hold_in_jam(bank, free_flow, line, run)
        hold = hold_in_incident(bank, hold) if self.task.route else hold
        return hold_in_first_days(bank, line, hold) if bank.is_young else hold

    def usual(self, steps: Ints) -> list[float]:
        """What the profile expects at some steps from the newest interval, as the detector would read it."""
        bank, out = self.bank, np.empty(len(steps))
        stack.usual(bank.view, bank.head, steps, bank.units, self.extremes.adjustment(), out)
        return out.tolist()

    def knows_a_day(self) -> bool:
        """Whether there is enough to draw a day's curve from."""
        bank = self.bank
        return not bank.is_young or bank.head + 1 - bank.experience().first >= bank.slots

    def error_excess(self) -> float | None:
        """The last day's error over the bundle's validation error, if that is far above 1."""
        knots = self.bank.regimes.current
        return self.errors.excess(float(knots[IN_REGIME, -1] / knots[IN_BASE, -1]) if knots.size else 1.0)

    def level_ratio(self) -> float | None:
        """The last week's readings over the bundle's profile, or those of a doubt; None with no reading or profile."""
        bank, episode = self.bank, self.doubt.episode
        if self._bundle_profile is None or self.time <= self.history_end:
            return None
        hours = hours_until(bank, bank.head, _LEVEL_HOURS, self.too_high_before(self.time))
        counted = hours.starts > max(self.history_end, episode.since - 1 if episode else 0)
        usual = self._bundle_profile[hours.kinds, hours.of_day][counted]
        ratio = level_ratio(hours.means[counted], usual, self.variable)
        return ratio if not math.isnan(ratio) and usual.any() else None

    def expected(self, time: int) -> float:
        """What the profile expects an interval to read; NaN if it does not reach that far."""
        bank, position = self.bank, self.bank.position_at(time)
        if position is None or position > bank.head + bank.reach:
            return math.nan
        return float(from_base(bank.regimes.current, bank.from_working(bank.tracks[EXPECTED, [position]]))[0])

    def measured(self, first: int, last: int = LAST_TIME) -> tuple[Ints, Doubles]:
        """The log's times and values for the intervals that start between two times, in the bundle's terms."""
        return self.log.measured(self.task, first, last)

    def expected_as_of(self, times: Ints, known_until: int) -> Doubles:
        """What the weekly profile had for rising times of any date, as it stood at an earlier time."""
        return self.bank.weekly_profile_at(times, self.bank.last_position_until(known_until))

    def advance(self, time: int, value: float, gave_zero: bool = False) -> str | None:
        """Learn from an interval after the newest. Returns the detector's fault, if the value was kept out.

        ``gave_zero`` says that the value is missing because the detector sent a speed of 0 that is no reading.
        """
        bank, fault = self.bank, None
        open_day, dropped = None if time == bank.plain_next else bank.open_day(), bank.dropped
        if value > self.ceiling:
            fault, value, self._last_too_high = OUT_OF_RANGE, math.nan, time
        position = bank.put(time, value)
        if not math.isnan(value) or gave_zero:
            # A route's sum stands still while the road is shut, and its stations are judged for themselves.
            fault = None if self.task.route else self.health.fault(bank, position, time, 0.0 if gave_zero else value)
            if fault:
                self._withdraw_run(time)
            elif not gave_zero:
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

    def _withdraw_run(self, time: int) -> None:
        """Take a run of one value out of the bank, from its start if it has only now been recognised."""
        bank = self.bank
        since = int(self.health.since) if self.value_time >= self.health.since else time
        since = max(since, time - LATE_DAYS * DAY_S, self.history_end + bank.calendar.interval_s)
        bank.erase(bank.position_at(since) or bank.head)
        self.value_time = min(self.value_time, since - bank.calendar.interval_s)

    def withdraw_newest(self) -> None:
        """The newest reading has been taken out of the log."""
        self.bank.erase(self.bank.head)
        self.health.outside = 0
        self._find_ends()

    def prepare(self) -> None:
        """The learning that a forecast need not wait for."""
        self.stack.prepare()
        self.bank.look_ahead()
        self.bank.shed()

    def too_high_before(self, time: int) -> dict[int, float]:
        """By their times, the last week's readings that are out of range."""
        first = max(time - LATE_DAYS * DAY_S, self.live_from)
        if self._last_too_high < first:
            return {}
        times, values = self.measured(first, time)
        high = self._out_of_range(times, values) & ~self.doubt.is_disbelieved(times)
        return dict(zip(times[high].tolist(), values[high].tolist(), strict=True))

    def _out_of_range(self, times: Ints, values: Doubles) -> NDArray[np.bool_]:
        """As ``ceiling``, but each reading by the regime of its own time."""
        return np.minimum(values, self.bank.regimes.convert(times, values, into_base=True)) > self._base_ceiling()

    def forget_live_learning(self) -> None:
        """Return the bands and the scores to what the bundle began with."""
        self.stack.reset_band()
        self.day.stretch[:] = 1
        self.errors.clear()

    def rewind(self, time: int, checkpoint: Doubles | None = None) -> None:
        """Forget all that was concluded after a time. With no checkpoint, the band keeps what it has learned since."""
        self.bank.truncate(max(time, self.history_end))
        self.doubt.rewind(time)
        self.opened = self.opened if self.opened <= time else 0
        self._find_ends()
        if checkpoint is None:
            self.stack.clear_ledger()
            self.health = DetectorHealth()
        else:
            self._restore(checkpoint)

    def forget_conclusions(self, since: int) -> None:
        """Derive the bank again from a time, with none of the regimes or bands that were learned since."""
        self.bank.regimes = self.bank.regimes.until(max(since - 1, self.history_end))
        self.derive(since, self.time)
        self.stack.clear_ledger()
        self.health.outside = self.health.incident = 0
        self.forget_live_learning()

    def start_again_from(self, opening: int) -> None:
        """All before a time was of a road that had not opened, the bundle's history included."""
        self.opened, self._ceiling = opening, self.variable.physical_limit(self.bank.calendar.interval_s)
        self.bank.truncate(0)
        self.forget_conclusions(opening)

    def derive(self, since: int, until: int) -> None:
        """Make the bank again from the log, from one time up to its new end. The regimes stay as they are.

        A late reading, a corrected clock, a new bundle and a rollback all come to this.
        """
        bank = self.bank
        since = self._start_of_run_at(max(since, self.live_from))
        times, values = self.measured(since, until)
        too_high = self._out_of_range(times, values)
        self._last_too_high = max(self._last_too_high, int(times[too_high].max(initial=0)))
        values[too_high | self.doubt.is_disbelieved(times)] = np.nan
        if until >= since and until not in times[-1:]:
            times, values = np.append(times, until), np.append(values, np.nan)
        regimes = bank.regimes
        bank.truncate(since - 1)
        bank.regimes = regimes
        if len(times):
            bank.put_many(times, values)
            for run, _ in () if self.task.route else faulty_runs(bank, bank.last_position_until(since - 1) + 1):
                bank.values[run] = np.nan
                bank.rederive(int(run[0]))
        self._find_ends()

    def _start_of_run_at(self, time: int) -> int:
        """A run of one value is judged whole, so deriving begins at its start. With no run, at the time itself."""
        for days in _RUN_SEARCH_DAYS:
            times, values = self.measured(max(time - days * DAY_S, self.live_from), time + days * DAY_S)
            at = int(np.searchsorted(times, time))
            if at == len(times) or at == 0 or values[at - 1] != values[at]:
                return time
            others = np.flatnonzero(values[:at] != values[at])
            if len(others):
                return int(times[others[-1] + 1])
        return int(times[0])

    def _learned_arrays(self) -> list[Doubles]:
        return [*self.stack.ledger_arrays(), self.day.stretch, self.errors.blocks.reshape(-1)]

    def checkpoint(self) -> Doubles:
        """All that is not a function of the bank, as one array."""
        return np.concatenate([*self._learned_arrays(), astuple(self.health)], dtype=np.float64)

    def _restore(self, checkpoint: Doubles) -> None:
        for array in self._learned_arrays():
            array[:], checkpoint = checkpoint[: len(array)], checkpoint[len(array) :]
        self.health = DetectorHealth(*checkpoint.tolist())
