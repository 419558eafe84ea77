"""Every kind of member that a bundle can name."""

from collections.abc import Callable

from kerbcast.bundle.part import Part
from kerbcast.models.bank import Bank
from kerbcast.models.day_curve import CurveReader
from kerbcast.models.lokrr import Lokrr
from kerbcast.models.matrix_profile import MatrixProfile
from kerbcast.models.member import Member
from kerbcast.models.neighbours import Neighbours
from kerbcast.models.ridge import Ridge
from kerbcast.models.window import Window

MEMBERS: dict[str, Callable[[Part, Bank], Member]] = {
    "day-curve": CurveReader,
    "lokrr": Lokrr,
    "matrix-profile": MatrixProfile,
    "neighbours": Neighbours,
    "ridge": Ridge,
    "window": Window,
}


def make_member(part: Part, bank: Bank) -> Member:
    return MEMBERS[part.text("kind", MEMBERS)](part, bank)
