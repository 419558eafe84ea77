"""Sharing one device's link between its sources of periods, such as a sensor's zones.

A *look* asks for all their sequence numbers, several to a request, and so finds when each period closed. The periods
are read between looks. A link that is slow for so many zones thus delays the readings, but does not blur their times.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from kerbcast.poller.follower import Follower
from kerbcast.poller.snmp import MOST_OBJECTS, Agent, DeviceError
from kerbcast.poller.timing import Placed

_AFTER_TROUBLE_S = 5.0  # before a source is asked again
_READING_TURN_S = 3.0  # between two looks while periods wait to be read; or as long as a look takes, if that is more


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
