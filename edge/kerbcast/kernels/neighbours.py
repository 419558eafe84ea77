"""The seasonal neighbour search, and the forecasts made from its results."""

import math
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Columns, Doubles, Doubles2, Doubles4, Floats2, Ints, Ints2
from kerbcast.compiler.binding import inner, kernel
from kerbcast.compiler.simd import RUN_WIDTH, weighted_gaps
from kerbcast.kernels.distances import WEIGHTED, Metric, distance
from kerbcast.kernels.layout import EXPECTED, FILLED, INDEX, VALUE, View, day_of, position_of, slot_of
from kerbcast.kernels.local_regression import Regression, regress
from kerbcast.kernels.ordering import key_position, make_key, rank_values, sample_quantile, select, sort_keys
from kerbcast.kernels.voting import VoteSettings, vote, weigh

LAGS, COUNT, RADIUS = range(3)  # columns of Search.hourly: the papers' L, K and R
VOTE, LOW, HIGH = range(3)  # columns of the output; local regression writes the other two
_QUERY, _CANDIDATE, _SPARE, _WEIGHTS = 0, 1, 2, 4  # rows of Work.rows; _SPARE has two
_BY_DISTANCE, _BY_SIZE = range(2)  # rows of Work.values and Work.order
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
    """Scratch space, since kernels allocate nothing."""

    keys: Ints  # one for each candidate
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
def _weighted_query(view: View, origin: int, lags: int, profile_weight: float, work: Work) -> None:
    """The usual distance compares the lags, with weights that rise to the newest, and the furthest target's profile."""
    query, weights = work.rows[_QUERY], work.rows[_WEIGHTS]
    for i in range(lags):
        query[i], weights[i] = view.tracks[FILLED, origin + i + 1 - lags], (i + 1) * (2.0 / (lags * (lags + 1)))
    query[lags], weights[lags] = view.tracks[EXPECTED, origin + view.steps[len(view.steps) - 1]], profile_weight


@inner
def _candidates(view: View, origin: int, lags: int, radius: int, profile_weight: float, work: Work) -> int:
    """Every past position within ``radius`` slots of this time of day whose continuation is known by now.

    ``work.keys`` gets the positions. With any ``lags``, ``work.totals`` gets their weighted squared distances, which
    are worked out for a run of positions at a time.
    """
    today, reach = day_of(view.days, origin), view.steps[len(view.steps) - 1]
    values, filled, expected = view.tracks[VALUE], view.tracks[FILLED], view.tracks[EXPECTED]
    query, weights, run, keys, totals = (
        work.rows[_QUERY],
        work.rows[_WEIGHTS],
        work.rows[_SPARE],
        work.keys,
        work.totals,
    )
    _weighted_query(view, origin, lags, profile_weight, work)
    count, last, newest, slot = 0, view.warm - 1, origin - reach, slot_of(view, today, origin)
    for day in range(today + 1):
        middle = position_of(view.days, day, slot)
        first = max(middle - radius, last + 1, 0) if radius >= 0 else max(last + 1, 0)
        last = max(min(middle + radius, newest) if radius >= 0 else newest, last)
        while first <= last:
            weighted_gaps(filled, first + 1 - lags, query, weights, expected, first + reach, lags, run)
            for k in range(min(last + 1 - first, RUN_WIDTH)):
                keys[count & INDEX], totals[count & INDEX] = first + k, run[k]
                count += not math.isnan(values[(first + k) & INDEX] + values[(first + k + reach) & INDEX])
            first += RUN_WIDTH
    return count


@inner
def _measure_each(view: View, origin: int, lags: int, count: int, profile_weight: float, work: Work) -> None:
    """The totals that ``_candidates`` gives, for positions that do not lie in runs."""
    filled, expected, reach = view.tracks[FILLED], view.tracks[EXPECTED], view.steps[len(view.steps) - 1]
    query, weights, run = work.rows[_QUERY], work.rows[_WEIGHTS], work.rows[_SPARE]
    _weighted_query(view, origin, lags, profile_weight, work)
    for k in range(count):
        weighted_gaps(filled, work.keys[k] + 1 - lags, query, weights, expected, work.keys[k] + reach, lags, run)
        work.totals[k] = run[0]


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
    for k in range(count):
        work.values[_BY_DISTANCE, k] = view.tracks[FILLED, key_position(keys[k]) + view.steps[h]]
    rank_values(work.values[_BY_DISTANCE], count, work.order[_BY_SIZE], work.values[_BY_SIZE])
    return vote(
        voting, h, work.values[_BY_DISTANCE], work.order[_BY_SIZE], work.values[_BY_SIZE], work.rows[_WEIGHTS], count
    )


@kernel
def forecast(
    view: View, origins: Ints, search: Search, voting: VoteSettings, fit: Regression, work: Work, out: Columns
) -> int:
    """Returns how many neighbours the last origin had; their keys lead ``work.keys``, nearest first."""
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
    return count


class Grid(NamedTuple):
    """The values of L, K and R that training tries."""

    lags: Ints
    counts: Ints  # rising
    radii: Ints  # rising; or ANY_TIME alone


@kernel
def try_grid(
    view: View, origins: Ints, search: Search, voting: VoteSettings, grid: Grid, work: Work, errors: Doubles4
) -> None:
    """The absolute error of each origin, L, K and R, summed over horizons. One set of distances serves all K and R."""
    widest = grid.radii[len(grid.radii) - 1]
    for n in range(len(origins)):
        origin = origins[n]
        slot = slot_of(view, day_of(view.days, origin), origin)
        for a in range(len(grid.lags)):
            count = _gather(view, origin, grid.lags[a], widest, search, work)
            for c in range(len(grid.radii) - 1, -1, -1):
                if grid.radii[c] < widest:
                    count = _narrow(view, work.keys, count, slot, grid.radii[c])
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


@inner
def _narrow(view: View, keys: Ints, count: int, slot: int, radius: int) -> int:
    kept = 0
    for k in range(count):
        position = key_position(keys[k])
        apart = abs(slot_of(view, day_of(view.days, position), position) - slot)
        keys[kept] = keys[k]
        kept += min(apart, view.slots - apart) <= radius
    return kept
