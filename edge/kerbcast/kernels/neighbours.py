"""The seasonal neighbour search, and the forecasts made from its results."""

import math
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Columns, Doubles, Doubles2, Doubles4, Floats2, Ints, Ints2
from kerbcast.compiler.binding import inner, kernel, unlocked_kernel
from kerbcast.compiler.simd import RUN_WIDTH, weighted_gaps
from kerbcast.kernels.algebra import (
    key_distance,
    key_position,
    make_key,
    rank_values,
    sample_quantile,
    select,
    sort_keys,
)
from kerbcast.kernels.layout import EXPECTED, FILLED, INDEX, VALUE, View, day_of, position_of, slot_of
from kerbcast.kernels.trajectories import WEIGHTED, Metric, Regression, VoteSettings, distance, regress, vote, weigh

LAGS, COUNT, RADIUS = range(3)  # columns of Search.hourly: the papers' L, K and R
VOTE, LOW, HIGH = range(3)  # columns of the output; local regression writes the other two
_QUERY, _CANDIDATE, _SPARE, _WEIGHTS = 0, 1, 2, 4  # rows of Work.rows; _SPARE has two
_BY_DISTANCE, _BY_SIZE = range(2)  # rows of Work.values and Work.order
_PLACES = _BY_SIZE  # that row is free until the nearest are known
_MORE_TERMS = 3  # of the usual distance, after its lags
COLUMNS = 5
MAX_LAGS = 48
MAX_COUNT = 400
ANY_TIME = -1  # as a radius: no seasonal filter


class Search(NamedTuple):
    """How neighbours are found: L lags are compared, within R slots of this time of day, and the K nearest kept."""

    hourly: Ints2  # L, K and R for each hour of the day
    metric: Metric
    smoother: Doubles2  # loess as a matrix from recent values to the L lags; empty for none
    profile_weight: float  # weight, in the distance, of the profile at the furthest target
    share: float  # K is at most this share of the candidates
    first_metric: Metric  # of the two-stage filter (Arslan et al., section 5.3.1),
    first_lags: int  # which compares this many lags,
    first_count: int  # and lets this many candidates through; 0 for no such filter
    tail: float  # LOW and HIGH are this quantile of the continuations, and its mirror


class Work(NamedTuple):
    """Space to work in, since kernels allocate nothing. All but the first two arrays are shared between series."""

    nearest: Ints  # MAX_COUNT
    distances: Doubles  # of the nearest
    keys: Ints  # one for each candidate, and RUN_WIDTH more
    totals: Doubles  # the same
    order: Ints2  # 2 by MAX_COUNT
    values: Floats2  # 2 by MAX_COUNT
    rows: Doubles2  # 5 by MAX_COUNT


@inner
def _trajectory(view: View, position: int, lags: int, smoother: Doubles2, work: Work, row: int) -> None:
    span = smoother.shape[1]
    for i in range(lags):
        at = position - lags + 1 + i
        if span == 0:
            work.rows[row, i] = view.tracks[FILLED, at]
        elif math.isnan(view.tracks[VALUE, at]):
            work.rows[row, i] = math.nan
        else:
            total = 0.0
            for j in range(span):
                total += smoother[i, j] * view.tracks[FILLED, position - span + 1 + j]
            work.rows[row, i] = total


@inner
def _weighted_query(view: View, origin: int, lags: int, profile_weight: float, places: Ints, work: Work) -> None:
    """The usual distance compares the lags, with weights that rise to the newest, and the furthest target's profile.

    Two more terms, with no weight, make the distance NaN if a position's reading or its furthest target's is missing.
    """
    query, weights = work.rows[_QUERY], work.rows[_WEIGHTS]
    length, reach = view.tracks.shape[1], view.steps[len(view.steps) - 1]
    for i in range(lags):
        places[i], query[i] = FILLED * length + i + 1 - lags, view.tracks[FILLED, origin + i + 1 - lags]
        weights[i] = (i + 1) * (2.0 / (lags * (lags + 1)))
    places[lags], query[lags] = EXPECTED * length + reach, view.tracks[EXPECTED, origin + reach]
    weights[lags] = profile_weight
    for i in range(2):
        places[lags + 1 + i], query[lags + 1 + i], weights[lags + 1 + i] = VALUE * length + i * reach, 0.0, 0.0


