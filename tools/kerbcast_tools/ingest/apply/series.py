"""One series from its rows in the spool. Single vehicles are counted with the same aggregator as on a box."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kerbcast.arrays import Doubles, Ints
from kerbcast.clock import Calendar, format_time
from kerbcast.errors import Flag, KerbcastError, ReadingError
from kerbcast.forecaster.intake.vehicles import Count, VehicleCounter
from kerbcast.series import SeriesId
from kerbcast.variables import SPEED
from kerbcast_tools.history import History
from kerbcast_tools.ingest.apply.local_time import to_utc
from kerbcast_tools.ingest.apply.regrid import FIRST_TIME, LAST_TIME, NoValuesError, regrid
from kerbcast_tools.ingest.apply.spool import SIGNS_OF_LIFE, Origin, Piece, Spool
from kerbcast_tools.ingest.hints import Form, Tally

Pieces = list[tuple[Origin, Piece]]
_WITHIN_ANOTHER = "within the time of an earlier file"
_MAY_BE_SHORT = "intervals may be short: traffic stopped dead for minutes, as it would if the device was off"

_MOSTLY = 0.95  # of the intervals


def _utc(origin: Origin, piece: Piece, timezone: str) -> Ints:
    """Outside FIRST_TIME to LAST_TIME where a stamp is absurd or does not exist."""
    if origin.zoned:
        return piece.times
    return to_utc(
        piece.times.clip(FIRST_TIME - 86_400, LAST_TIME + 86_400),
        np.arange(len(piece.times), dtype=float),
        origin.zone or timezone,
    )[0]


def _vehicles(pieces: Pieces, unit: str, timezone: str, tally: Tally) -> tuple[Ints, Doubles, Doubles]:
    """Times, speeds and ids. Identical rows are separate vehicles, but files that overlap hold the same ones."""
    columns, spans = list[tuple[Ints, Doubles, Doubles]](), list[tuple[int, int]]()
    for origin, piece in pieces:
        times = _utc(origin, piece, timezone)
        absurd, again = (times < FIRST_TIME) | (times >= LAST_TIME), np.zeros(len(times), bool)
        for first, last in spans:
            again |= (times >= first) & (times <= last)
        unmatched = again & ~np.isin(times, np.concatenate([times[:0], *(earlier for earlier, _, _ in columns)]))
        for mask, lost, reason in ((absurd, absurd, "an impossible time"), (again, unmatched, _WITHIN_ANOTHER)):
            where, counted = (
                origin.at(piece.lines[mask.argmax()]),
                int(lost.sum()) * (not origin.may_lose_rows),
            )
            tally.add(f"vehicles dropped: {reason}", int(mask.sum()), where, counted)
        kept, ids = ~(absurd | again), np.full(len(times), np.nan) if piece.weights is None else piece.weights
        spans += [(int(times[kept].min()), int(times[kept].max()))] if kept.any() else []
        columns.append((times[kept], piece.values[kept] * SPEED.unit_factor(origin.unit, unit), ids[kept]))
    all_times, speeds, all_ids = map(np.concatenate, zip(*columns, strict=True))
    return all_times, speeds, all_ids


def count_vehicles(series: SeriesId, pieces_of: Callable[[SeriesId], Pieces], timezone: str, tally: Tally) -> History:
    pieces = pieces_of(series)
    if any(origin.device is None for origin, _ in pieces):
        raise KerbcastError("some of its files have a row a vehicle and some a row an interval; ingest them apart")
    interval_s, unit = pieces[0][0].interval_s or 0, next((origin.unit for origin, _ in pieces if origin.unit), "")
    times, speeds, ids = _vehicles(pieces, unit, timezone, tally)
    remedy = (
        "if they passed another counter, tell the files apart with ",
        Flag("station_column"),
        ", or read them apart",
    )
    if question := tally.question(sum(len(piece.times) for _, piece in pieces), remedy):
        raise question
    if not len(times):
        raise NoValuesError("no row has a plausible time")
    logs = dict.fromkeys(SeriesId(origin.device or "", SIGNS_OF_LIFE) for origin, _ in pieces)
    signs = np.concatenate([_utc(origin, piece, timezone) for log in logs for origin, piece in pieces_of(log)])
    signs = signs[(signs > times.min() - 86_400) & (signs < times.max() + 86_400)]
    counter, counts = VehicleCounter(Calendar.around(int(times[0]), timezone, interval_s)), list[Count]()
    every, details = np.append(times, signs), list(zip(speeds.tolist(), ids.tolist(), strict=True))
    order = np.argsort(every, kind="stable")
    try:
        for row, time in zip(order.tolist(), every[order].tolist(), strict=True):
            if row < len(details):
                speed, number = details[row]
                counts += counter.vehicle(time, speed, "" if math.isnan(number) else str(number))
            else:
                counts += counter.sign_of_life(time)
    except ReadingError as error:
        raise KerbcastError(str(error)) from None
    final = {count.start: count for count in counts + counter.finish()}
    rows = np.array(
        [(start, count.vehicles if series.variable == "flow" else count.speed) for start, count in final.items()]
    )
    partial = [start for start, count in final.items() if math.isnan(count.vehicles)]
    tally.add(
        "intervals dropped: the device was silent for part of them", len(partial), format_time(min(partial, default=0))
    )
    paused = [start for start, count in final.items() if count.may_be_short and series.variable == "flow"]
    tally.add(_MAY_BE_SHORT, len(paused), format_time(min(paused, default=0)))
    if not len(rows := rows[~np.isnan(rows[:, 1])]):
        raise NoValuesError("no interval has a value")
    return History(
        series, "veh" if series.variable == "flow" else unit, interval_s, rows[:, 0].astype(np.int64), rows[:, 1].copy()
    )


def history_of(
    series: SeriesId, spool: Spool, timezone: str, tally: Tally, earlier: Form | None = None, for_route: bool = False
) -> History:
    """``earlier`` is the form of the series' bundle, which fills in what the files and the user leave unsaid.

    A speed that is ``for_route`` is the one that gives the mean of its rows' travel times, which stop-and-go traffic
    makes far lower than their mean speed.
    """
    pieces = [(origin._replace(averages_paces=for_route), piece) for origin, piece in spool.pieces(series)]
    if any(origin.device is not None for origin, _ in pieces):
        history = count_vehicles(series, spool.pieces, timezone, tally)
    else:
        history = regrid(series, pieces, timezone, tally, earlier)
    if history.unit or not (earlier and earlier.unit):
        return history
    tally.kept.append(Flag("unit", (series.variable, earlier.unit)))
    return replace(history, unit=earlier.unit)


def lanes_together(whole: SeriesId, lanes: list[History], flows: list[History]) -> History:
    """One series for a road, in the intervals that every lane has. ``flows`` are the same lanes' counts, if any.

    Counts are added up, and anything else is averaged: a speed by its lane's count, so an empty lane needs none.
    """
    if len({(each.interval_s, each.unit) for each in lanes}) > 1:
        raise KerbcastError(
            "its lanes differ in their intervals or units; give ", Flag("interval"), " or ", Flag("unit")
        )
    times = np.unique(np.concatenate([each.times for each in lanes]))
    values = np.array([each.at(times) for each in lanes])
    if whole.variable == "flow":
        total, is_complete = values.sum(axis=0), ~np.isnan(values).any(axis=0)
        for lane in values if len(lanes) > 2 and is_complete.any() else ():  # one "lane" may be the others' total
            if np.mean((2 * lane == total)[is_complete]) > _MOSTLY:
                total = lane
                break
    else:
        is_weighted = whole.variable == "speed" and len(flows) == len(lanes)
        weights = np.array([each.at(times) for each in flows]) if is_weighted else np.ones(values.shape)
        with np.errstate(invalid="ignore"):
            total = np.where(weights == 0, 0, values * weights).sum(axis=0) / weights.sum(axis=0)
    if not (is_read := ~np.isnan(total)).any():
        raise KerbcastError("no interval has a reading from every one of its lanes")
    return History(whole, lanes[0].unit, lanes[0].interval_s, times[is_read], total[is_read])
