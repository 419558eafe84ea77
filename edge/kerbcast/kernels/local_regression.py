"""Ridge regression fitted to one query's neighbours: Arslan et al., section 5.2, with a penalty added."""

from typing import NamedTuple

from kerbcast.arrays import Columns, Doubles2, Ints, Ints2
from kerbcast.compiler.binding import inner
from kerbcast.kernels.algebra import centre, cholesky, dot, gram, mean_of, solve
from kerbcast.kernels.features import FROM_TARGET, OFFSET, TRACK, feature_value
from kerbcast.kernels.layout import FILLED, INDEX, View, read_past
from kerbcast.kernels.ordering import key_position

POINT, ERROR = 3, 4  # its columns in the neighbours' output


class Regression(NamedTuple):
    """The regression's settings, and its scratch space."""

    neighbours: int  # how many are fitted; 0 for no regression
    features: Ints2  # only the last may move with the horizon
    penalty: float  # as a share of the inputs' mean variance
    rows: Doubles2  # work: features + 1 rows of that many
    square: Doubles2  # work: 2 features + 2 rows of features


@inner
def regress(view: View, origin: int, keys: Ints, count: int, fit: Regression, out: Columns, n: int) -> None:
    """Write each horizon's forecast, and the mean absolute residual of its fit."""
    features, rows, size = fit.features, fit.rows, len(fit.features)
    products, factor = fit.square[:size], fit.square[size : 2 * size]
    query, weights, target = fit.square[2 * size], fit.square[2 * size + 1], rows[size]
    for h in range(len(view.steps)):
        step = view.steps[h]
        for i in range(size - 1 if h else 0, size):  # all horizons share the products of the other inputs
            track, shift = features[i, TRACK], features[i, OFFSET] + features[i, FROM_TARGET] * step
            for k in range(count):
                rows[i, k] = key_position(keys[k])
            read_past(view, track, shift, count, rows[i])
            query[i] = feature_value(view, features, i, origin, step) - centre(rows[i], count)
        if h:
            for i in range(size):
                products[size - 1, i] = dot(rows[size - 1], rows[i], count)
        else:
            gram(rows, size, count, products)
        for k in range(count):
            target[k] = view.tracks[FILLED, (key_position(keys[k]) + step) & INDEX]
        mean, trace = centre(target, count), 0.0
        for i in range(size):
            weights[i] = dot(rows[i], target, count)
            trace += products[i, i]
        cholesky(products, size, fit.penalty * trace / size, factor)
        solve(factor, size, weights)
        for i in range(size):
            row, weight = rows[i], weights[i]
            for k in range(count):
                target[k] -= weight * row[k]
        for k in range(count):
            target[k] = abs(target[k])
        out[n, h, POINT] = mean + dot(weights, query, size)
        out[n, h, ERROR] = mean_of(target, count)
