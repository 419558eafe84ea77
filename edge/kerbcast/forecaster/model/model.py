"""Looking back every so often: has the road changed, come back or opened, and are its readings to be trusted?

Each change of mind ends in the same way: the bank is derived again from the log.
"""

from dataclasses import asdict
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from kerbcast.clock import HOUR_S
from kerbcast.forecaster.model.learned import Learned
from kerbcast.forecaster.watch.doubt import JUDGED_EVERY_S, STAMPS, Stretch
from kerbcast.forecaster.watch.hours import hours_until
from kerbcast.forecaster.watch.judge import LEVEL
from kerbcast.forecaster.watch.opening import MOST_WHILE_CLOSED, count_trial_readings, opening_time
from kerbcast.forecaster.watch.recovery import Episode
from kerbcast.forecaster.watch.regime_watch import RETURN_REVIEW_S, REVIEW_S, Change, RegimeWatch, has_way_back
from kerbcast.forecaster.watch.stamp_check import StampCheck

_MAY_OPEN_WITHIN_HOURS = 24 * 366  # of a new station's first reading


class CameBack(NamedTuple):
    """A doubt has ended, and the readings of a stretch have been unlearned."""

    stretch: Stretch


class Opened(NamedTuple):
    """The road has opened, and the series has started again."""

    since: int


News = Change | Episode | CameBack | Opened
"""What a review has to announce. An ``Episode`` is a doubt that has begun."""