@inner
def _drop_missing(count: int, work: Work) -> int:
    keys, totals, kept = work.keys, work.totals, 0
    for k in range(count):
        kept += totals[k] == totals[k]
    if kept < count:
        kept = 0
        for k in range(count):
            keys[kept & INDEX], totals[kept & INDEX] = keys[k], totals[k]
            kept += totals[k] == totals[k]
    return kept


@inner
def _candidates(view: View, origin: int, lags: int, radius: int, profile_weight: float, work: Work) -> int:
    """Every past position within ``radius`` slots of this time of day whose continuation is known by now.

    ``work.keys`` gets the positions, and ``work.totals`` their weighted squared distances over this many ``lags``.
    """
    today, places = day_of(view.days, origin), work.order[_PLACES, : lags + _MORE_TERMS]
    _weighted_query(view, origin, lags, profile_weight, places, work)
    query, weights, slot = work.rows[_QUERY], work.rows[_WEIGHTS], slot_of(view, today, origin)
    count, last, newest = 0, view.warm - 1, origin - view.steps[len(view.steps) - 1]
    for day in range(today + 1):
        middle = position_of(view.days, day, slot)
        first = max(middle - radius, last + 1) if radius >= 0 else last + 1
        last = max(min(middle + radius, newest) if radius >= 0 else newest, last)
        while first <= last:  # a run at a time; what it has past ``last`` is overwritten by the next
            weighted_gaps(view.tracks, first, places, query, weights, work.totals[count & INDEX :])
            for k in range(RUN_WIDTH):
                work.keys[(count & INDEX) + k] = first + k
            count, first = count + min(last + 1 - first, RUN_WIDTH), first + RUN_WIDTH
    return _drop_missing(count, work)


@inner
def _measure_each(view: View, origin: int, lags: int, count: int, profile_weight: float, work: Work) -> None:
    """The totals that ``_candidates`` gives, for positions that do not lie in runs."""
    places = work.order[_PLACES, : lags + _MORE_TERMS]
    _weighted_query(view, origin, lags, profile_weight, places, work)
    for k in range(count):
        weighted_gaps(view.tracks, work.keys[k], places, work.rows[_QUERY], work.rows[_WEIGHTS], work.totals[k:])


@inner
def _key_by(view: View, origin: int, lags: int, count: int, metric: Metric, smoother: Doubles2, work: Work) -> int:
    """Turn the first ``count`` positions into keys. Returns how many of them could be compared."""
    kept = 0
    _trajectory(view, origin, lags, smoother, work, _QUERY)
    for k in range(count):
        _trajectory(view, work.keys[k], lags, smoother, work, _CANDIDATE)
        found = distance(work.rows[_QUERY], work.rows[_CANDIDATE], lags, metric, work.rows[_SPARE:_WEIGHTS])
        if found < math.inf:
            work.keys[kept] = make_key(found, work.keys[k])
            kept += 1
    return kept


@inner
def _gather(view: View, origin: int, lags: int, radius: int, search: Search, work: Work) -> int:
    """Key the candidates by their distance, and count them."""
    weighted, keys = search.metric.kind == WEIGHTED and search.smoother.shape[1] == 0, work.keys
    count = _candidates(view, origin, lags if weighted else 0, radius, search.profile_weight, work)
    if 0 < search.first_count < count:
        count = _key_by(view, origin, search.first_lags, count, search.first_metric, search.smoother, work)
        select(keys, count, search.first_count)
        count = min(count, search.first_count)
        for k in range(count):
            keys[k] = key_position(keys[k])
        if weighted:
            _measure_each(view, origin, lags, count, search.profile_weight, work)
    if not weighted:
        return _key_by(view, origin, lags, count, search.metric, search.smoother, work)
    for k in range(count):
        keys[k] = make_key(math.sqrt(work.totals[k]), keys[k])
    return count


