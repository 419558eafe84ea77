"""Finding a route's incidents in its pictures, and following each until it ends.

An incident is a new bottleneck: a queue whose head is not where, or not as bad as, an ordinary day has it. An everyday
queue lets a full road's worth of traffic out at its head. An incident lets out less, so where there are counts one
interval is enough to find it. From speeds alone the queue must be deep, and must last.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from kerbcast.bundle.route import Route
from kerbcast.clock import format_time
from kerbcast.route.halts import EMPTY, FREE, QUEUED, REAL, STOPPED, UNKNOWN
from kerbcast.route.picture import CHOKED_SHARE, DEEP_SHARE, Picture
from kerbcast.route.usual import HEADS, WORST, Usual, UsualRoad

_SLOW_SHARE = 0.55  # of the free speed: a queue that chokes the counts must be this slow, and any other must be deep
_CRAWL_SHARE = 0.2  # one whose head is past the last station must be this slow
_SPLIT = 2.0  # the road beyond a deep queue must be this many times as fast, each for its own free speed
_RARE_HEADS = 0.15  # the share of days on which a queue may have had its head there, within an hour of this time
_TIMES_WORSE = 2.0  # than on a bad day, for a queue to be unusual where one is not rare
_FULL_SHARE = 0.85  # of a station's peak count: a queue that lets this much out is only too much traffic
_DEMAND_MARGIN = 1.15  # no more is due beyond a queue than this many times what the count behind it implies
_WITNESSES = 2  # stations beyond the head, whose counts must all have fallen
_CHANCE_SPREADS = 3.0  # and by this many times the square root of the count that was due
_UNUSUAL_TIME = 1.5  # times the route's usual travel time; this serves until its days have been learned
_LASTS_S = 600  # for a deep queue to be believed from speeds alone
_GONE_FOR_S = 900  # before an incident ends, so that stop-and-go traffic does not make a second one of it
_NEAR_KM = 1.5  # a queue with its head this near an incident's place, or a section away, is that incident's


@dataclass
class Incident:
    """One that is going on. Its place is kept by its stations' names, which outlast an update of the route."""

    id: str
    since: int
    behind: str  # the last station before its place
    tail: str  # the first station in its queue, when it last had one
    last_seen: int
    is_blocked: bool = False
    has_queue: bool = True  # in the newest picture


class Bottleneck(NamedTuple):
    """What one queue in one picture is like."""

    sections: range
    is_blocked: bool
    is_sure: bool  # this interval alone shows it to be an incident
    is_likely: bool  # it is one if it lasts
    is_unusual: bool  # enough for an incident that is there already to go on

    @property
    def head(self) -> int:
        return self.sections[-1]


class Scene(NamedTuple):
    """A picture, and all that it is judged against."""

    route: Route
    interval_s: int
    picture: Picture
    usual: UsualRoad
    now: Usual
    usual_s: float  # the travel time that the route's own series expects


def _bottleneck(scene: Scene, sections: range) -> Bottleneck:
    route, picture, head = scene.route, scene.picture, sections[-1]
    if blocked := [section for section in picture.shut_after if section in sections]:
        return Bottleneck(range(sections[0], blocked[-1] + 1), True, True, True, True)
    measured = [section for section in sections if _is_measured(picture, section)]
    if not measured:  # nothing but estimates, which may keep an incident going but never begin one
        return Bottleneck(sections, False, False, False, True)
    slowest = min(measured[-2:], key=lambda section: picture.speeds_kmh[section] / route.free_kmh[section])
    share = picture.speeds_kmh[slowest] / route.free_kmh[slowest]
    beyond = [i for i in range(head + 1, len(route.sections)) if picture.states[i] in (FREE, QUEUED, EMPTY)]
    is_worse, is_rare = _against_usual(scene, slowest, head, share)
    outflow = _outflow(scene, sections[0], [*beyond, head][:_WITNESSES])
    is_choked, is_full = outflow or (False, False)
    is_odd = (is_worse or is_rare) and not is_full
    if beyond:
        is_split = picture.speeds_kmh[beyond[0]] / route.free_kmh[beyond[0]] >= _SPLIT * share
        is_likely = is_odd and is_split and share < DEEP_SHARE
    else:
        is_last_alone = measured == [len(route.sections) - 1]
        is_likely = is_worse and not is_full and share < _CRAWL_SHARE and not is_last_alone
    is_sure = is_odd and is_choked and bool(beyond) and share < _SLOW_SHARE
    return Bottleneck(sections, False, is_sure, is_likely, is_odd or is_choked)


