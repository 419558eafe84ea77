"""Recognising the members of ``auto``, which one kernel runs together."""

from kerbcast.kernels.auto import Members
from kerbcast.models.lokrr import Lokrr
from kerbcast.models.member import Member
from kerbcast.models.neighbours import Neighbours
from kerbcast.models.ridge import Ridge
from kerbcast.models.window import Window


def fuse(members: list[Member], horizons: int) -> tuple[Members, Neighbours] | None:
    """That kernel's arguments, and the member that is told how many neighbours it found; None for any other model."""
    match members:
        case [Window() as window, Neighbours() as near, Lokrr() as lokrr, Ridge() as ridge]:
            if len(lokrr.design.steps) == horizons:
                search = near.search, near.voting, near.regression, near.work
                kernels = lokrr.max_age, lokrr.design, lokrr.kernels, lokrr.work
                return Members(window.features, *search, *kernels, ridge.features, ridge.weights), near
    return None
