"""The causal left matrix profile: each window's nearest earlier windows by z-normalised distance.

Each origin's dot products come from the last origin's in one pass (STOMP). Values are rounded to whole steps first,
so the running sums are exact: they never drift, and starting afresh gives the same bits as carrying on.
"""

import math
from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Columns, Doubles, Doubles2, Ints, Ints2
from kerbcast.compiler.binding import inner, kernel
from kerbcast.kernels.layout import FILLED, VALUE, View

_WHOLE, _SUM, _INVERSE, _PRODUCT, _SCORE = range(5)
DESCRIBED, _MULTIPLIED = range(2)  # entries of Windows.done
_POSITION, _DISTANCE = range(2)  # rows of Windows.best
ROWS = 5
_BLOCK = 256
_UNFIT = -8.0


class Windows(NamedTuple):
    """The search's settings, and the running sums that it carries from one origin to the next."""

    length: int
    kept: int  # neighbours
    exclusion: int  # windows this close to the query are trivial matches
    step: float
    ahead: Ints2  # for each horizon, how far past a neighbour's end each value of its continuation is taken
    done: Ints  # the newest position that ``rows`` describe, and the origin that their products belong to
    rows: Doubles2  # by position; but products by distance back from the origin, which keeps them in place
    best: Doubles2  # the last origin's neighbours: their positions, and their distances


@inner
def _describe(view: View, windows: Windows, last: int) -> None:
    """_INVERSE is 1 / (length * deviation); 0 for a flat window; negative for one with a gap."""
    size, whole = windows.length, windows.rows[_WHOLE]
    for position in range(windows.done[DESCRIBED] + 1, last + 1):
        whole[position] = np.rint(view.tracks[FILLED, position] / windows.step)
        total = squares = 0.0
        gap = position < size - 1
        for at in range(max(position - size + 1, 0), position + 1):
            total += whole[at]
            squares += whole[at] * whole[at]
            gap |= math.isnan(view.tracks[VALUE, at])
        variance = size * squares - total * total
        inverse = 1 / math.sqrt(variance) if variance > 0 else 0.0
        windows.rows[_SUM, position] = total
        windows.rows[_INVERSE, position] = -1.0 - inverse if gap else inverse
    windows.done[DESCRIBED] = max(windows.done[DESCRIBED], last)


@inner
def _multiply(windows: Windows, origin: int, products: Doubles) -> None:
    """The query's dot product with the window that ends at each position."""
    size, whole = windows.length, windows.rows[_WHOLE]
    previous = windows.done[_MULTIPLIED]
    if not 0 <= origin - previous <= size // 2:
        previous = -1
    for position in range(origin - previous):
        products[position] = 0.0
    # Each diagonal gains its newest terms and loses its oldest; a fresh start only gains.
    for back in range(size if previous < 0 else origin - previous):
        target, source, factor = products[back : origin + 1], whole[: origin + 1 - back], whole[origin - back]
        for i in range(len(source)):
            target[i] += factor * source[i]
        if previous >= 0:
            gone = back + size
            target, source, factor = products[gone : origin + 1], whole[: origin + 1 - gone], whole[origin - gone]
            for i in range(len(source)):
                target[i] -= factor * source[i]
    windows.done[_MULTIPLIED] = origin


@inner
def _search(windows: Windows, origin: int, last: int, products: Doubles) -> int:
    """Keep the highest correlations. As in STUMPY, two flat windows are 0 apart, and a flat from any other sqrt(m)."""
    size, sums, inverses = windows.length, windows.rows[_SUM], windows.rows[_INVERSE]
    own = inverses[origin] if inverses[origin] >= 0 else -1.0 - inverses[origin]
    total, found, bar = sums[origin], 0, -2.0
    for first in range(0, last + 1, _BLOCK):
        stop = min(first + _BLOCK, last + 1)
        scores, dots, block_sums, scale = windows.rows[_SCORE], products[first:stop], sums[first:], inverses[first:]
        above = 0
        for i in range(len(dots)):
            score = (size * dots[i] - total * block_sums[i]) * scale[i] * own
            flat = 1.0 if scale[i] == own else 0.5
            score = flat if scale[i] * own == 0.0 else score
            scores[i] = score = _UNFIT if scale[i] < 0 else score
            above += score >= bar
        for i in range(len(dots) if above else 0):
            if scores[i] >= bar:
                found = min(found + 1, windows.kept)
                place = found - 1
                while place and windows.best[_DISTANCE, place - 1] <= scores[i]:
                    windows.best[_POSITION, place] = windows.best[_POSITION, place - 1]
                    windows.best[_DISTANCE, place] = windows.best[_DISTANCE, place - 1]
                    place -= 1
                windows.best[_POSITION, place], windows.best[_DISTANCE, place] = first + i, scores[i]
                bar = windows.best[_DISTANCE, found - 1] if found == windows.kept else bar
    for k in range(found):
        windows.best[_DISTANCE, k] = math.sqrt(max(2 * size * (1 - windows.best[_DISTANCE, k]), 0.0))
    return found


@kernel
def covariates(view: View, origins: Ints, windows: Windows, out: Columns) -> int:
    """For each neighbour, its continuation moved to the query's mean and deviation, and its distance.

    A neighbour ends at least the furthest horizon before the origin, or its continuation would be the future.
    Returns how many neighbours the last origin had.
    """
    found, size, span = 0, windows.length, windows.ahead.shape[1]
    for n in range(len(origins)):
        origin = origins[n]
        _describe(view, windows, origin)
        last = origin - max(windows.exclusion + 1, view.steps[len(view.steps) - 1])
        products = windows.rows[_PRODUCT, windows.rows.shape[1] - 1 - origin :]
        _multiply(windows, origin, products)
        found = _search(windows, origin, last, products)
        sums, inverses = windows.rows[_SUM], windows.rows[_INVERSE]
        own = inverses[origin] if inverses[origin] >= 0 else -1.0 - inverses[origin]
        for k in range(windows.kept):
            position = int(windows.best[_POSITION, k]) if k < found else origin
            stretch = inverses[position] / own if own > 0 and inverses[position] > 0 else 1.0
            for h in range(len(view.steps)):
                out[n, h, windows.kept * span + k] = windows.best[_DISTANCE, k] if k < found else np.nan
                for i in range(span):
                    out[n, h, k * span + i] = np.nan
                    if k < found:
                        rise = windows.rows[_WHOLE, position + windows.ahead[h, i]] - sums[position] / size
                        out[n, h, k * span + i] = windows.step * (sums[origin] / size + stretch * rise)
    return found
