"""Quantised LOKRR: one small kernel for each slot of the day (Haworth et al., 2014)."""

import numpy as np

from kerbcast.arrays import Columns, Ints, scratch
from kerbcast.bank.bank import Bank
from kerbcast.bundle.archive import Part
from kerbcast.kernels import lokrr
from kerbcast.kernels.layout import FROM_TARGET, TRACK
from kerbcast.methods.member import Member, read_features

INT16_MAX = 32_767
_SAVED_NAMES = ("solved", "landmarks", "scales", "weights", "levels")  # of the fields of Kernels, in a bundle
MAX_AGE_DAYS = 7  # a kernel that a gap kept from sliding is still used for this long, or until a day past its turn
_MOST_SLIDE_DAYS = 28


class Lokrr(Member):
    """The kernels of a run of horizons that share their inputs. The other horizons sit out."""

    width = 1
    voters = ((0, "lokrr"),)

    def __init__(self, part: Part, bank: Bank) -> None:
        self._bank = bank
        # Releases that know only "every" refuse more than a week in it, so a longer pause has a setting of its own.
        setting = next((key for key in ("slide_days", "every") if key in part.settings), None)
        self._every = part.integer(setting, 1, _MOST_SLIDE_DAYS) if setting else 1
        self.max_age = max(MAX_AGE_DAYS, self._every + 1) * bank.slots
        """A kernel older than this many intervals is solved again before it is used."""
        first = part.integer("first_horizon", 0, len(bank.steps) - 1)
        self._horizons = slice(first, first + part.integer("horizons", 1, len(bank.steps) - first))
        steps, features = bank.steps[self._horizons].copy(), read_features(part, bank)
        choices = part.array("choices", np.float32, (bank.slots, lokrr.FIRST_MULTIPLE + len(steps)), 0, 1e6)
        if (
            choices[:, lokrr.WINDOW].max() > lokrr.MAX_WINDOW
            or choices[:, lokrr.QUANTILE].max() > 1
            or features[:, FROM_TARGET].any()
        ):
            raise part.fault("choices", "has a window, quantile or feature out of range")
        max_weight = float(INT16_MAX * part.flag("quantised"))
        days, self._rank = part.integer("days", 1, bank.max_days), part.integer("rank", 1, 256)
        self.design = lokrr.Design(features, steps, part.flag("residual"), days, max_weight, choices)
        rows, side = days * (2 * lokrr.MAX_WINDOW + 1), max(self._rank, len(features), len(steps))
        self.work = lokrr.Work(
            scratch("positions", rows, np.int64),
            scratch("pairs", rows * lokrr.KEYS_A_ROW, np.int64),
            scratch("pivots", self._rank, np.int64),
            scratch("inputs", (len(features), rows)),
            scratch("targets", (len(steps) + 1, rows)),
            scratch("factor", (self._rank, rows)),
            scratch("products", (side, side)),
            scratch("triangle", (side, side)),
            scratch("small", (lokrr.SMALL_ROWS, side)),
        )
        bank.read_far_back(features[:, TRACK].tolist())
        self.kernels = lokrr.Kernels(
            np.full(bank.slots, lokrr.UNSOLVED),
            np.zeros((bank.slots, self._rank), np.int32),
            np.zeros((bank.slots, len(features)), np.float32),
            np.zeros((bank.slots, len(steps), self._rank), np.float32),
            np.zeros((bank.slots, len(steps), 2), np.float32),
        )
        if "solved" in part.arrays:
            self.load(part)

    def write(self, origins: Ints, out: Columns) -> None:
        if len(self.design.steps) < len(self._bank.steps):
            out[:] = np.nan
            out = out[:, self._horizons]
        lokrr.forecast(self._bank.view, origins, self.max_age, self.design, self.kernels, self.work, out)

    def prepare(self) -> None:
        """Slide the coming slot's window, if its kernel is old or was forgotten.

        An eviction forgets them all. It changes the profile a little, and a kernel's large weights would magnify that.
        """
        bank = self._bank
        slot = bank.slot_of(bank.head + 1)
        solved = self.kernels.solved.item(slot)
        if self._every == 1 or solved == lokrr.UNSOLVED or bank.head - solved >= self._every * bank.slots:
            day = bank.day_of(bank.head + 1)
            lokrr.refresh(bank.view, day, slot, bank.head, self.design, self.kernels, self.work)

    def solve_all(self) -> None:
        """Solve every slot for its next turn, as a bundle ships them."""
        bank = self._bank
        today, now = bank.day_of(bank.head), bank.slot_of(bank.head)
        for slot in range(bank.slots):
            lokrr.refresh(bank.view, today + (slot <= now), slot, bank.head, self.design, self.kernels, self.work)

    def forget(self, position: int) -> None:
        self.kernels.solved[self.kernels.solved >= position] = lokrr.UNSOLVED

    def save(self) -> Part:
        arrays = {name: array.copy() for name, array in zip(_SAVED_NAMES, self.kernels._asdict().values(), strict=True)}
        arrays["landmarks"][arrays["solved"] == lokrr.UNSOLVED] = 0
        if self.design.max_weight:
            arrays["weights"] = arrays["weights"].astype(np.int16)
        return Part({}, arrays)

    def load(self, part: Part) -> None:
        bank = self._bank
        limits = {"solved": (lokrr.UNSOLVED, bank.head), "landmarks": (0, bank.head - bank.reach)}
        for name, array in zip(_SAVED_NAMES, self.kernels._asdict().values(), strict=True):
            array[:] = part.array(name, array.dtype, array.shape, *limits.get(name, ()))
        if ((self.kernels.landmarks > 0) & (self.kernels.landmarks < bank.margin)).any():
            raise part.fault("landmarks", "has an index out of range")
