"""Taps: a model's inputs, as rows of (track, offset from the origin, 1 to count the offset from the target)."""

from kerbcast.arrays import Columns, Doubles2, Ints, Ints2
from kerbcast.kernels.binding import inner, kernel
from kerbcast.kernels.layout import KIND, View, day_of, slot_of

CALENDAR_COLUMNS = 3


@inner
def tap(view: View, taps: Ints2, i: int, position: int, step: int) -> float:
    return float(view.tracks[taps[i, 0], position + taps[i, 1] + taps[i, 2] * step])


@kernel
def window(view: View, origins: Ints, taps: Ints2, out: Columns) -> None:
    """The taps, then the target's hour of day and kind of day, and the horizon."""
    for n in range(len(origins)):
        for h in range(len(view.steps)):
            step = view.steps[h]
            for i in range(len(taps)):
                out[n, h, i] = tap(view, taps, i, origins[n], step)
            day = day_of(view.days, origins[n] + step)
            out[n, h, len(taps)] = slot_of(view, day, origins[n] + step) * 24 / view.slots
            out[n, h, len(taps) + 1] = view.days[day, KIND]
            out[n, h, len(taps) + 2] = step


@kernel
def linear(view: View, origins: Ints, taps: Ints2, weights: Doubles2, out: Columns) -> None:
    """For each horizon, a weighted sum of the taps plus an intercept."""
    for n in range(len(origins)):
        for h in range(len(view.steps)):
            total = weights[h, len(taps)]
            for i in range(len(taps)):
                total += weights[h, i] * tap(view, taps, i, origins[n], view.steps[h])
            out[n, h, 0] = total