def _is_measured(picture: Picture, section: int) -> bool:
    halt = picture.halts.get(section)
    return section not in picture.estimated and (halt is None or halt.verdict == REAL)


def _against_usual(scene: Scene, slowest: int, head: int, share: float) -> tuple[bool, bool]:
    """Whether a queue is far slower than on a bad day, and whether its head is where queues seldom have theirs."""
    worst = scene.usual.most_near(WORST, scene.now, slice(slowest, slowest + 1))
    if math.isnan(worst):
        is_unusual = (scene.picture.seconds or 0) > _UNUSUAL_TIME * scene.usual_s
        return is_unusual, is_unusual
    heads = scene.usual.most_near(HEADS, scene.now, slice(head, head + 1))
    return -math.log(share) > worst + math.log(_TIMES_WORSE), not heads > _RARE_HEADS


def _outflow(scene: Scene, tail: int, witnesses: list[int]) -> tuple[bool, bool] | None:
    """Whether the counts beyond a queue have fallen, and whether they are at the road's capacity; None with none."""
    picture, peaks = scene.picture, scene.now.peaks
    usual, demand = picture.usual_counts, math.inf
    if tail and (inflow := picture.counts[tail - 1]) is not None and (usual_inflow := usual[tail - 1]):
        # A queue that drains lets out more than comes. Its counts then fall back to what comes, and that is no choke.
        demand = _DEMAND_MARGIN * max(inflow / usual_inflow, 1)
    counted = [
        (count, min(due, demand * (usual[i] or math.inf), peaks[i]), peaks[i])  # a peak of NaN is passed over
        for i in witnesses
        if (count := picture.counts[i]) is not None and (due := picture.due[i])
    ]
    if not counted:
        return None
    have_fallen = all(
        count < min(CHOKED_SHARE * due, due - _CHANCE_SPREADS * math.sqrt(due)) for count, due, _ in counted
    )
    return have_fallen, counted[0][0] >= _FULL_SHARE * counted[0][2]


@dataclass
class Candidate:
    """A queue that will be an incident if it lasts."""

    since: int
    behind: str  # the station at its head
    speed_kmh: float  # there, when it was first seen


@dataclass
class Incidents:
    """Those of one route."""

    current: list[Incident] = field(default_factory=list)
    candidates: list[Candidate] = field(default_factory=list)

    def follow(self, scene: Scene, route_name: str) -> tuple[list[Incident], list[Incident]]:
        """Take the route's next picture in. Returns the incidents that it begins, and those that it ends."""
        time, names = scene.picture.time, [section.station for section in scene.route.sections]
        bottlenecks = [_bottleneck(scene, queue) for queue in scene.picture.queues()]
        if not (bottlenecks or self.current or self.candidates):
            return [], []
        claimed: list[Bottleneck] = []
        for incident in self.current:
            incident.since = min(incident.since, time)  # as the route's clock can go back
            incident.last_seen = min(incident.last_seen, time)
            own = [each for each in bottlenecks if _belongs_to(each, incident, names, scene.route)]
            _update(incident, [each for each in own if each not in claimed], scene, names)
            claimed += own
        ended = [each for each in self.current if time - each.last_seen >= _GONE_FOR_S]
        earlier, self.candidates, begun = self.candidates, [], list[Incident]()
        for bottleneck in reversed([each for each in bottlenecks if each not in claimed]):
            if any(_belongs_to(bottleneck, each, names, scene.route) for each in begun):
                continue
            if (since := self._start_of(bottleneck, earlier, scene, names)) is not None:
                taken = {each.id for each in (*self.current, *begun)}
                head, tail = names[bottleneck.head], names[bottleneck.sections[0]]
                begun.append(
                    Incident(_new_id(route_name, since, taken), since, head, tail, time, bottleneck.is_blocked)
                )
        self.current = [each for each in self.current if each not in ended] + begun
        return begun, ended

    def _start_of(self, bottleneck: Bottleneck, earlier: list[Candidate], scene: Scene, names: list[str]) -> int | None:
        """When a bottleneck began, if it is now known to be an incident. If it may yet be one, it is noted."""
        time, head = scene.picture.time, bottleneck.head
        speed, near = scene.picture.speeds_kmh[head], names[max(head - 1, 0) : head + 2]
        first = next((each for each in earlier if each.behind in near), Candidate(time, names[head], speed))
        if first in earlier and _is_untimed_at(scene.picture, head):
            return first.since
        if not (bottleneck.is_sure or bottleneck.is_likely):
            return None
        # One station that repeats one low speed is stuck, though its own box takes an hour to be sure of that.
        is_alive = len(bottleneck.sections) > 1 or speed != first.speed_kmh
        if bottleneck.is_sure or (time + scene.interval_s - first.since >= _LASTS_S and is_alive):
            return first.since
        self.candidates.append(first)
        return None

    def keep_on(self, names: list[str], earlier_names: list[str]) -> list[Incident]:
        """The route's stations have changed. An incident moves to the nearest station behind that is still on it.

        Returns those that have no such station, and so have ended.
        """
        self.candidates = []
        for incident in self.current:
            behind = earlier_names[: earlier_names.index(incident.behind) + 1]
            incident.behind = next((name for name in reversed(behind) if name in names), "")
            if incident.tail not in names:
                incident.tail = incident.behind
        ended = [incident for incident in self.current if not incident.behind]
        self.current = [incident for incident in self.current if incident.behind]
        return ended


