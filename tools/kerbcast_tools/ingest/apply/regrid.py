"""One series' rows, from all its files, onto one UTC grid."""

import math

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Ints
from kerbcast.bundle.route import CRAWL_KMH
from kerbcast.clock import DAY_S, HOUR_S, INTERVALS_S, Calendar, format_duration
from kerbcast.errors import Flag, KerbcastError, Sentence, brief
from kerbcast.series import SeriesId
from kerbcast.standstill import JUST_BEFORE_S, free_flow_of, is_standstill
from kerbcast.variables import JAM_SHARE, SPEED, VARIABLES
from kerbcast_tools.history import History
from kerbcast_tools.ingest.apply.local_time import NOWHERE, to_utc
from kerbcast_tools.ingest.apply.merging import CONFLICT, SourcedRows, merge
from kerbcast_tools.ingest.apply.rhythm import (
    Rhythm,
    codes_for_no_value,
    find_rhythm,
    longer_rows,
    looks_like_a_running_total,
    looks_like_a_twelve_hour_clock,
    looks_like_rates,
    looks_wrongly_scaled,
    marks_last_minute,
    tolerance,
)
from kerbcast_tools.ingest.apply.spool import IMPUTED, NOT_A_NUMBER, Origin, Piece
from kerbcast_tools.ingest.hints import ACCEPT_DROPPED, Form, QuestionError, Tally, is_a_trace

FIRST_TIME, LAST_TIME = 315_532_800, 4_070_908_800  # 1980 and 2099
_STRAY_GAP_S = 366 * DAY_S
_STRAY_ROWS = 3
_FEWEST_FOR_RHYTHM = 8


class NoValuesError(KerbcastError):
    """A series whose every row is missing."""


