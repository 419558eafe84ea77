"""Counting single vehicles into intervals. The office and the box both use this, so they count alike.

An interval with no vehicle counts as 0 only if the device is known to have been working: it sent something within the
interval, or its heartbeats covered it. Otherwise its count is missing.

An interval closes when the device's own time, ``newest``, has passed its end. That time follows the stamps, but one
wrong stamp must not move it:

===========================  ================================================================================
A stamp that is              What happens
===========================  ================================================================================
Near ``newest``              It moves the time on, or is a little late.
Well ahead                   The vehicle is counted, but the time moves only once the box's clock, a
                             heartbeat or more stamps confirm it. If earlier stamps go on, it is dropped.
Over ten minutes behind      It is dropped. If only such stamps come, counting goes on from them, and the
                             timeline decides whether their intervals are late or the true time.
===========================  ================================================================================
"""

import math
from collections import Counter
from dataclasses import InitVar, dataclass, field
from operator import attrgetter
from statistics import median_high
from typing import NamedTuple

from kerbcast.clock import HOUR_S, Calendar
from kerbcast.errors import ReadingError
from kerbcast.forecaster.intake.account import AHEAD, DISCARDED, REUSED_ID, TOO_LATE, Account
from kerbcast.forecaster.intake.counted import WINDOW_S, Bin, Report, VehicleIds, is_unexplained
from kerbcast.variables import FLOW, SPEED

LATE_S = 30  # an interval waits this long for late vehicles, unless a heartbeat closes it
_NEAR_S = 60  # a stamp up to this far ahead is believed at once
_MOMENT_S = 5  # stamps this close together may be one vehicle's
_STAMPS_AHEAD = 3  # so many stamps in a row from further ahead move the time to the earliest of them
_FEWEST_OLD = 3  # counting goes back to old stamps only after so many in a row,
_OLD_SHARE = 0.5  # which must also be this share of a recent interval's vehicles
_MISSED_BEATS, _BEAT_JITTER_S, _REMEMBERED_BEATS = 3, 5, 5
_MOST_LOST = 0.2  # if more than this share of an interval's time or vehicles is lost, its count is missing
_LONGEST_RED_S = 180  # a signal may hold up the busiest road for this long
_MOST_PAUSED = 0.05  # if traffic stopped dead for more than this share of an interval, its count may be short
# An id that comes back later may be a parked car. With so many, and this share of all, the device is reusing its ids.
_FEWEST_RETURNS, _TRACE = 2, 0.02
_FEWEST_UNTIMED = 3  # one or two may have turned off before a camera's speed zone
_KEPT_BINS = 16  # closed intervals that late vehicles can still correct
_TIME_OF = attrgetter("time")


class Count(NamedTuple):
    """One interval's result."""

    start: int
    vehicles: float  # NaN if too many were lost, or the device was dead for too much of it
    speed: float  # their mean; NaN if none had one
    corrects: bool = False  # it replaces an earlier result
    dead_share: float = 0.0  # of the interval
    loss: str = ""  # why vehicles that came were not counted, if any were not
    inputs: int = 0  # the vehicles in it that no earlier result had
    may_be_short: bool = False  # traffic stopped dead for a time: the road was shut, or the device was off


class _Stamp(NamedTuple):
    time: float
    received: float | None  # the box's clock when it came