def _is_untimed_at(picture: Picture, head: int) -> bool:
    """Whether a queue's head and the station beyond both give no speed, as at a closure that only radars see."""
    return head in picture.estimated and picture.states[head + 1 : head + 2] == [UNKNOWN] and not any(picture.counts)


def _new_id(route_name: str, since: int, taken: set[str]) -> str:
    """Such as ``north-road-20260302T0805Z``. A second incident in the same minute has ``-2`` after that."""
    stamp = format_time(since)[:16].replace("-", "").replace(":", "")
    ids = (f"{route_name}-{stamp}Z{f'-{number}' if number > 1 else ''}" for number in range(1, len(taken) + 2))
    return next(each for each in ids if each not in taken)


def _belongs_to(bottleneck: Bottleneck, incident: Incident, names: list[str], route: Route) -> bool:
    """Whether a queue touches the road from an incident's tail to its place. Such a queue often comes in pieces."""
    place, edges_km = names.index(incident.behind), route.edges_km
    tail = min(names.index(incident.tail), place)
    first, last = bottleneck.sections[0], bottleneck.head
    is_near_tail = last + 1 >= tail or edges_km[tail] - edges_km[last + 1] <= _NEAR_KM
    return is_near_tail and first <= place + 1


def _update(incident: Incident, own: list[Bottleneck], scene: Scene, names: list[str]) -> None:
    """``own`` are the queues at its place, in order of travel."""
    picture, place, was_blocked = scene.picture, names.index(incident.behind), incident.is_blocked
    incident.has_queue, incident.is_blocked = bool(own), any(each.is_blocked for each in own)
    if own:
        incident.tail = names[min(own[0].sections[0], place)]
    if any(each.is_unusual for each in own) or picture.seconds is None:  # a road that is not seen is not clear
        incident.last_seen = picture.time
    for bottleneck in own:
        is_sharper = bottleneck.is_blocked or (bottleneck.is_sure and picture.time - incident.since < _LASTS_S)
        # A queue moves off from its head, which takes the head back up the road, but not the incident.
        if is_sharper and (bottleneck.head > place or not (was_blocked or picture.states[place] == STOPPED)):
            incident.behind = names[bottleneck.head]


def describe(incident: Incident, route: Route, delay_s: float) -> dict[str, Any]:
    """As a message gives it. ``between`` has one station if the place is past the route's last."""
    names = [section.station for section in route.sections]
    place = names.index(incident.behind)
    at_km = route.edges_km[place + 1]
    return {
        "id": incident.id,
        "since": format_time(incident.since),
        "at_km": round(at_km, 2),
        "between": names[place : place + 2],
        "blocked": incident.is_blocked,
        "tail_km": round(min(route.edges_km[names.index(incident.tail)], at_km) if incident.has_queue else at_km, 2),
        "delay_s": max(round(delay_s), 0),
    }
