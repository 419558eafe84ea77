"""The warning in a forecast message: the limit, the chance of passing it, and a state that does not flicker.

The warning says what the readings show of the road. Whether to trust the readings is for ``quality`` to say. So a
reading past the limit always gives ``now``: a missed queue does more harm than a needless sign.
"""

from dataclasses import InitVar, dataclass
from typing import Any

from kerbcast.arrays import Doubles2
from kerbcast.bundle.limit import Limit
from kerbcast.forecaster.model.model import Model
from kerbcast.methods.chance import Chance, window_s

CLEAR, EXPECTED, NOW = WARNING_STATES = ("clear", "expected", "now")
_RAISED_AT = 0.5  # the chance at which ``expected`` begins
_LOWERED_AT = 0.25  # and under which it ends
_HELD_S = 600  # a state outlasts its last reason by this long
_NEAR = 0.15  # while readings are within this share of the limit, a jam outlasts its last one by the whole window
_RECENT_INTERVALS = 2  # with no reading in so many, nothing is known of the road


@dataclass
class Warner:
    """One series' warnings."""

    model: InitVar[Model]
    state: str = CLEAR
    _reason_at: int = 0  # the last interval that called for this state

    def __post_init__(self, model: Model) -> None:
        self._model, self._chance = model, Chance(model.bank, model.stack, model.task.level)
        self._interval_s = model.task.calendar.interval_s
        self._within_s = window_s(self._interval_s)

    def warn(self, rows: Doubles2, observed: float | None, is_faulty: bool, is_sound: bool) -> dict[str, Any] | None:
        """Move the state on, given the forecast that has just been made, and return the message's field.

        ``is_faulty`` says that the detector is silent, stuck or out of range. ``is_sound`` says that the reading is
        whole and not in doubt, without which the forecast is not trusted to raise ``expected``.
        """
        if (limit := self._model.limits.in_force()) is None:
            self.state = CLEAR
            return None
        model, chance = self._model, self._chance.of_passing(limit, rows)
        is_past = observed is not None and limit.is_passed_by(observed)
        is_likely = is_sound and chance >= (_RAISED_AT if self.state == CLEAR else _LOWERED_AT)
        called_for = NOW if is_past else EXPECTED if is_likely else CLEAR
        if not self._holds_against(called_for, limit, None if is_faulty else observed):
            self.state, self._reason_at = called_for, model.time
        value = int(limit.value) if limit.value == int(limit.value) else limit.value
        warning = {limit.side: value, "within_s": self._within_s, "chance": round(chance, 3), "state": self.state}
        has_recent_reading = model.time - model.value_time < _RECENT_INTERVALS * self._interval_s
        if not is_past and (is_faulty or not has_recent_reading):
            warning["known"] = False
        return warning

    def _holds_against(self, called_for: str, limit: Limit, reading: float | None) -> bool:
        """Whether the present state stays for now, though the newest interval calls for a milder one."""
        if WARNING_STATES.index(called_for) >= WARNING_STATES.index(self.state):
            return False
        is_unsettled = reading is None or (self.state == NOW and abs(reading - limit.value) <= _NEAR * limit.value)
        return 0 <= self._model.time - self._reason_at <= (self._within_s if is_unsettled else _HELD_S)
