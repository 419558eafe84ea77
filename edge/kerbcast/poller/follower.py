"""Following a device's sources of periods over one link: when to ask each, what to publish, and what is wrong.

A source is, for example, one of a sensor's zones. A *look* asks for all their sequence numbers, several to a request,
and so finds when each period closed. The periods are read between looks. A link that is slow for so many zones thus
delays the readings, but does not blur their times.
"""

import json
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

from kerbcast.box.config.controllers import Controller
from kerbcast.box.operating_system import PLAUSIBLE_FROM
from kerbcast.clock import FIRST_SET_TIME, HOUR_S, LAST_TIME, describe_duration
from kerbcast.poller.periods import Period, Placed, Source, Timekeeper
from kerbcast.poller.snmp import MOST_OBJECTS, Agent, DeviceError

_POLLS_A_PERIOD = 10
_QUICKEST_S, _TIMING_S, _SLOWEST_S = 0.5, 1.0, 5.0  # between polls; while the period is being timed; once it is known
_READS = 3  # of periods that keep moving on meanwhile
_STALLED_PERIODS, _MISFITS = 3, 3
_BARREN_PERIODS = 6  # timing takes up to four, and a few more on a slow link
_NOTED_S = 24 * HOUR_S  # how long a lost period is reported

_AFTER_TROUBLE_S = 5.0  # before a source is asked again
_READING_TURN_S = 3.0  # between two looks while periods wait to be read; or as long as a look takes, if that is more


class _Move(NamedTuple):
    """A new sequence number, and the box's time by which it had come."""

    sequence: int
    seen_at: float


