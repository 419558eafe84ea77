"""The scorecard: how good each series' forecasts have been by month, and in words which have got worse, and why."""

import math
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from datetime import date
from statistics import median
from typing import Annotated, Any, NamedTuple

import msgspec
from msgspec import Meta, Struct

from kerbcast.clock import DAY_S, UNIX_EPOCH_DATE
from kerbcast.csv_files import csv_lines, encoding_mark
from kerbcast.variables import VARIABLES
from kerbcast_tools.dashboard.archive import ALL_TIMES, Archive
from kerbcast_tools.dashboard.fleet import Search
from kerbcast_tools.dashboard.scores import RECENT_DAYS, TREND, Trend
from kerbcast_tools.dashboard.series import Series
from kerbcast_tools.phrases import long_date
from kerbcast_tools.places import Network

DETECTOR, BUNDLE, ROAD = CAUSES = ("detector", "bundle", "road")
"""Those that call for action come first."""
_SHOWN_MONTHS = 13  # so that the newest has last year's beside it
_NO_CHANGE = 0.02
_MOST_LEFT_OUT = 0.2
_LEAST_CHANGE = {True: 0.12, False: 0.06}  # of a level, as a logarithm, by whether the variable follows demand
_NOISES = 4.0  # and in times a day's own noise, as a cycle path swings with the weather
_STEP_IS_NEWS_DAYS = 56
_WORSE_SKILL, _WORSE_ERROR, _COVERAGE_SHORTFALL = 1.15, 1.25, 0.1
_MOST_PEERS_APART = 8  # with more series of a variable, one of them hardly moves the median of all
_REBUILD = "Build it again with --extend, which says whether the new bundle is better, and deploy it."
_NO_REBUILD = "Repair it first: a new bundle would only learn the fault."
_ADAPTS = "Its forecasts adapt by themselves, so it needs no new bundle."


class Finding(NamedTuple):
    """What is the matter with a series, and what to do."""

    cause: str  # one of CAUSES
    text: str
    advice: str


class Month(Struct):
    """One horizon's scores. Each error is a mean absolute error, in the series' unit."""

    month: str
    horizon_s: int
    forecasts: int
    mae: float
    last_reading_mae: float
    usual_mae: Annotated[float, Meta(description="Null for boxes that gave no usual reading.")] | None
    coverage: Annotated[float, Meta(description="The share of readings within the band.")]


class SeriesScores(Struct):
    """`cause`, `finding` and `advice` are null unless it has got worse, or a new bundle would help."""

    station: str
    variable: str
    name: str
    unit: str
    cause: Annotated[str, Meta(extra_json_schema={"enum": list(CAUSES)})] | None
    finding: str | None
    advice: str | None
    rebuild: Annotated[bool, Meta(description="Whether a new bundle is advised.")]
    months: list[Month]


class Scores(Struct):
    """Those with a finding come first."""

    scores: list[SeriesScores]


def _more_or_less(ratio: float) -> str:
    return "as before" if abs(ratio - 1) < _NO_CHANGE else f"{abs(ratio - 1):.0%} {'more' if ratio > 1 else 'less'}"


def _of_level(series: Series, trend: Trend, of_others: float | None) -> Finding | None:
    """A change that the other stations share, as with the season, is none."""
    if trend.level_change is None:
        return None
    least = max(_LEAST_CHANGE[VARIABLES[series.variable].follows_demand], _NOISES * trend.level_noise)
    if min(abs(math.log(trend.level_change / other)) for other in (1, of_others or 1)) < least:
        return None
    size = _more_or_less(trend.level_change)
    others = "" if of_others is None else f", while other stations read {_more_or_less(of_others)}"
    if trend.step_date:
        text = f"Since about {long_date(trend.step_date)} it has read {size}{others}."
        advice = f"{_ADAPTS} If nothing has changed on the road, check the detector."
        return Finding(ROAD, text, advice) if trend.last_date - trend.step_date <= _STEP_IS_NEWS_DAYS else None
    text = f"Week by week it has come to read {size} than it did{others}."
    if trend.level_change > 1 and VARIABLES[series.variable].follows_demand:
        return Finding(ROAD, text, _ADAPTS)
    return Finding(DETECTOR, text, f"Unless its traffic has really changed so, the detector is fading. {_NO_REBUILD}")


