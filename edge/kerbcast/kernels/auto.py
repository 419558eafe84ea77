"""The path of the model ``auto`` in two calls: from the bank to the trees, and from their sums to a forecast."""

from typing import NamedTuple

from kerbcast.arrays import Doubles2, Floats2, Floats3, Ints, Ints2
from kerbcast.compiler.binding import inner, kernel
from kerbcast.kernels import features, lokrr, neighbours, stack, starter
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
_restate = inner(starter.restate.function)
_mix_offsets = inner(starter.mix_offsets.function)
_issue = inner(stack.issue.function)


class Inputs(NamedTuple):
    """The arguments of each member's own kernel, in the order of their columns, and the tables that they fill."""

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
    blend: stack.Blend
    origins: Ints  # room for one
    table: Floats3  # what the series' own trees read
    starter_table: Floats3  # what the starter's trees read; empty if there is no starter


class Outputs(NamedTuple):
    """Where the trees leave their sums, and what turns those into a forecast. Each has a row for each horizon."""

    own: Floats2  # zeros if the series has no trees of its own
    added: Floats2  # to those sums
    starters: Floats2  # empty if there is no starter
    mix: starter.Mix
    offsets: Floats2  # scratch space
    table: Floats3
    steps: Ints
    forecast: Doubles2


@kernel
def fill_tables(view: View, origin: int, known: starter.Experience, inputs: Inputs) -> int:
    """Run every member, blend them, and restate the result for the starter. Returns how many neighbours were found."""
    origins, table = inputs.origins, inputs.table
    origins[0] = origin
    second = len(inputs.window) + CALENDAR_COLUMNS
    third = second + COLUMNS
    _window(view, origins, inputs.window, table[:, :, :second])
    columns = table[:, :, second:third]
    found = _neighbours(view, origins, inputs.search, inputs.voting, inputs.regression, inputs.search_work, columns)
    _lokrr(view, origins, inputs.max_age, inputs.design, inputs.kernels, inputs.kernel_work, table[:, :, third:])
    _ridge(view, origins, inputs.ridge_features, inputs.ridge_weights, table[:, :, third + 1 :])
    _blend(view, origins, inputs.blend, table)
    if len(inputs.starter_table):
        _restate(view, origins, table, known, inputs.starter_table)
    return found


@kernel
def issue(outputs: Outputs, origin: int, ledger: stack.Ledger, adjust: stack.Adjustment) -> None:
    """Mix the two sets of trees, and write the forecast as ``stack.issue`` does."""
    offsets = outputs.offsets
    for h in range(len(offsets)):
        for c in range(3):
            offsets[h, c] = outputs.own[h, c] + outputs.added[h, c]
    if len(outputs.starters):
        _mix_offsets(outputs.starters, outputs.mix, offsets)
    _issue(outputs.table, offsets, outputs.steps, origin, ledger, adjust, outputs.forecast)
