"""Window features for the trees: recent values of the bank's tracks, and the calendar."""

from kerbcast.arrays import Columns, Ints
from kerbcast.bank.bank import Bank
from kerbcast.bundle.part import Part
from kerbcast.kernels import features as kernels
from kerbcast.methods.member import Member, read_features


class Window(Member):
    """Forecasts nothing itself: it copies features into the table, followed by the hour, kind of day and horizon."""

    def __init__(self, part: Part, bank: Bank) -> None:
        self._bank = bank
        self.features = read_features(part, bank)
        self.width = len(self.features) + kernels.CALENDAR_COLUMNS

    def write(self, origins: Ints, out: Columns) -> None:
        kernels.window(self._bank.view, origins, self.features, out)