def _findings(series: Series, trend: Trend, of_others: float | None) -> Iterator[Finding]:
    if found := _of_level(series, trend, of_others):
        yield found
    if trend.left_out > _MOST_LEFT_OUT:
        text = f"In its last {RECENT_DAYS} days, {trend.left_out:.0%} of its readings were missing, faulty or in doubt."
        yield Finding(DETECTOR, text, f"Check the detector and its link. {_NO_REBUILD}")
    has_run_long = trend.last_date - (series.bundle_since // DAY_S + UNIX_EPOCH_DATE) >= RECENT_DAYS
    if has_run_long and series.began_empty:
        yield Finding(BUNDLE, "It began with little or no history, and now has enough for models of its own.", _REBUILD)
    if (trend.error_change or 0) > _WORSE_ERROR and (trend.skill_change or 0) <= _WORSE_SKILL:
        text = f"Its error is {_more_or_less(trend.error_change or 0)} than before, as is that of the last reading."
        yield Finding(ROAD, text, "The traffic itself is more changeable, and a new bundle would not help.")
    elif has_run_long and not found and (trend.skill_change or 0) > _WORSE_SKILL:
        text = f"Against the last reading, its error is {_more_or_less(trend.skill_change or 0)} than before."
        yield Finding(BUNDLE, text, _REBUILD)
    elif has_run_long and not found and (trend.coverage or 1) < series.forecast.get("level", 0) - _COVERAGE_SHORTFALL:
        yield Finding(BUNDLE, f"Its bands have held only {trend.coverage:.0%} of its recent readings.", _REBUILD)


def findings_of(db: sqlite3.Connection, every: Iterable[Series]) -> dict[int, Finding]:
    """By series' number: the most pressing of each that has any."""
    bodies = db.execute("SELECT body FROM latest WHERE kind = ?", (TREND,))
    trends = {trend.series: trend for trend in (msgspec.json.decode(body, type=Trend) for (body,) in bodies)}
    known = [(series, trends[series.number]) for series in every if series.number in trends]
    changes = defaultdict[str, dict[int, float]](dict)
    for series, trend in known:
        if trend.level_change:
            changes[series.variable][series.number] = trend.level_change
    typical, found = {variable: median(each.values()) for variable, each in changes.items()}, {}
    for series, trend in known:
        of_others = typical.get(series.variable)
        if len(alike := changes[series.variable]) <= _MOST_PEERS_APART:
            others = [change for number, change in alike.items() if number != series.number]
            of_others = median(others) if others else None
        if findings := sorted(_findings(series, trend, of_others), key=lambda each: CAUSES.index(each.cause)):
            found[series.number] = findings[0]
    return found


def _in_order(chosen: Iterable[Series], findings: dict[int, Finding]) -> list[Series]:
    def place(series: Series) -> tuple[int, str, str]:
        found = findings.get(series.number)
        return CAUSES.index(found.cause) if found else len(CAUSES), *series.name

    return sorted(chosen, key=place)


def _means(forecasts: int, *sums: float | None) -> list[Any]:
    return [int(forecasts), *(None if each is None else round(each / forecasts, 4) for each in sums)]


def _entry(
    db: sqlite3.Connection, series: Series, found: Finding | None, network: Network, only_nearest: bool
) -> SeriesScores:
    query = (
        "SELECT month, horizon_s, forecasts, error, last_error, usual_error, hits FROM months "
        "WHERE series = ? AND is_nearest >= ? ORDER BY month, horizon_s"
    )
    rows = db.execute(query, (series.number, only_nearest))
    months = [Month(month, horizon_s, *_means(*sums)) for month, horizon_s, *sums in rows]
    cause, text, advice = found or (None, None, None)
    name = network.place_of(series.station).name
    return SeriesScores(
        series.station, series.variable, name, series.unit, cause, text, advice, cause == BUNDLE, months
    )


def scores_feed(db: sqlite3.Connection, every: list[Series], chosen: list[Series], network: Network) -> Scores:
    """Each of ``chosen`` is judged against ``every`` series."""
    findings = findings_of(db, every)
    return Scores([_entry(db, each, findings.get(each.number), network, False) for each in _in_order(chosen, findings)])


def describe_scorecard(
    db: sqlite3.Connection, every: list[Series], network: Network, search: Search, limit: int
) -> dict[str, Any]:
    """At each series' nearest horizon. The fleet's figures are means over its series, as their units differ."""
    findings = findings_of(db, every)
    query = """
        SELECT month, count(*), avg(error / last_error), avg(error / usual_error), avg(1.0 * hits / forecasts)
        FROM months WHERE is_nearest GROUP BY month ORDER BY month DESC LIMIT ?
    """
    names = ("month", "series", "against_last", "against_usual", "coverage")
    fleet = [dict(zip(names, row, strict=True)) for row in db.execute(query, (_SHOWN_MONTHS,))][::-1]

    def is_found(series: Series) -> bool:
        return search.finds(*series.name, network.place_of(series.station).name, *findings.get(series.number, ())[:1])

    matching = _in_order(filter(is_found, every) if search else every, findings)
    rows = [_entry(db, each, findings.get(each.number), network, True) for each in matching[:limit]]
    causes = Counter(each.cause for each in findings.values())
    view = {"fleet": fleet, "rows": msgspec.to_builtins(rows), "total": len(every), "matching": len(matching)}
    return view | {"causes": {cause: causes[cause] for cause in CAUSES}}


def scores_table(archive: Archive, chosen: list[Series], times: range = ALL_TIMES) -> Iterator[str]:
    """As CSV, with a row for each local day and horizon. A day is in ``times`` if its date's midnight in UTC is."""
    mark = encoding_mark(series.name for series in chosen)
    yield f"{mark}station,variable,date,horizon_s,forecasts,mae,last_reading_mae,usual_mae,coverage,unit\n"
    first, stop = (math.ceil(time / DAY_S) + UNIX_EPOCH_DATE for time in (times.start, times.stop))
    query = (
        "SELECT date, horizon_s, forecasts, error, last_error, usual_error, hits FROM scores "
        "WHERE series = ? AND date >= ? AND date < ? ORDER BY date, horizon_s"
    )
    with archive.reading() as db:
        for series in chosen:
            yield csv_lines(
                (*series.name, date.fromordinal(day).isoformat(), horizon_s, *_means(*sums), series.unit)
                for day, horizon_s, *sums in db.execute(query, (series.number, first, stop))
            )
