"""One series' backtest: build each model on the past, then feed it the test window as a box would be fed.

No model is scored against readings that the box's own forecaster did not believe.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Doubles3, Ints
from kerbcast.bundle import Task, read_bundle
from kerbcast.clock import DAY_S, HOUR_S, describe_duration, format_time, parse_time
from kerbcast.errors import KerbcastError, ReadingError
from kerbcast.forecaster.intake.reading import Sample
from kerbcast.forecaster.output.messages import Message, taken_back_from
from kerbcast.forecaster.output.publisher import SUSPECT
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.forecaster.watch.health import OUT_OF_RANGE, STUCK, ZEROS
from kerbcast.route.report import Report
from kerbcast.route.trips import LEAVING_IN_S
from kerbcast.variables import FLOW, OCCUPANCY
from kerbcast_tools.backtesting.baselines import baselines, last_week, lightgbm_forecasts, wall_clock
from kerbcast_tools.backtesting.routes import IncidentLog
from kerbcast_tools.history import History, SectionReadings, Weather
from kerbcast_tools.phrases import doubts_in_words
from kerbcast_tools.train.assemble import make_task, train_bundle
from kerbcast_tools.train.recipe import Recipe
from kerbcast_tools.train.starter_file import Starter
from kerbcast_tools.train.weather_effect import WeatherEffect

_IN_WORDS = {STUCK: "repeated one value", ZEROS: "read only zeros", OUT_OF_RANGE: "was far out of range"}

OUTLOOK_DAYS = 7
_SHOWN_NEIGHBOURS = 8
_CONTEXT_S = 3 * HOUR_S


class Faults:
    """Follows a forecaster's messages over the times of a test."""

    def __init__(self, times: Ints) -> None:
        self._times = times
        self.is_faulty = np.zeros(len(times), bool)
        self._causes: dict[str, None] = {}  # in the order that they came

    def note(self, row: int, message: Message) -> None:
        """``row`` is that of the reading which gave the message."""
        if message.get("reason") in (*_IN_WORDS, SUSPECT):
            self.is_faulty[row] = True
            if cause := _IN_WORDS.get(message["reason"]):
                self._causes[f"the detector {cause}"] = None
        elif message["kind"] == "detector" and (first := taken_back_from(message)) is not None:
            self.is_faulty[np.searchsorted(self._times, first) : row + 1] = True
            if "text" in message:
                self._causes[message["text"]] = None

    def summary(self) -> dict[str, Any] | None:
        """As JSON; None if every reading was believed."""
        if not len(times := self._times[self.is_faulty]):
            return None
        span = {"from": format_time(int(times[0])), "to": format_time(int(times[-1]))}
        return {"readings": len(times), **span, "causes": list(self._causes)}


def left_out_in_words(left_out: dict[str, Any], interval_s: int) -> str:
    length = describe_duration(left_out["readings"] * interval_s)
    return (
        f"{length} of the test's readings, between {left_out['from']} and {left_out['to']}, look like a detector's "
        f"fault and were not scored: {'; '.join(left_out['causes'])}"
    )


class Job(NamedTuple):
    """One series to test: models are built on what lies before ``cut``, and run from there until ``stop``."""

    history: History
    recipes: list[Recipe]
    cut: int
    stop: int
    starter: Starter | None = None
    lightgbm: bool = True
    weather: Weather | None = None


class Precedents(NamedTuple):
    """The past stretches that one forecast drew on."""

    row: int
    offsets_s: Ints
    times: list[int]
    paths: Doubles2


