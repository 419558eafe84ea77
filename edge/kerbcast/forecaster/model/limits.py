"""The limit that a series warns of: the box's own, the bundle's, or a default from the road's free flow."""

import numpy as np

from kerbcast.bank.free_flow import jam_line
from kerbcast.bank.regimes import Era, from_base
from kerbcast.bundle import Bundle
from kerbcast.bundle.limit import ABOVE, BELOW, OFF, Limit
from kerbcast.clock import DAY_S
from kerbcast.forecaster.model.learned import Learned

_NEW_NORMAL_S = 8 * DAY_S  # a slower road is taken as normal once it has lasted this long,
_NEW_NORMAL_JAM_S = 28 * DAY_S  # or this long if it is past the limit even at night


class Limits:
    """``override`` is the box's own setting, which goes before the bundle's."""

    def __init__(self, bundle: Bundle, learned: Learned) -> None:
        self._learned = learned
        self._of_bundle = Limit.read(bundle.parts["warning"]) if "warning" in bundle.parts else None
        self.override: Limit | None = None

    def in_force(self) -> Limit | None:
        """None if the series has no limit."""
        if given := self.override or self._of_bundle:
            return None if given.side == OFF else given
        return self._default_limit()

    def slow_below(self) -> float:
        """The speed under which traffic is slow: the higher of the default limit and a given one; 0 with neither."""
        limits = self.in_force(), self._default_limit()
        return max((limit.value for limit in limits if limit and limit.side == BELOW), default=0.0)

    def _default_limit(self) -> Limit | None:
        learned, variable = self._learned, self._learned.variable
        if variable.follows_demand or not (in_base := learned.free_flow.in_base_regime()):
            return None
        free_flow = in_base
        for era in learned.bank.regimes.eras:
            changed = float(from_base(era.knots, np.array([in_base]))[0])
            free_flow = changed if self._is_new_normal(era, free_flow, changed) else free_flow
        return Limit(BELOW if variable.jam_side < 0 else ABOVE, round(jam_line(free_flow, variable), 1))

    def _is_new_normal(self, era: Era, free_flow: float, changed: float) -> bool:
        """Whether the default limit moves with a lasting change, which took the free flow to ``changed``.

        It follows a new speed limit. It must not follow a blizzard or a week-long queue, which would then be clear.
        """
        learned, doubt, side = self._learned, self._learned.doubt, self._learned.variable.jam_side
        is_faster = side * (changed - free_flow) <= 0
        if is_faster or any(first <= era.start <= last for first, last in doubt.accepted):
            return True
        if doubt.episode and era.start >= doubt.episode.since:
            return False
        is_jammed = side * (changed - jam_line(free_flow, learned.variable)) > 0
        return learned.bank.regimes.length_s(era, learned.time) >= (_NEW_NORMAL_JAM_S if is_jammed else _NEW_NORMAL_S)
