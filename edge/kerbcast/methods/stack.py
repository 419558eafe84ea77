"""The short-term model: members, their blend, the trees that correct it, and the band around it.

Every ``--model`` is one of these, with different parts. A bundle's *test vectors* are the builder's own results, which
this machine's kernels and trees must reproduce.
"""

from typing import NamedTuple

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Floats2
from kerbcast.bank import stored
from kerbcast.bank.bank import Bank
from kerbcast.bank.regimes import to_base
from kerbcast.bundle.archive import Part, Parts
from kerbcast.clock import DAY_S, HOUR_S, MAX_HORIZONS
from kerbcast.errors import BundleError
from kerbcast.kernels import stack
from kerbcast.kernels.layout import to_working
from kerbcast.kernels.stack import LOWER, POINT, UPPER
from kerbcast.methods.holding import Hold
from kerbcast.methods.neighbours import Neighbours
from kerbcast.methods.past_errors import PastErrors
from kerbcast.methods.registry import make_member
from kerbcast.methods.trees import StarterTrees, Trees, graph_of

_SAVED_OF_LEDGER = ("due", "issued", "stretch", "score", "recent")
_SCORE_HALF_LIFE_S = 7 * DAY_S


def tracking_rate(days: float, slots: int) -> float:
    """What a miss adds to its side of the band. It is the same by the hour at any interval, and more if history is
    short, as the band is then more likely to be wrong."""
    return min(0.72 / slots * (1 + 98 / max(days, 1e-9)), 0.1)


class Steps(NamedTuple):
    """A forecast at each stage of its making, for each horizon, in working units."""

    members: dict[str, Doubles]  # NaN where one sat out
    blend: Doubles  # their mean
    carried: Doubles  # once a reading far from the usual has been carried forward
    corrected: Doubles  # by the trees
    held: Doubles  # at the last reading, in a severe jam