def _drop_strays(sources: list[SourcedRows]) -> None:
    """A wrong year would stretch the series over decades."""
    for rows in sources:
        times = rows.piece.times
        if times.min() < FIRST_TIME or times.max() >= LAST_TIME:
            rows.drop(
                (times < FIRST_TIME) | (times >= LAST_TIME), "dropped: stamped before 1980 or after 2098", lost=True
            )
    if len(sources) == 1 and np.abs(np.diff(sources[0].piece.times)).max(initial=0) < _STRAY_GAP_S // 2:
        return
    months = np.zeros(LAST_TIME >> 21, np.int64)  # of 24 days
    for rows in sources:
        months += np.bincount(rows.piece.times >> 21, minlength=len(months))[: len(months)]
    used = np.flatnonzero(months)
    for cluster in np.split(used, np.flatnonzero(np.diff(used) > _STRAY_GAP_S >> 21) + 1):
        if 0 < months[cluster].sum() <= min(_STRAY_ROWS, months.sum() // 4):
            for rows in sources:
                rows.drop(np.isin(rows.piece.times >> 21, cluster), "dropped: stamped over a year from every other row")


def _check_clock(rows: SourcedRows) -> None:
    if not rows.origin.zoned and looks_like_a_twelve_hour_clock(rows.piece.times):
        raise QuestionError(
            f"{rows.origin.name}: its clock goes from 12 back to 1, with no AM or PM",
            "if a column says which, name it as am_or_pm in a layout",
            "export it with a 24-hour clock",
        )


def _place(rows: SourcedRows, variable: str, rhythm: Rhythm, timezone: str) -> None:
    """Turn stamps into the UTC starts of their own steps."""
    step, origin, times = rhythm.step_s, rows.origin, rows.piece.times
    zone = "UTC" if origin.zoned else origin.zone or timezone
    if step:
        station_offset, stamps_offset = (Calendar(each, step).offset(int(times[0])) for each in (timezone, zone))
        grid = (stamps_offset - station_offset) % step
        phase = (rhythm.phase_s - grid) % step
        if marks_last_minute(phase, step):
            times = times - (times - grid) % step
        elif phase > tolerance(step):
            raise QuestionError(
                f"{origin.name}: its {format_duration(step)} intervals begin {format_duration(phase)} past the clock's",
                "counts cannot be moved" if variable == "flow" else ("have them averaged with ", Flag("interval")),
            )
        else:
            if (times // step * step != times - (grid + phase) % step).any():  # numpy divides faster than it takes %
                off = (times - grid - phase + step // 2) % step - step // 2
                rows.piece = rows.piece._replace(times=times - off)
                rows.drop(
                    np.abs(off) > tolerance(step), f"dropped: between the {format_duration(step)} steps", lost=True
                )
            times = rows.piece.times - (phase + step * origin.ends) if phase or origin.ends else rows.piece.times
    elif origin.ends:
        times = times - 1
    if not origin.zoned:
        times, single = to_utc(times, rows.piece.values, zone)
        rows.note(single, "kept as the first pass of a repeated hour that the file gives once")
    rows.piece = rows.piece._replace(times=times)
    rows.drop(times == NOWHERE, "dropped: in the hour that the clocks skip")


def _check_kind(rows: SourcedRows, variable: str, limit: float) -> None:
    """Dropping the worst of such numbers would leave the rest, which are as wrong."""
    times, values, *_ = rows.piece
    if variable == "flow" and not rows.origin.unit and looks_like_a_running_total(times, values):
        raise QuestionError(
            f"{rows.origin.name}: its counts keep rising, as a running total does",
            "give each interval's own count, which is the difference between two rows",
            ("if they are that already, add ", Flag("unit", ("flow", "veh"))),
        )
    if not rows.origin.may_lose_rows and looks_wrongly_scaled(values, limit):
        raise QuestionError(
            f"{rows.origin.at(rows.piece.lines[values > limit].min())}: {np.count_nonzero(values > limit):,} "
            f"of {len(values):,} values are above {limit:g}, which no road reaches",
            ("if they are in another unit, add ", Flag("unit", (variable, "UNIT"))),
            ("read the file's other variables alone, with ", Flag("variable")),
            ("if the rest are right, add ", ACCEPT_DROPPED),
            assume={"accept_dropped": True},
        )


def _zeros_that_are_no_reading(speeds: Piece, step: int) -> NDArray[np.bool_]:
    """For each row. The other speeds of 0 are standstills, by the rule that a box goes by."""
    times, values, _, vehicles = speeds
    dropped: NDArray[np.bool_] = values == 0
    if not dropped.any():
        return dropped
    slow_below, within_s = JAM_SHARE * free_flow_of(values, SPEED), max(JUST_BEFORE_S, step)
    per_hour = vehicles * HOUR_S / step if vehicles is not None and step else np.full(len(times), math.nan)
    order = np.argsort(times, kind="stable")
    for place in np.flatnonzero(dropped[order]).tolist():
        row, previous = order[place], order[max(place - 1, 0)]
        has_previous = not dropped[previous] and times[row] - times[previous] <= within_s
        dropped[row] = not is_standstill(values[previous] if has_previous else math.nan, slow_below, per_hour[row])
    return dropped


def _sift(rows: SourcedRows, variable: str, step: int, unit: str) -> None:
    """Leave the sound values, in the series' unit."""
    factor = step / HOUR_S if rows.origin.unit == "veh/h" else VARIABLES[variable].unit_factor(rows.origin.unit, unit)
    limit = VARIABLES[variable].physical_limit(step) / factor
    _check_kind(rows, variable, limit)
    values = rows.piece.values
    if len(values) and not (values.min() >= 0 and values.max() <= limit):
        rows.drop(values == IMPUTED, "dropped: imputed by the agency")
        rows.drop(rows.piece.values == NOT_A_NUMBER, "dropped: not a number", lost=True)
        rows.drop(~(rows.piece.values >= 0), "with no value (blank, NULL or negative)")
        rows.drop(rows.piece.values > limit, f"dropped: above {limit:g}, which no road reaches")
    for code in codes_for_no_value(variable, rows.piece.values):
        rows.drop(rows.piece.values == code, f"with no value ({code:g}, a code far above every reading)")
    if variable == "speed":
        rows.drop(_zeros_that_are_no_reading(rows.piece, step), "with no value (a mean speed of 0)")
    elif variable == "flow" and factor == 1 and looks_like_rates(rows.piece.values, step):
        rows.note(
            rows.piece.values >= 0,
            ("flows kept as counts, though they look like hourly rates; if so add ", Flag("unit", ("flow", "veh/h"))),
        )
    if factor != 1:
        rows.piece = rows.piece._replace(values=rows.piece.values * factor)


def _check_one_length(rows: SourcedRows, step: int) -> None:
    """Counts of an hour among counts of a quarter would read four times too high."""
    stated = rows.origin.stated_length
    if stated and all(abs(length_s - step) > max(60, tolerance(step)) for length_s in stated.choices_s):
        raise QuestionError(
            f"{rows.origin.name}: by {brief(stated.column)} its rows last "
            f"{' or '.join(map(format_duration, stated.choices_s))}, but they are {format_duration(step)} apart",
            (f"if each counts the whole {format_duration(step)}, add ", Flag("ignore_column", stated.column)),
        )
    longer, length_s = longer_rows(rows.piece.times, step)
    if len(longer) and not rows.origin.may_lose_rows:
        raise QuestionError(
            f"{rows.origin.at(rows.piece.lines[longer[0]])}: {len(longer):,} rows are "
            f"{format_duration(length_s)} apart, and others {format_duration(step)}",
            "if they count longer intervals, put them in a file of their own",
            ("if the rows between are missing, add ", ACCEPT_DROPPED),
        )


def _gather(rows: SourcedRows, variable: str, step: int, unit: str, calendar: Calendar) -> None:
    """Counts add up, and only whole intervals count. Speeds are weighted by flow where it is known."""
    times, values, lines, weights = rows.piece
    if step == calendar.interval_s or not len(times):
        return
    starts = times - (times - calendar.phase_s) % calendar.interval_s
    firsts = np.flatnonzero(np.append(True, starts[1:] != starts[:-1]))
    sizes, sums = np.diff(np.append(firsts, len(times))), np.add.reduceat(values, firsts)
    merged: Doubles = sums if variable == "flow" else sums / sizes
    if variable == "speed" and rows.origin.averages_paces:
        paces = 1 / np.maximum(values, CRAWL_KMH * SPEED.unit_factor("km/h", unit))
        merged = np.where(sums > 0, sizes / np.add.reduceat(paces, firsts), 0)
    elif weights is not None:
        weights = np.where(weights >= 0, weights, np.nan)
        total = np.add.reduceat(weights, firsts)
        merged = np.where(total > 0, np.add.reduceat(values * weights, firsts) / np.where(total > 0, total, 1), merged)
    rows.piece = Piece(starts[firsts], merged, lines[firsts])
    if variable == "flow":
        rows.drop(sizes < calendar.interval_s // step, "intervals dropped: only partly counted")


def _interval(variable: str, steps: set[int], wanted: int | None) -> int:
    if 0 in steps and variable == "flow":
        raise QuestionError(
            "its counts come at irregular times, so they cannot be added up",
            ("if each row is a vehicle, add ", Flag("vehicles", True)),
        )
    if 0 in steps and not wanted:
        raise QuestionError(
            "its samples are irregular", ("say what to average them over with ", Flag("interval"), ", such as 15m")
        )
    fitting = [size for size in INTERVALS_S if all(size % step == 0 for step in steps - {0})]
    if wanted and wanted not in fitting:
        raise KerbcastError(
            Flag("interval", format_duration(wanted)),
            f" is not a whole number of its {format_duration(max(steps))} rows",
        )
    return wanted or fitting[0]


def _own_rhythm(rows: SourcedRows) -> Rhythm | None:
    if rows.origin.step_s:
        return Rhythm(rows.origin.step_s)
    return find_rhythm(rows.piece.times) if len(rows.piece.times) >= _FEWEST_FOR_RHYTHM else None


def _as_samples(rhythm: Rhythm, times: Ints) -> Rhythm:
    """Readings that do not all keep to the clock's steps can still be averaged."""
    step, phase = rhythm
    if not step or marks_last_minute(phase, step):
        return rhythm
    strays = np.count_nonzero(np.abs((times - phase + step // 2) % step - step // 2) > tolerance(step))
    return rhythm if phase <= tolerance(step) and is_a_trace(int(strays), len(times)) else Rhythm(0)


def _on_the_clock(rhythm: Rhythm, origin: Origin) -> Rhythm:
    """Samples at a quarter past and a quarter to are quarter-hours, of which every other one is missing."""
    finer = math.gcd(*rhythm)
    return Rhythm(finer) if finer >= 300 and not (origin.ends or origin.zoned) else rhythm


def _plausible_rows(pieces: list[tuple[Origin, Piece]], tally: Tally) -> list[SourcedRows]:
    """Of each origin that has any with a plausible time."""
    sources = [SourcedRows(origin, piece, tally) for origin, piece in pieces]
    _drop_strays(sources)
    sources = [rows for rows in sources if len(rows.piece.times)]
    if not sources:
        raise KerbcastError("no row has a plausible time")
    for rows in sources:
        _check_clock(rows)
    return sources


def _rhythms(sources: list[SourcedRows], wanted_s: int | None) -> list[Rhythm]:
    """Each source's own. One with too few rows to show any takes that of all the rows together."""
    own = list(map(_own_rhythm, sources))
    if None not in own:
        return [rhythm for rhythm in own if rhythm]
    shared = find_rhythm(np.concatenate([rows.piece.times for rows in sources]))
    if shared is None and not wanted_s:
        raise QuestionError("one row does not show its interval", ("give it with ", Flag("interval")))
    return [rhythm or shared or Rhythm(wanted_s or 0) for rhythm in own]


def _earlier_interval(earlier: Form, rhythms: list[Rhythm], tally: Tally) -> int | None:
    """That of the series' bundle, if it can be made up of these rows."""
    own_s = math.lcm(*(rhythm.step_s for rhythm in rhythms))  # 0 if some have no step
    if earlier.interval_s % (own_s or 1):
        return None
    if earlier.interval_s != own_s:
        tally.kept.append(Flag("interval", format_duration(earlier.interval_s)))
    return earlier.interval_s


def _on_one_grid(
    sources: list[SourcedRows], rhythms: list[Rhythm], variable: str, unit: str, calendar: Calendar
) -> Piece:
    """Clean each source's rows, join those of one step, gather each step's into intervals, and join those."""
    by_step: dict[int, list[SourcedRows]] = {}
    for rows, rhythm in zip(sources, rhythms, strict=True):
        _place(rows, variable, rhythm, calendar.timezone)
        if variable == "flow" and not rows.origin.step_s:
            _check_one_length(rows, rhythm.step_s)
        _sift(rows, variable, rhythm.step_s, unit)
        alike = by_step.setdefault(rhythm.step_s, [])
        alike.append(merge([rows], variable, "row", are_samples=not rhythm.step_s))
    merged = {step: merge(alike, variable, "file", are_samples=not step) for step, alike in by_step.items()}
    for step, rows in merged.items():
        _gather(rows, variable, step, unit, calendar)
    return merge(list(merged.values()), variable, "file").piece


def _check_losses(tally: Tally, rows: int) -> None:
    remedies: list[Sentence] = []
    if any(reason.startswith(CONFLICT) for reason in tally.lost):
        remedies.append(
            ("if they are other stations, lanes or directions, name those columns with ", Flag("station_column"))
        )
    if question := tally.question(rows, *remedies):
        raise question


def regrid(
    series: SeriesId, pieces: list[tuple[Origin, Piece]], timezone: str, tally: Tally, earlier: Form | None = None
) -> History:
    """One series on its UTC grid. Its interval is the user's, or else the ``earlier`` one, or else its rows' own."""
    variable, wanted_s = series.variable, pieces[0][0].interval_s
    sources = _plausible_rows(pieces, tally)
    rhythms = _rhythms(sources, wanted_s)
    if earlier and not wanted_s:
        wanted_s = _earlier_interval(earlier, rhythms, tally)
    if variable == "flow":
        unit = "veh"
    else:
        unit = next((rows.origin.unit for rows in sources if rows.origin.unit), "")
        rhythms = [
            _as_samples(rhythm, rows.piece.times) if wanted_s else _on_the_clock(rhythm, rows.origin)
            for rhythm, rows in zip(rhythms, sources, strict=True)
        ]
    interval_s = _interval(variable, {rhythm.step_s for rhythm in rhythms}, wanted_s)
    calendar = Calendar.around(int(sources[0].piece.times[0]), timezone, interval_s)
    times, values, *_ = _on_one_grid(sources, rhythms, variable, unit, calendar)
    _check_losses(tally, sum(len(piece.times) for _, piece in pieces))
    if not len(times):
        raise NoValuesError("no row has a value")
    if variable == "occupancy" and not unit and values.max() > 1:
        unit = "%"
    return History(series, unit, interval_s, times, values)