class Follower:
    """``wall_clock`` gives the box's time, and ``steady_clock`` one that is never set."""

    def __init__(
        self,
        controller: Controller,
        source: Source,
        saved: bytes | None,
        wall_clock: Callable[[], float] = time.time,
        steady_clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.source, self._trusts_its_clock = source, controller.trusts_its_clock
        self._now, self._steady = wall_clock, steady_clock
        self.name = f"controller {controller.address} {source.name}".strip()
        self._keeper: Timekeeper | None = None
        self._unmoved_at = 0.0  # the last time at which its sequence number was known not to have moved
        with suppress(ValueError, KeyError, TypeError, AttributeError):  # it then starts afresh
            self._keeper = Timekeeper.load(json.loads(saved or b"")["keeper"])
            self._unmoved_at = self._keeper.last.earliest
        self._move = _Move(0, 0.0)
        self._stated_s: int | None = None
        self._has_asked_length = False
        self._moved_at, self._lost_at = steady_clock(), -math.inf
        self._last_wait_s = 0.0  # between the last two moves
        self._barren_moves = 0  # in a row, that gave no reading
        self._absence = ""  # why it has no sequence number
        self._detector_faults: list[str] = []
        self.trouble = ""
        """Why it could not be read when last asked."""

    def save(self) -> bytes:
        return json.dumps({"keeper": self._keeper and vars(self._keeper)}).encode()

    @property
    def pause_s(self) -> float:
        """Until it should be asked again."""
        if length_s := self._keeper and self._keeper.length_s:
            return min(max(length_s / _POLLS_A_PERIOD, _QUICKEST_S), _SLOWEST_S)
        if self._steady() - self._moved_at > HOUR_S:
            return _SLOWEST_S
        return min(max((self._stated_s or HOUR_S) / _POLLS_A_PERIOD, _QUICKEST_S), _TIMING_S)

    async def notice(self, sequence: int | None, asked: float, answered: float) -> bool:
        """Takes its sequence number, with the steady times of the request. True if it should now be ``read``.

        This and ``read`` raise ``DeviceError``.
        """
        if sequence is None:
            self._absence = self._absence or await self.source.why_no_sequence()
            raise DeviceError(self._absence)
        self._absence, to_wall = "", self._now() - self._steady()
        if self._keeper is None or sequence != self._keeper.sequence:
            self._move = _Move(sequence, answered + to_wall)
            return True
        self._unmoved_at, self.trouble = asked + to_wall, ""
        if not self._has_asked_length:
            await self._ask_length()
        return False

    async def _ask_length(self) -> None:
        self._stated_s, self._has_asked_length = await self.source.stated_length_s(), True

    async def read(self, pace_s: float) -> list[Placed]:
        """The periods that are ready. ``pace_s`` is the longest that the link lets a close go unnoticed."""
        keeper, move = self._keeper, self._move
        if not self._has_asked_length or not (self._stated_s or (keeper and keeper.length_s)):
            await self._ask_length()
        steps = (move.sequence - keeper.sequence) % self.source.modulus if keeper else 1
        periods, read_at = await self._read_steadily(steps)
        closed_by = move.seen_at if periods[-1].sequence == move.sequence else read_at
        if keeper:
            keeper.pace_s = pace_s
        placed = self._take(periods, (min(self._unmoved_at, closed_by), closed_by))
        self._last_wait_s, self._barren_moves = self._steady() - self._moved_at, 0 if placed else self._barren_moves + 1
        self._unmoved_at, self._moved_at, self.trouble = read_at, self._steady(), ""
        return placed

    async def _read_steadily(self, most: int) -> tuple[Sequence[Period], float]:
        """With when it began. Rows may be of two periods if one closed meanwhile, so they are then read again."""
        sequence = self._move.sequence
        for further in range(_READS):
            began, periods = self._now(), await self.source.periods(most + further)
            if periods and periods[-1].sequence == sequence:
                return periods, began
            sequence = periods[-1].sequence if periods else sequence
        raise DeviceError(f"closes its periods faster than they can be read; lengthen {self.source.period_object}")

    def _take(self, periods: Sequence[Period], by_box: tuple[float, float]) -> list[Placed]:
        newest, keeper = periods[-1], self._keeper
        kind = "" if self.source.name else " detector {}"
        faulty = ((number, each.fault) for number, each in newest.detectors.items() if each.fault)
        self._detector_faults = [f"{self.name}{kind.format(number)} {fault}" for number, fault in faulty]
        has_clock = self._trusts_its_clock and FIRST_SET_TIME <= (newest.local_end or 0) < LAST_TIME
        local_end = newest.local_end if has_clock else None
        if local_end is None and by_box[1] < PLAUSIBLE_FROM:
            self._keeper = None
            raise DeviceError("gives no time, and the box's own clock is not set; set one of them")
        if keeper is None or keeper.is_local != has_clock:
            self._keeper = Timekeeper.starting_at(newest, local_end, by_box[1])
            return []
        lost, was_s, misfits = keeper.lost, keeper.length_s, keeper.misfits
        bracket = by_box if local_end is None else (local_end, local_end)
        placed = keeper.take(periods, self.source.modulus, bracket, self._stated_s)
        if keeper.length_s < was_s or keeper.misfits > misfits:  # its setting may have been changed
            self._has_asked_length = False
        self._lost_at = self._steady() if keeper.lost > lost else self._lost_at
        return placed

    @property
    def _longest_period_s(self) -> float:
        """As far as is known."""
        if self._keeper and self._keeper.length_s:
            return self._keeper.length_s
        return max(self._stated_s or HOUR_S, self._last_wait_s)

    def faults(self) -> Iterator[str]:
        """Each with its remedy."""
        yield from [f"{self.name} {cause}"] if (cause := self._why_no_readings()) else self._detector_faults

    def _why_no_readings(self) -> str:
        setting, keeper, still_s = self.source.period_object, self._keeper, self._steady() - self._moved_at
        if self.trouble:
            return self.trouble
        if self._stated_s == 0 and not (keeper and keeper.length_s):
            return f"has its periods turned off; set its {setting}, for example to 60"
        if still_s > _STALLED_PERIODS * self._longest_period_s + _SLOWEST_S:
            return f"has stopped closing periods; check its {setting}"
        if keeper and keeper.misfits >= _MISFITS:
            remedy = f"set its {setting} to a length such as 60" + (', or try clock = "box"' if keeper.is_local else "")
            return f"closes periods that are uneven, or do not divide the hour; {remedy}"
        if self._barren_moves > _BARREN_PERIODS:
            remedy = f"check its link, and then set its clock, lengthen its {setting} or list fewer zones"
            return f"has given no reading for over {_BARREN_PERIODS} periods, as they cannot be timed; {remedy}"
        return ""

    def warnings(self) -> Iterator[str]:
        if (keeper := self._keeper) is None:
            return
        if not keeper.length_s:
            if not self._why_no_readings():
                yield f"{self.name} is having its period timed; its readings follow within a few periods"
        elif self._stated_s not in (None, keeper.length_s):
            stated, real = (describe_duration(each or 0) for each in (self._stated_s, keeper.length_s))
            yield f"{self.name} states a period of {stated}, but closes one every {real}, which is what is used"
        if self._steady() - self._lost_at < _NOTED_S:
            yield f"{self.name} has had periods lost, {keeper.lost:,} in all, as it was out of reach or was restarted"


class Rounds:
    """Call ``step`` again and again, waiting ``pause_s`` before each call."""

    def __init__(
        self, agent: Agent, followers: list[Follower], steady_clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._agent, self._followers, self._clock = agent, followers, steady_clock
        self._unread: list[Follower] = []  # those whose number has moved, the longest waiting first
        self._rests_until = dict.fromkeys(followers, -math.inf)  # after trouble
        self._next_look = -math.inf
        self._request_s = self._read_s = 0.0  # how long the last full request of a look took, and the last read

    @property
    def pause_s(self) -> float:
        return 0.0 if self._unread else max(self._next_look - self._clock(), 0.0)

    @property
    def _pace_s(self) -> float:
        """The longest that a close can go unnoticed on this link while all is well: two looks and a reading turn."""
        look_s = self._request_s * math.ceil(len(self._followers) / MOST_OBJECTS)
        return 2 * look_s + max(look_s, _READING_TURN_S) + 2 * self._read_s

    async def step(self) -> tuple[Follower, list[Placed]] | None:
        """A look or a read. After a read, the follower has changed, and is returned with the periods that are ready."""
        if not self._unread or self._clock() >= self._next_look:
            await self._look()
            return None
        follower, began = self._unread.pop(0), self._clock()
        with self._noting_trouble([follower]):
            placed = await follower.read(self._pace_s)
            self._read_s = self._clock() - began
            return follower, placed
        return None

    async def _look(self) -> None:
        began = self._clock()
        due = [each for each in self._followers if each not in self._unread and self._rests_until[each] <= began]
        with self._noting_trouble(due):  # if the device does not answer, that is the trouble of all that are still due
            while due:
                await self._look_at(due[:MOST_OBJECTS])
                del due[:MOST_OBJECTS]
        pause_s = min(each.pause_s for each in self._followers)
        turn_s = max(self._clock() - began, _READING_TURN_S) if self._unread else 0
        self._next_look = self._clock() + max(pause_s, turn_s)

    async def _look_at(self, followers: list[Follower]) -> None:
        began = self._clock()
        found = await self._agent.get([each.source.sequence_oid for each in followers], skips_errors=len(followers) > 1)
        answered = self._clock()
        if len(followers) == min(len(self._followers), MOST_OBJECTS):
            self._request_s = answered - began
        for follower in followers:
            with self._noting_trouble([follower]):
                if await follower.notice(found.get(follower.source.sequence_oid), began, answered):
                    self._unread.append(follower)

    @contextmanager
    def _noting_trouble(self, followers: list[Follower]) -> Iterator[None]:
        """Whatever one source does, the others go on."""
        try:
            yield
        except Exception as error:
            for follower in followers:
                follower.trouble = (
                    str(error) if isinstance(error, DeviceError) else f"met an internal error ({error!r})"
                )
                self._rests_until[follower] = self._clock() + _AFTER_TROUBLE_S