@dataclass
class VehicleCounter:
    """Each method takes one event, and returns the intervals that it closes or corrects, oldest first."""

    calendar: InitVar[Calendar]
    account: InitVar[Account | None] = None
    newest: float = 0.0  # the device's time: the latest stamp that has been believed
    ids: VehicleIds = field(default_factory=VehicleIds)
    _bins: dict[int, Bin] = field(default_factory=dict)  # by the start of their interval
    _newest_received: float | None = None  # the box's clock when ``newest`` came
    _ahead: list[_Stamp] = field(default_factory=list)  # stamps far in the future, which wait for more evidence
    _too_late: list[tuple[float, float]] = field(default_factory=list)  # times and speeds, since the last timely event
    _began: float = 0.0  # the first stamp that was believed
    _last_beat: float = 0.0  # the time of the last heartbeat
    _beat_gaps: list[float] = field(default_factory=list)  # the seconds between the last few heartbeats

    def __post_init__(self, calendar: Calendar, account: Account | None) -> None:
        self._account, self._calendar, self._interval_s = account or Account(), calendar, calendar.interval_s

    def vehicle(
        self,
        time: float,
        speed: float,
        key: str = "",
        same_within_s: float = math.inf,
        received: float | None = None,
        is_resent: bool = False,
    ) -> list[Count]:
        """Reports with the same ``key`` count as one vehicle.

        A camera's estimate improves as it follows a vehicle, so the last speed stands. For a radar, ``same_within_s``
        is given: a key is a new vehicle after a longer pause than that, and the fastest speed stands, because a vehicle
        reads slower as it passes at an angle.

        A broker sends in order. So if an old report ``is_resent``, it came before the newest did. It is a repeat
        whose id has been forgotten since.
        """
        is_old = time < self.newest - WINDOW_S
        if is_old and is_resent:
            self._account.repeat()
            return []
        speed = speed if 0 < speed <= SPEED.physical_limit(0) else 0.0
        report = self.ids.note(key, time, self.newest or time, same_within_s) if key else Report.NEW
        if is_old:
            if report is not Report.NEW:
                self._account.repeat()
            return self._take_old(time, speed) if report is Report.NEW else []
        own = self._note_sign(time)
        own.returns += report is Report.RETURN
        if report is Report.RETURN and self._reuses(self._calendar.floor(int(time))):
            self._account.drop(REUSED_ID)
        elif report is not Report.NEW:
            self._account.repeat()
            self._revise_speed(key, speed, keeps_fastest=same_within_s < math.inf)
        else:
            if own.vehicles >= (limit := FLOW.physical_limit(self._interval_s)):
                self.ids.forget(key)
                raise ReadingError(f"more than {limit:,.0f} vehicles in one interval, which is the limit", "rate")
            self._count(own, time, speed)
            self.ids.note_counted(key, speed)
        self._follow(_Stamp(time, received))
        return self._close_until(self.newest - self._wait_s(LATE_S))

    def _count(self, own: Bin, time: float, speed: float) -> None:
        own.vehicles, own.inputs = own.vehicles + 1, own.inputs + 1
        own.changed = own.closed
        own.replace_speed(0.0, speed)
        if time < self.newest - LATE_S:
            self._present_bin().note_lateness(self.newest - time)

    def _revise_speed(self, key: str, speed: float, keeps_fastest: bool) -> None:
        if speed and (counted := self.ids.counted(key)):
            time, before = counted
            if own := self._bins.get(self._calendar.floor(int(time))):
                own.replace_speed(before, speed := max(before, speed) if keeps_fastest else speed)
                self.ids.note_counted(key, speed)

    def _remove_bin(self, start: int) -> Bin:
        """Forget an interval, so that a later report of one of its vehicles cannot change a speed in it."""
        self.ids.revise_speeds(lambda time, speed: None if self._calendar.floor(int(time)) == start else speed)
        return self._bins.pop(start)

    def heartbeat(self, time: float, received: float | None = None) -> list[Count]:
        """The device says that it was counting up to this time. If beats were missed, their gap stays unknown."""
        if time <= self._last_beat <= self.newest + WINDOW_S or time < self.newest - WINDOW_S:
            self._account.repeat()
            return []
        self._account.used += 1
        heard = max([self.newest, *(stamp.time for stamp in self._ahead if stamp.time <= time)])
        vouches = heard > 0 and time - heard <= HOUR_S and not self._beats_were_missed(time - heard)
        for start in range(self._calendar.floor(int(heard)), int(time), self._interval_s) if vouches else ():
            self._note_sign(max(heard, start), start)
            self._note_sign(min(time, start + self._interval_s), start)
        self._note_sign(time)
        self._follow(_Stamp(time, received), is_sure=vouches)
        if 0 < self._last_beat < time:
            self._beat_gaps = [*self._beat_gaps, time - self._last_beat][-_REMEMBERED_BEATS:]
        self._last_beat = time
        return self._close_until(self.newest - self._wait_s(0))

    def sign_of_life(self, time: float, received: float | None = None) -> list[Count]:
        """Any event of the device that is not a vehicle to count. An old one says nothing new."""
        if time < self.newest - WINDOW_S:
            self._account.repeat()
            return []
        self._account.used += 1
        self._note_sign(time)
        self._follow(_Stamp(time, received))
        return self._close_until(self.newest - self._wait_s(LATE_S))

    def lose(self, cause: str, vehicles: int = 1) -> None:
        """Vehicles came that cannot be counted. Whatever their stamps say, they most likely passed just now."""
        if self.newest and vehicles:
            own = self._present_bin()
            own.lost[cause] = own.lost.get(cause, 0) + vehicles

    def _present_bin(self) -> Bin:
        return self._bins.setdefault(self._calendar.floor(int(self.newest)), Bin())

    def _note_sign(self, time: float, start: int | None = None) -> Bin:
        """The device was working at this time. Returns the interval, which is the time's own unless ``start`` says."""
        start = self._calendar.floor(int(time)) if start is None else start
        if (own := self._bins.get(start)) is None:
            own = self._bins[start] = Bin(dead_before=start - self._interval_s not in self._bins)
        own.changed |= own.closed and time > own.last + _NEAR_S / 2  # it was closed as partly dead, and was not
        own.note_sign(time, self._interval_s)
        return own

    def _beats_were_missed(self, quiet_s: float) -> bool:
        return bool(self._beat_gaps) and quiet_s > _MISSED_BEATS * median_high(self._beat_gaps) + _BEAT_JITTER_S

    def _wait_s(self, least_s: float) -> float:
        """How long after its end an interval closes. It waits longer while vehicles come late, as over a slow link."""
        start = self._calendar.floor(int(self.newest))
        recent = (self._bins.get(start - i * self._interval_s) for i in range(WINDOW_S // self._interval_s + 2))
        lateness_s = max((each.usual_lateness_s for each in recent if each and each.latest_s), default=0.0)
        return lateness_s + LATE_S if lateness_s else least_s

    def _follow(self, stamp: _Stamp, is_sure: bool = False) -> None:
        """Move the device's time on to a stamp if that can be believed, and otherwise keep the stamp as evidence."""
        if is_sure or not self.newest or stamp.time <= self.newest + _NEAR_S or self._box_saw_time_pass(stamp):
            passed, self._ahead = sorted((each for each in self._ahead if each.time < stamp.time), key=_TIME_OF), []
            for each in (*passed, stamp):
                self._move_to(each)
            self._drop_bins_after(self.newest + WINDOW_S)
        elif all(abs(stamp.time - each.time) > _MOMENT_S for each in self._ahead):
            self._ahead.append(stamp)
            if len(self._ahead) == _STAMPS_AHEAD:
                self._ahead.remove(earliest := min(self._ahead, key=_TIME_OF))
                self._move_to(earliest)

    def _box_saw_time_pass(self, stamp: _Stamp) -> bool:
        if stamp.received is None or self._newest_received is None:
            return False
        return abs((stamp.time - self.newest) - (stamp.received - self._newest_received)) <= _NEAR_S

    def _move_to(self, stamp: _Stamp) -> None:
        time, quiet_s = stamp.time, stamp.time - self.newest
        if quiet_s <= 0:
            return
        if self._beats_were_missed(quiet_s):
            for start, each in self._bins.items():
                each.dead_s += self._quiet_within_s(start, time)
        elif self._traffic_stopped_dead(quiet_s):
            for start, each in self._bins.items():
                each.paused_s += self._quiet_within_s(start, time)
        if self.newest and quiet_s > WINDOW_S and (start := self._calendar.floor(int(time))) > self.newest:
            self._present_bin().dead_after = self._bins.setdefault(start, Bin()).dead_before = True
        self.newest, self._newest_received, self._began = time, stamp.received, self._began or time
        self._give_up_on_old()

    def _quiet_within_s(self, start: int, until: float) -> float:
        """How much of an interval lies between the device's time and a later one."""
        return max(min(until, start + self._interval_s) - max(self.newest, start), 0)

    def _traffic_stopped_dead(self, quiet_s: float) -> bool:
        """Whether a device with no heartbeats has been quiet for longer than the traffic until then explains."""
        if self._beat_gaps or not self.newest or quiet_s <= _LONGEST_RED_S:
            return False
        since = self._calendar.floor(int(self.newest)) - self._interval_s
        moments = sum(each.moments for start, each in self._bins.items() if since <= start <= self.newest)
        return is_unexplained(quiet_s, moments, self.newest - since)

    def _give_up_on_old(self) -> None:
        self._account.drop(TOO_LATE, len(self._too_late))
        self._too_late = []

    def _drop_bins_after(self, time: float) -> None:
        for start in [start for start in self._bins if start > time]:
            stray = self._remove_bin(start)
            self.lose(AHEAD, stray.inputs)
            self._account.drop(AHEAD, stray.inputs)

    def _take_old(self, time: float, speed: float) -> list[Count]:
        """Set aside a vehicle from long ago. Once enough have come in a row, go back in time and count them."""
        self.lose(TOO_LATE)
        carries_on = bool(self._too_late) and -LATE_S <= time - self._too_late[-1][0] <= HOUR_S
        if not carries_on:
            self._give_up_on_old()
        self._too_late.append((time, speed))
        lately = [each.vehicles for start, each in self._bins.items() if start > self.newest - 2 * self._interval_s]
        if len(self._too_late) < max(_FEWEST_OLD, _OLD_SHARE * max(lately, default=0)):
            return []
        old, self._too_late = sorted(self._too_late), []
        self._go_back_to(old[0][0])
        return [count for each in old for count in self._count_again(*each)]

    def _count_again(self, time: float, speed: float) -> list[Count]:
        try:
            return self.vehicle(time, speed)
        except ReadingError as error:  # it is an earlier input that is past the limit, and not the present one
            self._account.drop(error.cause)
            return []

    def _go_back_to(self, time: float) -> None:
        """Count afresh from an earlier time. If wrong stamps cut its interval short, that one keeps its vehicles."""
        start = self._calendar.floor(int(time))
        was_cut_short = start in self._bins and self._bins[start].last <= time
        for at in [at for at in self._bins if at > start or (at == start and not was_cut_short)]:
            self._account.drop(DISCARDED, self._remove_bin(at).inputs)
        self.newest, self._newest_received, self._ahead, self._last_beat, self._began = time, None, [], 0.0, time
        if was_cut_short:
            self._bins[start].dead_after, self._bins[start].dead_s, self._bins[start].paused_s = False, 0.0, 0.0
        else:
            self._bins[start] = Bin(dead_before=True)

    def _waiting(self) -> list[int]:
        """The starts of the intervals that have a count to give, up to the device's time."""
        return sorted(at for at, each in self._bins.items() if at <= self.newest and each.has_news(at))

    @property
    def are_untimed(self) -> bool:
        """Whether vehicles have been counted of late, and not one of them had a speed."""
        bins = self._bins.values()
        return sum(each.vehicles for each in bins) >= _FEWEST_UNTIMED and not any(each.speeds for each in bins)

    @property
    def uncounted(self) -> int:
        """How many vehicles have yet to go out in a count, or be dropped."""
        return len(self._too_late) + sum(each.inputs for each in self._bins.values())

    @property
    def due_in_s(self) -> float | None:
        """How long after the newest event the next interval should close; None if none is open."""
        start = next((start for start in self._waiting() if not self._bins[start].closed), None)
        return None if start is None else start + self._interval_s + self._wait_s(0) - self.newest

    def overdue(self, intervals: int) -> list[Count]:
        """So many intervals should have closed by now, and no event has come to close them."""
        self.ids.forget_before(self.newest if self.due_in_s is not None else math.inf)
        first = next((start for start in self._waiting() if not self._bins[start].closed), math.inf)
        return self._close([start for start in self._waiting() if start < first + intervals * self._interval_s])

    def finish(self) -> list[Count]:
        """The log has ended, so its last stamps stand."""
        for stamp in sorted(self._ahead, key=_TIME_OF):
            self._move_to(stamp)
        return self._close(self._waiting(), log_has_ended=True)

    def _close_until(self, time: float) -> list[Count]:
        return self._close([start for start in self._waiting() if start + self._interval_s <= time])

    def _close(self, starts: list[int], log_has_ended: bool = False) -> list[Count]:
        counts = [self._result(start, log_has_ended) for start in starts]
        for start in starts:
            self._bins[start].closed, self._bins[start].changed, self._bins[start].inputs = True, False, 0
        if starts:
            for start in sorted(start for start, each in self._bins.items() if start <= starts[-1])[:-_KEPT_BINS]:
                self._account.drop(DISCARDED, self._bins.pop(start).inputs)
        return counts

    def _result(self, start: int, log_has_ended: bool) -> Count:
        own, dead_share = self._bins[start], self._dead_s(start, log_has_ended) / self._interval_s
        lost = Counter(own.lost) + Counter({REUSED_ID: self._reuses(start)})
        stands = dead_share <= _MOST_LOST and lost.total() <= _MOST_LOST * own.vehicles
        speed = own.speed_sum / own.speeds if own.speeds and stands else math.nan
        loss = lost.most_common(1)[0][0] if lost else ""
        vehicles, may_be_short = float(own.vehicles) if stands else math.nan, stands and self._was_paused(start)
        return Count(start, vehicles, speed, own.closed, dead_share, loss, own.inputs, may_be_short)

    def _was_paused(self, start: int) -> bool:
        """Whether traffic stopped dead for more than a trace of an interval, in a pause that ended or still lasts."""
        unheard_s = self._quiet_within_s(start, math.inf)
        lasting_s = unheard_s if self._traffic_stopped_dead(unheard_s + LATE_S) else 0.0
        return self._bins[start].paused_s + lasting_s > _MOST_PAUSED * self._interval_s

    def _reuses(self, start: int) -> int:
        """The ids that returned in an interval, or shortly before it, if they are too many to be parked cars."""
        recent = [each for at, each in self._bins.items() if start - WINDOW_S < at <= start]
        returns, vehicles = sum(each.returns for each in recent), sum(each.vehicles for each in recent)
        return -(-returns // len(recent)) if returns >= max(_FEWEST_RETURNS, _TRACE * vehicles) else 0

    def _dead_s(self, start: int, log_has_ended: bool) -> float:
        """For how much of an interval the device was probably not counting."""
        own, end = self._bins[start], start + self._interval_s
        unheard_s = max(end - self.newest, 0)  # the interval is being closed without a word from after its end
        if self._beat_gaps and (self._beats_were_missed(unheard_s) or (unheard_s and not own.vehicles)):
            return own.dead_s + unheard_s
        if (unheard_s or own.dead_after) and self._stopped_as_it_began(start, log_has_ended and unheard_s > 0):
            return float(self._interval_s)
        before_s = own.first - start if own.dead_before else 0.0
        after_s = end - own.last if own.dead_after or end not in self._bins else 0.0
        is_end_of_log = start <= self._began or (log_has_ended and unheard_s > 0)
        return max(own.dead_s, own.dead_at_edges_s(before_s, after_s, self._interval_s, is_end_of_log))

    def _stopped_as_it_began(self, start: int, is_end_of_log: bool) -> bool:
        """Whether the device fell silent in an interval's first moment, which is too soon to estimate a count."""
        before, heard_for_s = self._bins.get(start - self._interval_s), self._bins[start].last - start
        follows_traffic = before is not None and before.is_busy
        return (is_end_of_log and heard_for_s <= _MOMENT_S) or (follows_traffic and heard_for_s == 0)

    def rescale_speeds(self, factor: float) -> None:
        """Convert the speeds that have been summed to another unit."""
        for each in self._bins.values():
            each.speed_sum *= factor
        self.ids.revise_speeds(lambda _, speed: speed * factor)
