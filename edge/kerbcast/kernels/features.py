"""Features: a model's inputs, each the value of one of the bank's tracks at some distance from the origin or target."""

from kerbcast.arrays import Columns, Doubles2, Ints, Ints2
from kerbcast.compiler.binding import inner, kernel
from kerbcast.kernels.layout import KIND, View, day_of, slot_of

# The columns of a table of features. FROM_TARGET is 1 if OFFSET counts from the target, and 0 if from the origin.
TRACK, OFFSET, FROM_TARGET = range(3)
CALENDAR_COLUMNS = 3


@inner
def feature_value(view: View, features: Ints2, i: int, position: int, step: int) -> float:
    """Feature ``i``, for an origin at ``position`` and a target ``step`` intervals after it."""
    return float(view.tracks[features[i, TRACK], position + features[i, OFFSET] + features[i, FROM_TARGET] * step])


@kernel
def window(view: View, origins: Ints, features: Ints2, out: Columns) -> None:
    """The features, then the target's hour of day and kind of day, and the horizon."""
    for n in range(len(origins)):
        for h in range(len(view.steps)):
            step = view.steps[h]
            for i in range(len(features)):
                out[n, h, i] = feature_value(view, features, i, origins[n], step)
            day = day_of(view.days, origins[n] + step)
            out[n, h, len(features)] = slot_of(view, day, origins[n] + step) * 24 / view.slots
            out[n, h, len(features) + 1] = view.days[day, KIND]
            out[n, h, len(features) + 2] = step


@kernel
def linear(view: View, origins: Ints, features: Ints2, weights: Doubles2, out: Columns) -> None:
    """For each horizon, a weighted sum of the features plus an intercept."""
    for n in range(len(origins)):
        for h in range(len(view.steps)):
            total = weights[h, len(features)]
            for i in range(len(features)):
                total += weights[h, i] * feature_value(view, features, i, origins[n], view.steps[h])
            out[n, h, 0] = total
