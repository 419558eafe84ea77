"""Each series' errors by local day and horizon, which are kept for good, and how they have been moving.

A forecast counts on the day of its target, and only if its box believed both that reading and the one that it was made
from. A day is scored again whenever its readings change, since a doubt reaches back.
"""

import sqlite3
from contextlib import suppress
from datetime import date
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.clock import DAY_S, HOUR_S, MAX_HORIZON_S, UNIX_EPOCH_DATE, Calendar, load_zone
from kerbcast.errors import KerbcastError
from kerbcast_tools.dashboard.archive import SOUND, Archive, Row, forecasts_of
from kerbcast_tools.dashboard.series import Series

TREND = "trend"  # its kind in the archive
RECENT_DAYS = 28
_ROUNDING = 1e-3  # the archive keeps a band as float32, which must not put a reading on its edge outside it
_COMPARED_DAYS = 364
_FEWEST_DAYS = 14  # on each side of a comparison
_FEWEST_WEEKS, _FIRST_WEEKS, _LAST_WEEKS = 6, 3, 2  # for a change of level
_WHOLE_DAY = 0.9  # of its intervals must have been read for a day's mean to be its level
_STEP_WEEKS, _WEEKS_TAKEN = 2, (1, 2, 4, 8, 16, 52)  # a change that took no longer than the first is a step