@dataclass
class Run:
    """What one model or baseline forecast over the test window."""

    forecasts: Doubles3  # origin, horizon, then value, lower and upper
    size: int | None = None
    days: dict[int, Doubles2] = field(default_factory=dict)  # day-ahead curves by start: interval, then the three
    outlooks: dict[int, Doubles2] = field(default_factory=dict)  # the same, for the week from each midnight
    plain_days: dict[int, Doubles] = field(default_factory=dict)  # each outlook's first day, before any weather
    of_weather: str = ""  # what had been learned of it by the last midnight
    warnings: list[tuple[int, Message]] = field(default_factory=list)  # each origin and its message's field
    precedents: Precedents | None = None
    usual: Doubles = field(default_factory=lambda: np.zeros(0))  # at each origin
    trips: Doubles3 | None = None  # of a route: origin, time of leaving, then value, lower and upper
    incidents: IncidentLog | None = None  # of a route
    faults: Faults | None = None
    cautions: list[str] = field(default_factory=list)  # about the history that it was built on


@dataclass
class Trial:
    """A finished backtest of one series: what happened, and each model's run by name."""

    task: Task
    past: History
    test: History
    truth: History  # the test's readings, without those of a faulty detector
    actual: Doubles2  # by origin and horizon
    hours: Ints  # of each target, on the local clock
    runs: dict[str, Run]