class Reviews:
    """Runs each review when the readings have crossed its mark in time, so they do not depend on when it is called."""

    def __init__(self, state: Learned) -> None:
        self._state, self._interval_s = state, state.bank.calendar.interval_s
        self._until = state.time  # the newest reading that has been looked back from
        self._stamps = StampCheck()

    def note_reading(self) -> list[News]:
        """Call once the newest interval, which had a value, has been learned."""
        state, before = self._state, self._until
        self._until = state.time
        if _crosses(before, state.time, REVIEW_S):
            state.errors.add(*state.stack.take_recent_errors())
        if state.bank.is_young and state.bank.experience().days < 1:
            self._forget_trial_readings()
        is_amiss = bool(state.health.incident or state.health.outside) or state.value_time != state.time
        return self._look_back(before, state.time, is_amiss)

    def _look_back(self, before: int, now: int, is_amiss: bool) -> list[News]:
        state, news = self._state, list[News]()
        ends = before + self._interval_s, now + self._interval_s  # the judge takes whole hours
        hourly = _crosses(*ends, HOUR_S)
        if hourly and (opened := self._look_for_opening(now)):
            return [opened]
        if (hourly and (is_amiss or state.doubt.episode)) or _crosses(*ends, JUDGED_EVERY_S):
            news += self._judge(now)
        change = self._review_regime(now, _crosses(before, now, REVIEW_S)) if self._regime_is_due(before, now) else None
        if change and not change.ended and not state.doubt.episode:
            news += self._judge(now, has_lasted=True)
        # Forecasts follow doubted readings as well as they can, but that is no news about the road.
        return [*news, change] if change and not state.doubt.episode else news

    def _regime_is_due(self, before: int, now: int) -> bool:
        may_return = _crosses(before, now, RETURN_REVIEW_S) and has_way_back(self._state.bank.regimes, now)
        return may_return or _crosses(before, now, REVIEW_S)

    def _review_regime(self, now: int, thoroughly: bool) -> Change | None:
        state, too_high = self._state, self._state.too_high_before(now)
        watch, position = RegimeWatch(state.bank, too_high), state.bank.last_position_until(now)
        change = watch.look_for_return(position) or (watch.review(position) if thoroughly else None)
        if change and too_high:  # under the new regime they may be in range
            state.derive(change.since, state.time)
        if change:
            state.forget_live_learning()
        return change

    def _judge(self, now: int, has_lasted: bool = False) -> list[News]:
        state, doubt = self._state, self._state.doubt
        was_trusted = doubt.episode is None
        if stretch := doubt.review(state.bank.last_position_until(now), state.too_high_before(now), has_lasted):
            state.forget_conclusions(stretch.first)
            return [CameBack(stretch)]
        return [doubt.episode] if was_trusted and doubt.episode else []

    def _forget_trial_readings(self) -> None:
        """Take a new station's first readings out of the bank, if those that follow show them to have been a test."""
        state = self._state
        if state.history_end or state.doubt.disbelieved:
            return
        times, values = state.measured(state.live_from, state.time)
        if count := count_trial_readings(times, values, state.variable):
            state.doubt.disbelieved = [Stretch(int(times[0]), int(times[count - 1]))]
            state.forget_conclusions(int(times[0]))

    def _look_for_opening(self, now: int) -> Opened | None:
        state, bank = self._state, self._state.bank
        if not (bank.is_young and state.variable.is_count and self._may_be_closed()):
            return None
        hours = hours_until(bank, bank.last_position_until(now), _MAY_OPEN_WITHIN_HOURS, state.too_high_before(now))
        if (since := opening_time(hours)) is None:
            return None
        state.doubt.accept(Stretch(since, since))
        state.start_again_from(since)
        return Opened(since)

    def _may_be_closed(self) -> bool:
        """A quick test that spares nearly every station the search."""
        bank = self._state.bank
        median = float(bank.from_working(np.array([bank.experience().median]))[0])
        return median * HOUR_S / self._interval_s <= MOST_WHILE_CLOSED

    def check_stamp(self, time: int, received: float) -> list[News]:
        """Hold the stamp of the interval that has just been learned against a box's clock that is good."""
        state, doubt, stamps = self._state, self._state.doubt, self._stamps
        agrees, episode = stamps.note(time, self._interval_s, received), doubt.episode
        if episode and episode.finding.test == STAMPS and agrees:
            stretch = doubt.end(time - 1)
            state.forget_conclusions(stretch.first)
            return [CameBack(stretch)]
        if episode is None and (finding := stamps.finding()):
            doubt.begin(stamps.since, time, finding)
            return [doubt.episode] if doubt.episode else []
        return []

    def accept(self) -> Episode | None:
        """A person says that the road is now like this. Returns the doubt that this ends, if there was one."""
        state, episode = self._state, self._state.doubt.episode
        if episode:
            self._accept(Stretch(episode.since, state.time))
        return episode

    def _accept(self, stretch: Stretch) -> None:
        state, episode = self._state, self._state.doubt.episode
        state.doubt.accept(stretch)
        if episode and episode.finding.test == STAMPS:
            self._stamps = StampCheck(accepted_s=episode.finding.size)
        has_followed = any(era.start >= stretch.first for era in state.bank.regimes.eras)
        if episode and episode.finding.test == LEVEL and not has_followed:
            since = max(stretch.first, state.live_from)
            RegimeWatch(state.bank, state.too_high_before(stretch.last)).adopt(since)
            state.derive(since, state.time)
            state.forget_live_learning()

    def catch_up(self, until: int, accepted: list[Stretch]) -> Change | None:
        """Bring a state that is fresh from its bundle up to a time, with all the reviews on the way.

        ``accepted`` is what a person has said under earlier bundles. Returns the last change of regime, if any.
        """
        state, bank, last_change = self._state, self._state.bank, None
        for _ in range(2 if bank.is_young else 1):  # a young bank first has to learn its ceiling from the readings
            state.derive(state.live_from, until)
        self._forget_trial_readings()
        times = state.measured(state.live_from, until)[0]
        marks = times[np.flatnonzero(np.diff(times // REVIEW_S, append=-1))].tolist()  # each review's last reading
        waiting = sorted(accepted)
        for before, now in pairwise([state.history_end, *marks]):
            while waiting and waiting[0].last <= now:
                self._accept(waiting.pop(0))
            for news in self._look_back(before, now, is_amiss=True):
                last_change = news if isinstance(news, Change) else None if isinstance(news, CameBack) else last_change
        for stretch in waiting:
            self._accept(stretch)
        self._until = state.time
        bank.shed()
        return last_change

    def save(self) -> dict[str, Any]:
        """As plain JSON values."""
        return {"until": self._until, "stamps": asdict(self._stamps), "doubt": self._state.doubt.save()}

    def load(self, saved: dict[str, Any], same_bundle: bool) -> None:
        """Another bundle draws its own conclusions, and keeps only what was known of the detector's clock."""
        self._stamps = StampCheck(**saved["stamps"])
        if same_bundle:
            self._until = saved["until"]
            self._state.doubt.load(saved["doubt"])


def _crosses(before: int, now: int, period_s: int) -> bool:
    return before // period_s != now // period_s
