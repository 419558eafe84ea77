"""How unusual it is, at this station and time of day, for a reading to be zero or to repeat the one before."""

import math

from kerbcast.compiler.binding import kernel
from kerbcast.kernels.layout import FIRST_REST_DAY, KIND, VALUE, View, day_of, position_of, slot_of

_DAYS = 56
_FEWEST = 6
_DISCOUNT = 1.0  # quiet spells cluster, so what happens a third of the time is no evidence at all
_MOST = 4.0


@kernel
def surprise(view: View, position: int, zero: bool, gaps_are_zeros: bool) -> float:
    """In nats, from the same time on recent days; working days and days of rest are judged apart.

    Set ``gaps_are_zeros`` for a speed: an empty road's 0 is no reading, so the bank has a gap where it came.
    """
    today = day_of(view.days, position)
    slot, resting = slot_of(view, today, position), view.days[today, KIND] >= FIRST_REST_DAY
    values, alike, seen, used = view.tracks[VALUE], 0, 0, 0
    for day in range(today - 1, -1, -1):
        if (view.days[day, KIND] >= FIRST_REST_DAY) != resting:
            continue
        middle, before = position_of(view.days, day, slot), seen
        for at in range(middle - 1, middle + 2):
            if at < position and gaps_are_zeros and math.isnan(values[at]):
                seen += 1
                alike += 1
            elif at < position and not math.isnan(values[at] + values[at - 1]):
                seen += 1
                alike += values[at] == (0.0 if zero else values[at - 1])
        used += seen > before
        if used == _DAYS:
            break
    if seen < _FEWEST:
        return 0.0
    return min(max(math.log((seen + 0.5) / (alike + 0.25)) - _DISCOUNT, 0.0), _MOST)
