"""Window features for the trees: recent values of the bank's tracks, and the calendar."""

from kerbcast.arrays import Columns, Ints
from kerbcast.bank import Bank
from kerbcast.bundle.part import Part
from kerbcast.kernels import taps
from kerbcast.models.member import Member, read_taps


class Window(Member):
    def __init__(self, part: Part, bank: Bank) -> None:
        self._bank = bank
        self._taps = read_taps(part, bank)
        self.width = len(self._taps) + taps.CALENDAR_COLUMNS

    def write(self, origins: Ints, out: Columns) -> None:
        taps.window(self._bank.view, origins, self._taps, out)