class Stack:
    """Runs the members, blends their forecasts, and lets the trees correct the blend and size the band.

    For each horizon ``forecast = base + scale * offset``, where ``base`` is the members' mean, ``scale`` the likely
    size of its error, and ``offset`` the trees' output. Each side of the band is stretched after a miss, and narrowed
    after a hit, until it is missed as often as the band's level says.
    """

    def __init__(self, parts: Parts, bank: Bank, level: float) -> None:
        self._bank = bank
        part, horizons, tail = parts["stack"], len(bank.steps), (1 - level) / 2
        count = part.integer("members", 1, MAX_HORIZONS + 8)
        self.members = [make_member(parts[f"member.{i}"], bank) for i in range(count)]
        self.neighbours = next((each for each in reversed(self.members) if isinstance(each, Neighbours)), None)
        edges = np.cumsum([0] + [member.width for member in self.members]).tolist()
        columns = edges[-1]
        self._table = np.zeros((1, horizons, columns + 2), np.float32)
        self._rows = self._table[0]
        self._columns = [(m, self._table[:, :, edges[i] : edges[i + 1]]) for i, m in enumerate(self.members)]
        self._voters = [
            (first + column, name)
            for first, member in zip(edges, self.members, strict=False)
            for column, name in member.voters
        ]
        self._blend = stack.Blend(
            part.array("roles", np.int64, (columns,), stack.AS_IS, stack.SIZE),
            part.array("votes", np.float64, (horizons, columns), 0, 1e3),
            part.array("spreads", np.float64, (horizons, columns), 0, 1e6),
            part.array("carry", np.float64, (horizons,), 0, 1),
            part.number("floor", 1e-9),
        )
        self._plain = part.array("offsets", np.float32, (horizons, 3))
        self._band_column = part.integer("band_column", -1, columns - 2)  # ST: bounds come straight from neighbours
        self._past = PastErrors(parts["errors"], bank, tail) if "errors" in parts else None
        self._trees: Trees | None = None
        if "trees" in parts:
            self._start_trees(parts["trees"])
        self.starter = StarterTrees(parts["starter"], bank, self._table) if "starter" in parts else None
        interval_s = bank.calendar.interval_s
        self._first_stretch = part.number("stretch", 0.5, 2)
        self._ledger = stack.Ledger(
            np.full((bank.reach + 1, horizons), -1),
            np.zeros((bank.reach + 1, horizons, 3)),
            np.full((horizons, 2), self._first_stretch),
            np.zeros((horizons, 3)),
            np.zeros(2),
            tail,
            part.number("rate", 0, 0.5),
            0.5 ** (interval_s / _SCORE_HALF_LIFE_S),
            bank.units,
        )
        self._watched = max(int(np.searchsorted(bank.steps * interval_s, HOUR_S, side="right")) - 1, 0)
        self._origin = np.zeros(1, np.int64)
        self._out = np.zeros((horizons, 3))

    def _start_trees(self, part: Part) -> None:
        horizons = len(self._bank.steps)
        self._direct = part.flag("direct")  # a set of trees for each horizon gives the forecast itself
        self._added = part.array("offsets", np.float32, (horizons, 3))
        outputs, added = (horizons, None) if self._direct else (3, self._added)
        self._trees = Trees(graph_of(part), self._rows, outputs, added)

    def forecast(
        self,
        origin: int,
        adjust: stack.Adjustment | None = None,
        hold: Hold | None = None,
        is_scored: bool = True,
    ) -> Doubles2:
        """Value, lower and upper for each horizon. The array is reused by the next call."""
        bank, ledger = self._bank, self._ledger
        if not is_scored:
            ledger = ledger._replace(due=ledger.due.copy(), issued=ledger.issued.copy())
        self._catch_up()
        adjust = adjust or stack.Adjustment(1.0, False, bank.regimes.current)
        self._origin[0] = origin
        for member, columns in self._columns:
            member.write(self._origin, columns)
        stack.blend(bank.view, self._origin, self._blend, self._table)
        offsets = self._offsets(origin)
        if hold:
            self._draw_towards(hold, offsets)
        stack.issue(self._table, offsets, bank.steps, origin + bank.dropped, ledger, adjust, self._out)
        return self._out

    def steps_of_last_forecast(self, hold: Hold | None) -> Steps:
        """``hold`` is the one that it was made with. The table's columns are relative to its base, in scales."""
        rows, votes = self._rows.astype(np.float64), self._blend.votes
        base, scale = rows[:, stack.BASE], rows[:, stack.SCALE]
        values = np.where(votes > 0, base[:, None] + scale[:, None] * rows[:, : stack.BASE], np.nan)
        members: dict[str, Doubles] = {}
        for column, name in self._voters:
            if votes[:, column].any():  # LOKRR may be several members, each for some of the horizons
                members[name] = np.fmax(members.get(name, np.nan), values[:, column])
        weights = np.where(np.isnan(values), 0, votes).sum(axis=1)
        blend = np.divide(np.nansum(votes * values, axis=1), weights, base.copy(), where=weights > 0)
        offsets = self._offsets(self._origin.item(0))
        corrected = base + scale * offsets[:, POINT]
        if hold:
            self._draw_towards(hold, offsets)
        return Steps(members, blend, base, corrected, base + scale * offsets[:, POINT])

    def _offsets(self, origin: int) -> Floats2:
        rows = self._rows
        if self._trees is None:
            offsets = self._plain.copy()
        elif self._direct:
            offsets = self._added.copy()
            offsets[:, POINT] = (self._trees.run().diagonal() - rows[:, stack.BASE]) / rows[:, stack.SCALE]
        else:
            offsets = self._trees.run()
        if self.starter:
            self.starter.mix_into(offsets, self._origin)
        if self._band_column >= 0 and not np.isnan(rows[0, self._band_column]):
            offsets[:, LOWER] = offsets[:, POINT] - rows[:, self._band_column]
            offsets[:, UPPER] = rows[:, self._band_column + 1] - offsets[:, POINT]
        if self._past:
            self._past.half_widths(origin, rows[:, stack.SCALE], offsets)
        return offsets

    def _draw_towards(self, hold: Hold, offsets: Floats2) -> None:
        """Move the forecast towards the last reading. In a jam, the band's better side stays where it was."""
        base, scale = self._rows[:, stack.BASE], self._rows[:, stack.SCALE]
        moves = hold.shares * ((to_working(hold.reading, self._bank.units) - base) / scale - offsets[:, POINT])
        if hold.side:
            moves = np.where(hold.side * moves > 0, moves, 0)
            offsets[:, UPPER if hold.side < 0 else LOWER] += np.abs(moves)
        offsets[:, POINT] += moves

    def graphs(self, parts: Parts) -> list[tuple[bytes, int, int]]:
        """Each ONNX graph in the parts that it was made from, with the number of its columns and of its outputs."""
        running = {"trees": self._trees, "starter": self.starter and self.starter.trees}
        return [(graph_of(parts[name]), *each.shape) for name, each in running.items() if each]

    def observe(self, position: int, value: float) -> float:
        """Score past forecasts of the newest reading. Returns how far it lies outside the band of an hour ago."""
        bank, ledger = self._bank, self._ledger
        target = position + bank.dropped
        if self._past:
            row = target % len(ledger.due)
            both = bank.to_working(to_base(bank.regimes.current, np.append(ledger.issued[row, :, POINT], value)))
            errors = both[-1] - both[:-1]
            self._past.record(position, np.where(ledger.due[row] == target, errors, np.nan))
        if bank.is_young and (rate := tracking_rate(bank.experience().days, bank.slots)) != ledger.rate and ledger.rate:
            ledger = self._ledger = ledger._replace(rate=rate)
        return stack.settle(ledger, target, value, self._watched)

    def prepare(self) -> None:
        self._catch_up()
        for member in self.members:
            member.prepare()
        if self.starter:
            self._bank.experience(self._bank.head + 1)  # worked out once a day, and then remembered

    def _catch_up(self) -> None:
        if self._bank.rewritten is not None:
            for member in self.members:
                member.forget(self._bank.rewritten)
            if self._past:
                self._past.forget_after(self._bank.head)
            self._bank.rewritten = None

    def clear_ledger(self) -> None:
        """Withdraw the forecasts that await their readings."""
        self._ledger.due[:] = -1
        self._ledger.issued[:] = 0

    def reset_band(self) -> None:
        """Forget what misses have taught the band, and the scores, as they came from a model that was out of date."""
        self._ledger.stretch[:] = self._first_stretch
        self._ledger.score[:] = self._ledger.recent[:] = 0

    def take_recent_errors(self) -> tuple[float, float]:
        """How many forecasts have been scored since the last call, and the sum of their absolute errors."""
        count, error = self._ledger.recent.tolist()
        self._ledger.recent[:] = 0
        return count, error

    def ledger_arrays(self) -> list[Doubles]:
        """Flat views of all that the ledger has learned, for a checkpoint to copy and to write back."""
        return [getattr(self._ledger, name).reshape(-1) for name in _SAVED_OF_LEDGER]

    def scores(self) -> list[tuple[float, float] | None]:
        """Each horizon's mean absolute error and coverage, with a half-life of a week."""
        return [(error / n, hits / n) if n else None for n, error, hits in self._ledger.score.tolist()]

    def save(self) -> Parts:
        self._catch_up()
        parts = Parts({f"member.{i}": member.save() for i, member in enumerate(self.members)})
        parts["ledger"] = Part({}, {name: getattr(self._ledger, name).copy() for name in _SAVED_OF_LEDGER})
        if self._past:
            parts["errors"] = self._past.save()
        return parts

    def load(self, parts: Parts) -> None:
        for i, member in enumerate(self.members):
            member.load(parts[f"member.{i}"])
        for name in _SAVED_OF_LEDGER:
            array = getattr(self._ledger, name)
            array[:] = parts["ledger"].array(name, array.dtype, array.shape)
        if self._past:
            self._past.load(parts["errors"])


def check_vectors(part: Part, bank: Bank, stack: Stack) -> None:
    """Forecasts must agree to 2 % of the band's width, and the weekly profile to one step."""
    if bank.head < bank.margin:  # with no history there is nothing to forecast from; the starter has its own probes
        return
    origins = part.array("origins", np.int64, (range(1, 9),), bank.margin, bank.head)
    key = "with_starter" if stack.starter else "forecasts"
    expected = part.array(key, np.float64, (len(origins), len(bank.steps), 3))
    found = np.array([stack.forecast(origin).copy() for origin in origins.tolist()])
    stack.clear_ledger()
    profile = part.array("profile", np.uint16, (8, bank.slots), 0, stored.TOP_CODE).astype(np.int64)
    ours = stored.encode(bank.weekly_profile().ravel(), part.number("profile_step", 1e-9))
    allowed = 0.02 * (expected[:, :, 2:] - expected[:, :, :1] + 0.01 * expected) + 0.002
    if not (np.abs(found - expected) <= allowed).all() or np.abs(profile.ravel() - ours).max() > 1:
        raise BundleError("its test vectors do not give the builder's results on this machine")