@inner
def _nearest_first(keys: Ints, count: int, wanted: int, work: Work) -> int:
    wanted = min(wanted, count)
    select(keys, count, wanted)
    sort_keys(keys, wanted, work.order[_BY_DISTANCE])
    return wanted


@inner
def _vote_on_horizon(view: View, keys: Ints, count: int, h: int, voting: VoteSettings, work: Work) -> float:
    """Leaves the continuations in ``work.values[_BY_SIZE]``, in rising order."""
    values, ordered, ranks = work.values[_BY_DISTANCE], work.values[_BY_SIZE], work.order[_BY_SIZE]
    for k in range(count):
        values[k] = view.tracks[FILLED, key_position(keys[k]) + view.steps[h]]
    rank_values(values, count, ranks, ordered, work.order[_BY_DISTANCE])
    return vote(voting, h, values, ranks, ordered, work.rows[_WEIGHTS], count)


@kernel
def forecast(
    view: View, origins: Ints, search: Search, voting: VoteSettings, fit: Regression, work: Work, out: Columns
) -> int:
    """Returns how many neighbours the last origin had; their positions lead ``work.nearest``, nearest first."""
    count = 0
    for n in range(len(origins)):
        origin = origins[n]
        hour = slot_of(view, day_of(view.days, origin), origin) * 24 // view.slots
        count = _gather(view, origin, search.hourly[hour, LAGS], search.hourly[hour, RADIUS], search, work)
        wanted = min(search.hourly[hour, COUNT], max(int(count * search.share), 1))
        for h in range(len(view.steps)):
            for column in range(COLUMNS):
                out[n, h, column] = np.nan
        if fit.neighbours and count >= 3 * len(fit.features):
            fitted = min(count, fit.neighbours)
            select(work.keys, count, fitted)
            regress(view, origin, work.keys, fitted, fit, out, n)
            count = fitted if wanted <= fitted else count
        count = _nearest_first(work.keys, count, wanted, work)
        weigh(voting, work.keys, count, work.rows[_WEIGHTS])
        for h in range(len(view.steps) if count else 0):
            out[n, h, VOTE] = _vote_on_horizon(view, work.keys, count, h, voting, work)
            out[n, h, LOW] = sample_quantile(work.values[_BY_SIZE], count, search.tail)
            out[n, h, HIGH] = sample_quantile(work.values[_BY_SIZE], count, 1 - search.tail)
    for k in range(count):
        work.nearest[k] = key_position(work.keys[k])
        work.distances[k] = key_distance(work.keys[k])
    return count


class Grid(NamedTuple):
    """The values of L, K and R that training tries."""

    lags: Ints
    counts: Ints  # rising
    radii: Ints  # rising; or ANY_TIME alone


@unlocked_kernel
def try_grid(
    view: View, origins: Ints, search: Search, voting: VoteSettings, grid: Grid, work: Work, errors: Doubles4
) -> None:
    """The absolute error of each origin, L, K and R, summed over horizons. One set of distances serves all K."""
    for n in range(len(origins)):
        origin = origins[n]
        for a in range(len(grid.lags)):
            for c in range(len(grid.radii)):
                count = _gather(view, origin, grid.lags[a], grid.radii[c], search, work)
                most = min(grid.counts[len(grid.counts) - 1], max(int(count * search.share), 1))
                most = _nearest_first(work.keys, count, most, work)
                for b in range(len(grid.counts)):
                    used = min(grid.counts[b], most)
                    weigh(voting, work.keys, used, work.rows[_WEIGHTS])
                    total = 0.0 if used else math.nan
                    for h in range(len(view.steps) if used else 0):
                        guess = _vote_on_horizon(view, work.keys, used, h, voting, work)
                        total += abs(guess - view.tracks[FILLED, origin + view.steps[h]])
                    errors[n, a, b, c] = total