def run_trial(job: Job) -> Trial:
    past, test = job.history.between(0, job.cut), job.history.between(job.cut, job.stop)
    if not len(past.times):
        raise KerbcastError("too short: there is no reading")
    task = make_task(past, job.recipes[0])
    horizons = np.array(task.horizons_s)
    targets = test.times[:, None] + horizons
    if not len(test.times):
        return Trial(task, past, test, test, np.zeros(targets.shape), targets, {})
    runs = {
        recipe.model.spec: run_bundle(train_bundle(past, recipe, starter=job.starter), test, job.weather)
        for recipe in job.recipes
    }
    first = next(iter(runs.values()))
    assert first.faults
    is_faulty = first.faults.is_faulty
    truth, history = (_without(each, test.times[is_faulty]) for each in (test, job.history))
    sound_times = set(truth.times.tolist())
    for run in runs.values():
        run.warnings = [(time, warning) for time, warning in run.warnings if time in sound_times]
    if not len(truth.times):
        return Trial(task, past, test, truth, np.full(targets.shape, np.nan), targets, runs)
    made = {"lightgbm": lightgbm_forecasts(history, task, truth.times) if job.lightgbm else None}
    for name, values in baselines(history, task.calendar, job.cut, truth.times, horizons).items():
        made[name] = np.stack([values, *[np.full(values.shape, np.nan)] * 2], axis=2)
    for name, forecasts in made.items():
        if forecasts is not None:
            runs[name] = Run(np.full(first.forecasts.shape, np.nan))
            runs[name].forecasts[~is_faulty] = forecasts
    for start, rows in first.outlooks.items():
        times = start + test.interval_s * np.arange(len(rows))
        values = last_week(history.between(0, start), task.calendar, times, past.values[-1])
        runs["last-week"].outlooks[start] = np.column_stack([values, np.full((len(rows), 2), np.nan)])
    actual = truth.at(targets)
    for run in runs.values():  # every model is scored on the same origins
        actual[np.isnan(run.forecasts[:, :, 0])] = np.nan
    return Trial(task, past, test, truth, actual, wall_clock(targets, task.calendar) // HOUR_S % 24, runs)


def _without(history: History, times: Ints) -> History:
    kept = ~np.isin(history.times, times)
    return replace(history, times=history.times[kept], values=history.values[kept])


def run_bundle(content: bytes, test: History, weather: Weather | None = None) -> Run:
    bundle = read_bundle(content, test.series.file_name)
    forecaster = SeriesForecaster(bundle)
    calendar = forecaster.task.calendar
    run = Run(np.full((len(test.times), len(forecaster.task.horizons_s), 3), np.nan), len(content))
    run.usual, run.cautions = np.full(len(test.times), np.nan), doubts_in_words(bundle.parts["about"].settings)
    run.faults = faults = Faults(test.times)
    run.trips = np.full((len(test.times), len(LEAVING_IN_S), 3), np.nan) if test.along else None
    run.incidents = IncidentLog() if test.along else None
    shown = _liveliest(test.values)
    effect = WeatherEffect(weather, forecaster.model.bank) if weather else None
    for row, (time, value) in enumerate(test.readings()):
        try:
            if test.along:
                messages = _report_to(forecaster, test.along, int(test.times[row - 1]) if row else 0, time)
            else:
                messages = forecaster.feed(Sample(time, value))
        except ReadingError:
            continue
        for message in messages:
            faults.note(row, message)
            if run.incidents and message["kind"] == "forecast":
                run.incidents.note(message)
            if message["kind"] == "forecast" and parse_time(message["origin"]) == time:
                if run.trips is not None:
                    run.trips[row] = [(trip["value"], trip["lower"], trip["upper"]) for trip in message["trips"]]
                run.usual[row] = message["usual"]
                run.forecasts[row] = [(f["value"], f["lower"], f["upper"]) for f in message["forecasts"]]
                run.warnings += [(time, message["warning"])] if "warning" in message else []
            elif message["kind"] == "day" and calendar.date(start := parse_time(message["start"])) > calendar.date(
                time
            ):
                run.days[start] = np.array([message["values"], message["lower"], message["upper"]]).T
        if calendar.date(start := time + test.interval_s) > calendar.date(time) and forecaster.time == time:
            _look_ahead(forecaster, effect, run)
        if row == shown:
            run.precedents = _precedents(forecaster, row)
    run.cautions += effect.misdated() if effect else []
    return run


def _look_ahead(forecaster: SeriesForecaster, effect: WeatherEffect | None, run: Run) -> None:
    """Note the outlook from a midnight, if there is a reading to make one from."""
    if not forecaster.model.value_time:
        return
    ahead = forecaster.distribution(OUTLOOK_DAYS * DAY_S)
    start = int(ahead.times[0])
    if effect:
        effect.learn()
        run.plain_days[start], run.of_weather = ahead.outlook().value[: ahead.slots], effect.in_words()
        ahead = replace(ahead, factor=effect.factors(ahead.times))
    outlook = ahead.outlook()
    run.outlooks[start] = np.column_stack([outlook.value, outlook.lower, outlook.upper])


def _report_to(route: SeriesForecaster, along: SectionReadings, after: int, time: int) -> list[Message]:
    """Have each of a route's stations report the intervals from after one time until another."""
    for row in range(*along.times.searchsorted([after, time], "right")):
        tables = (
            table[row].tolist() for table in (along.speeds_kmh, along.is_doubted, along.counts, along.occupancies)
        )
        for section, speed, is_faulty, count, occupancy in zip(along.sections, *tables, strict=True):
            blank = Report(section.station, int(along.times[row]), route.interval_s, None)
            reading = None if math.isnan(speed) else section.reading_at(speed)
            route.hear(blank._replace(value=reading, is_sound=not is_faulty))
            for variable, value, unit in ((FLOW.name, count, ""), (OCCUPANCY.name, occupancy, "%")):
                route.hear(blank._replace(value=None if math.isnan(value) else value, unit=unit, variable=variable))
    return route.messages()


def _liveliest(values: Doubles) -> int:
    """An origin about to see a large change, though not a freak one."""
    if len(values) < 12:
        return 0
    changes = np.abs(values[8:] - values[4:-4])
    return 4 + int(np.argsort(changes, kind="stable")[int(0.95 * len(changes))])


def _precedents(forecaster: SeriesForecaster, row: int) -> Precedents | None:
    bank, member = forecaster.model.bank, forecaster.model.stack.neighbours
    if member is None or not (nearest := member.nearest(_SHOWN_NEIGHBOURS).tolist()):
        return None
    offsets = np.arange(-_CONTEXT_S // forecaster.interval_s, bank.reach + 1)
    paths = bank.values[np.array(nearest)[:, None] + offsets].astype(np.float64)
    return Precedents(row, offsets * forecaster.interval_s, [bank.time_of(position) for position in nearest], paths)
