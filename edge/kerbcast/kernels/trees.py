"""Summing an ensemble of trees as ONNX's TreeEnsemble does, and restating the starter's inputs for any road.

Following one tree from root to leaf is slow, because the processor cannot guess which way a branch will go. So all the
trees go down one level together. A step picks the next node, and sets a finished tree aside, by arithmetic alone.

The starter's inputs are the stack's table, restated so that nothing in it depends on a road's size or units.
"""

from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Floats, Floats2, Floats3, Indices, Indices2, Ints
from kerbcast.compiler.binding import kernel
from kerbcast.kernels.layout import FIRST_REST_DAY, INDEX, RESIDUAL, View
from kerbcast.kernels.stack import BASE, LOWER, POINT, SCALE, UPPER

COLUMN, IF_ABOVE, IF_AT_MOST, IF_MISSING = range(4)  # columns of Forest.links

# The first columns are those of ``auto``'s table. Most are in scales already; these are the ones that are not.
SHARED_COLUMNS = 27
_LAST_READING, _KIND, _STEP = 16, 18, 19
GAPPY = range(_STEP + 1, SHARED_COLUMNS)  # the members' forecasts, which are NaN where one sits out
_FIRST_LAG, _LAGS = 2, 6  # more of the residual's past
_BASE, _SCALE, _INTERVAL, _DAYS, _ALIKE_DAYS = range(SHARED_COLUMNS + _LAGS, SHARED_COLUMNS + _LAGS + 5)
COLUMNS = _ALIKE_DAYS + 1
MOST_DAYS, _MOST_ALIKE_DAYS = 28.0, 8.0  # beyond these, more history changes nothing


class Forest(NamedTuple):
    """A node's number is a split's index, or a leaf's index plus the count of splits."""

    roots: Indices
    links: Indices2  # for each split: the COLUMN that it reads, and the three nodes that may follow it
    thresholds: Floats
    outputs: Indices  # for each leaf, the output that its weight is added to
    weights: Floats


@kernel
def run(forest: Forest, rows: Floats2, added: Floats2, work: Indices2, out: Floats2) -> None:
    """Write each row's sums, plus ``added``, to ``out``. ``work`` has two rows, each with an entry for each tree."""
    links, splits, walking, leaves = forest.links, np.uint32(len(forest.links)), work[0], work[1]
    for r in range(len(rows)):
        row, count, finished = rows[r], len(walking), 0
        for tree in range(count):
            walking[tree] = forest.roots[tree]
        while count:
            going_on = 0
            for tree in range(count):
                node = walking[tree]
                value = row[links[node, COLUMN]]
                way = IF_ABOVE + (value <= forest.thresholds[node]) + 2 * (value != value)
                walking[going_on & INDEX] = leaves[finished & INDEX] = node = links[node, way & INDEX]
                going_on += node < splits
                finished += node >= splits
            count = going_on
        for output in range(out.shape[1]):
            out[r, output] = 0
        for node in leaves:
            out[r, forest.outputs[(node - splits) & INDEX]] += forest.weights[(node - splits) & INDEX]
        for output in range(out.shape[1]):
            out[r, output] += added[r, output]


class Experience(NamedTuple):
    """What the bank held before an origin's day."""

    median: float  # of recent readings, in working units
    days: float  # how many days' worth of readings
    resting_days: float  # how many of those were weekend days or holidays
    first: int  # the position of its first reading


@kernel
def restate(view: View, origins: Ints, table: Floats3, known: Experience, out: Floats3) -> None:
    """``table`` has been blended. All origins lie in one day."""
    columns = table.shape[2]
    for n in range(len(origins)):
        origin = origins[n]
        for h in range(len(view.steps)):
            source, row = table[n, h], out[n, h]
            for c in range(SHARED_COLUMNS):
                row[c] = source[c]
            for lag in range(_LAGS):
                row[SHARED_COLUMNS + lag] = view.tracks[RESIDUAL, origin - _FIRST_LAG - lag] / source[columns + SCALE]
            row[_LAST_READING] = source[_LAST_READING] / known.median
            row[_BASE], row[_SCALE] = source[columns + BASE] / known.median, source[columns + SCALE] / known.median
            row[_INTERVAL] = 1440 / view.slots
            row[_STEP] = source[_STEP] * row[_INTERVAL]
            row[_DAYS] = min(known.days, MOST_DAYS) if known.days else (origin - known.first) / view.slots - 1
            alike = known.resting_days if source[_KIND] >= FIRST_REST_DAY else known.days - known.resting_days
            row[_ALIKE_DAYS] = min(alike, _MOST_ALIKE_DAYS)


class Mix(NamedTuple):
    """For the forecast and each half-width, how much the starter counts, and what its output is multiplied by."""

    share: Floats
    gain: Floats


@kernel
def mix_offsets(theirs: Floats2, mix: Mix, offsets: Floats2) -> None:
    """``offsets`` come in as the series' own, and go out mixed, with half-widths measured from the mixed forecast."""
    for h in range(len(offsets)):
        point = offsets[h, POINT] + mix.share[POINT] * (theirs[h, POINT] - offsets[h, POINT])
        for side in range(LOWER, UPPER + 1):
            sign = -1.0 if side == LOWER else 1.0
            reach = sign * theirs[h, POINT] + mix.gain[side] * theirs[h, side]
            offsets[h, side] += mix.share[side] * (reach - offsets[h, side]) - sign * point
        offsets[h, POINT] = point
