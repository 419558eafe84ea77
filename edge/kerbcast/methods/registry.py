"""Every kind of member that a bundle can name."""

from collections.abc import Callable

from kerbcast.bank.bank import Bank
from kerbcast.bundle.archive import Part
from kerbcast.methods.day_curve import CurveReader
from kerbcast.methods.lokrr import Lokrr
from kerbcast.methods.matrix_profile import MatrixProfile
from kerbcast.methods.member import Member
from kerbcast.methods.neighbours import Neighbours
from kerbcast.methods.simple_members import Ridge, Window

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
