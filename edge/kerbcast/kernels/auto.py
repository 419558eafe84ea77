"""The path of the model ``auto`` from the bank to the trees' inputs, in one call."""

from typing import NamedTuple

from kerbcast.arrays import Doubles2, Floats3, Ints, Ints2
from kerbcast.compiler.binding import inner, kernel
from kerbcast.kernels import features, lokrr, neighbours, stack
from kerbcast.kernels.features import CALENDAR_COLUMNS
from kerbcast.kernels.layout import View
from kerbcast.kernels.local_regression import Regression
from kerbcast.kernels.neighbours import COLUMNS
from kerbcast.kernels.voting import VoteSettings

_window = inner(features.window.function)
_neighbours = inner(neighbours.forecast.function)
_lokrr = inner(lokrr.forecast.function)
_ridge = inner(features.linear.function)
_blend = inner(stack.blend.function)


class Members(NamedTuple):
    """The arguments of each member's own kernel, in the order of their columns."""

    window: Ints2
    search: neighbours.Search
    voting: VoteSettings
    regression: Regression
    search_work: neighbours.Work
    max_age: int
    design: lokrr.Design
    kernels: lokrr.Kernels
    kernel_work: lokrr.Work
    ridge_features: Ints2
    ridge_weights: Doubles2


@kernel
def fill_table(view: View, origins: Ints, members: Members, mix: stack.Blend, table: Floats3) -> int:
    """Run every member, and blend them. Returns how many neighbours the last origin had."""
    second = len(members.window) + CALENDAR_COLUMNS
    third = second + COLUMNS
    _window(view, origins, members.window, table[:, :, :second])
    columns = table[:, :, second:third]
    found = _neighbours(view, origins, members.search, members.voting, members.regression, members.search_work, columns)
    _lokrr(view, origins, members.max_age, members.design, members.kernels, members.kernel_work, table[:, :, third:])
    _ridge(view, origins, members.ridge_features, members.ridge_weights, table[:, :, third + 1 :])
    _blend(view, origins, mix, table)
    return found