class Points(NamedTuple):
    """Some of a series' forecasts, with a row for each origin and horizon."""

    origins: Ints  # of each message
    observed: Doubles  # in each message, believed or not
    sound: Doubles  # the same, with NaN where it was not believed
    usual: Doubles
    owners: Ints  # for each row, its message
    rows: Doubles2  # horizon, value, lower and upper

    @classmethod
    def of(cls, kept: list[Row]) -> "Points":
        observed, usual = (np.array([row[place] for row in kept], np.float64) for place in (3, 6))
        rows = np.frombuffer(b"".join(row[5] for row in kept), "<f4").reshape(-1, 4).astype(np.float64)
        owners = np.repeat(np.arange(len(kept)), [len(row[5]) // 16 for row in kept])
        sound = np.where([row[2] == SOUND for row in kept], observed, np.nan)
        return cls(np.array([row[0] for row in kept], np.int64), observed, sound, usual, owners, rows)

    def scored(self) -> tuple[Ints, Ints, Doubles2]:
        """For each forecast that can be scored: its target, its horizon, and five terms to add up.

        The terms are 1; its error, the last reading's and the usual reading's; and whether its band held.
        """
        horizons_s = self.rows[:, 0].astype(np.int64)
        targets = self.origins[self.owners] + horizons_s
        at = np.searchsorted(self.origins, targets).clip(max=len(self.origins) - 1)
        actual, last = np.where(self.origins[at] == targets, self.sound[at], np.nan), self.sound[self.owners]
        _, value, lower, upper = self.rows.T
        errors = (np.abs(actual - each) for each in (value, last, self.usual[at]))
        is_held = (lower - _ROUNDING <= actual) & (actual <= upper + _ROUNDING)
        has_both = ~np.isnan(actual + last)
        return targets[has_both], horizons_s[has_both], np.column_stack([has_both, *errors, is_held])[has_both]


class Trend(NamedTuple):
    """How a series' last RECENT_DAYS stand against its year before them. A change is a ratio, or None if not known."""

    series: int
    last_date: int
    left_out: float  # the share of its recent intervals that had no reading which its box believed
    level_change: float | None = None  # of its readings, believed or not
    level_noise: float = 0.0  # how much one day's level differs from its week's, as a logarithm
    step_date: int | None = None  # when that change began, if it came at once
    error_change: float | None = None  # of its error at the nearest horizon
    skill_change: float | None = None  # of that error over the last reading's
    coverage: float | None = None  # recent


def _dates_of(times: Ints, timezone: str) -> Ints:
    with suppress(KerbcastError):  # the zone is as a box gave it
        load_zone(timezone)
        hours, owners = np.unique(times // HOUR_S, return_inverse=True)
        times = times + np.array(list(map(Calendar(timezone, 60).offset, (hours * HOUR_S).tolist())), np.int64)[owners]
    return times // DAY_S + UNIX_EPOCH_DATE


def month_of(ordinal: int) -> str:
    return date.fromordinal(ordinal).isoformat()[:7]


def score_days(archive: Archive, series: Series, first: int, timezone: str) -> None:
    """Score its days again from that of a time on, and bring its months and its trend up to date."""
    db, number, since = archive.db, series.number, first - DAY_S - HOUR_S - MAX_HORIZON_S
    every = db.execute("SELECT origin FROM forecasts WHERE series = ? AND origin >= ?", (number, since)).fetchall()
    dates, message_counts = np.unique(_dates_of(np.array(every, np.int64).ravel(), timezone), return_counts=True)
    first_date, points = int(_dates_of(np.array([first]), timezone)[0]), Points.of(forecasts_of(db, number, since))
    scored_from = dict(
        db.execute("SELECT date, messages FROM days WHERE series = ? AND date >= ?", (number, first_date))
    )
    targets, horizons_s, terms = points.scored()
    target_dates, origin_dates, months = _dates_of(targets, timezone), _dates_of(points.origins, timezone), set[str]()
    for day, messages in zip(dates.tolist(), message_counts.tolist(), strict=True):
        if day < first_date or messages < scored_from.get(day, 0):  # in the second case, some have expired since
            continue
        _keep_day(db, series, day, messages, points, origin_dates == day)
        db.execute("DELETE FROM scores WHERE series = ? AND date = ?", (number, day))
        for horizon_s in np.unique(horizons_s[is_own := target_dates == day]).tolist():
            sums = terms[is_own & (horizons_s == horizon_s)].sum(axis=0).round(3).tolist()
            db.execute("INSERT INTO scores VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (number, day, horizon_s, *sums))
        months.add(month_of(day))
    for month in months:
        _add_up_month(db, number, month)
    if trend := _trend(db, number):
        archive.put(TREND, number, trend)


def _keep_day(
    db: sqlite3.Connection, series: Series, day: int, messages: int, points: Points, is_own: NDArray[np.bool_]
) -> None:
    read = points.observed[is_own & ~np.isnan(points.observed)]
    level = float(read.mean()) if len(read) * series.interval_s >= _WHOLE_DAY * DAY_S else None
    counts = int(is_own.sum()), int(np.count_nonzero(~np.isnan(points.sound[is_own])))
    db.execute("REPLACE INTO days VALUES (?, ?, ?, ?, ?, ?)", (series.number, day, messages, *counts, level))


def _add_up_month(db: sqlite3.Connection, series: int, month: str) -> None:
    first = date.fromisoformat(f"{month}-01").toordinal()
    dates = {"first": first, "stop": date.fromordinal(first + 31).replace(day=1).toordinal()}
    db.execute("DELETE FROM months WHERE series = ? AND month = ?", (series, month))
    db.execute(
        """INSERT INTO months
        SELECT series, :month, horizon_s, horizon_s = min(horizon_s) OVER (), sum(forecasts), sum(error),
            sum(last_error), CASE count(*) WHEN count(usual_error) THEN sum(usual_error) END, sum(hits)
        FROM scores WHERE series = :series AND date >= :first AND date < :stop GROUP BY horizon_s""",
        dates | {"series": series, "month": month},
    )


def _trend(db: sqlite3.Connection, series: int) -> Trend | None:
    query = """
        SELECT date, intervals, sound, level, min(horizon_s), forecasts, error, last_error, hits
        FROM days LEFT JOIN scores USING (series, date) WHERE series = ? AND intervals > 0
        GROUP BY date ORDER BY date DESC LIMIT ?
    """
    if not (rows := db.execute(query, (series, _COMPARED_DAYS)).fetchall()):
        return None
    dates, intervals, sound, levels, _, forecasts, errors, last_errors, hits = np.array(rows[::-1], np.float64).T
    is_recent, is_scored = dates > dates[-1] - RECENT_DAYS, last_errors > 0
    left_out = float(1 - sound[is_recent].sum() / intervals[is_recent].sum())
    trend = _with_level(Trend(series, int(dates[-1]), left_out), dates.astype(np.int64), levels)
    lately, before = is_scored & is_recent, is_scored & ~is_recent
    if min(lately.sum(), before.sum()) < _FEWEST_DAYS:
        return trend

    def change_in(divisors: Doubles) -> float | None:
        """Of the typical day, so that a few bad ones change nothing."""
        now, then = (float(np.median(errors[days] / divisors[days])) for days in (lately, before))
        return now / then if then else None

    coverage = float(hits[lately].sum() / forecasts[lately].sum())
    return trend._replace(error_change=change_in(forecasts), skill_change=change_in(last_errors), coverage=coverage)


def _with_level(trend: Trend, dates: Ints, levels: Doubles) -> Trend:
    """Each day is measured against the same day of other weeks, and each week by its typical day."""
    dates, logs = dates[levels > 0], np.log(levels[levels > 0])
    weeks_back, owners = np.unique((trend.last_date - dates) // 7, return_inverse=True)
    if len(weeks_back) < _FEWEST_WEEKS:
        return trend
    for weekday in np.unique(dates % 7):
        logs[dates % 7 == weekday] -= logs[dates % 7 == weekday].mean()
    weeks = np.array([np.median(logs[owners == week]) for week in range(len(weeks_back))])
    weeks -= (before := np.median(weeks[-max(_FIRST_WEEKS, len(weeks) // 3) :]))
    change = float(weeks[:_LAST_WEEKS].mean())

    def misfit(shape: tuple[int, int]) -> float:
        """Of a change that began so many weeks back, and took so many."""
        began, took = shape
        return float(np.abs(weeks - change * ((began - weeks_back) / min(took, began)).clip(0, 1)).sum())

    began, took = min(product(range(1, int(weeks_back[-1]) + 1), _WEEKS_TAKEN), key=misfit)
    return trend._replace(
        level_change=float(np.exp(change)),
        level_noise=float(np.abs(logs - before - weeks[owners]).mean()),
        step_date=trend.last_date - 7 * began if min(took, began) <= _STEP_WEEKS else None,
    )
