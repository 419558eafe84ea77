"""A route's newest pictures, and what it learns from each day. A box and the office feed it in the same way."""

from collections.abc import Mapping
from dataclasses import InitVar, dataclass, field

from kerbcast.bundle.route import Route
from kerbcast.clock import Calendar
from kerbcast.route.agreement import Agreement
from kerbcast.route.corridor import Row
from kerbcast.route.picture import Picture, Setting, draw
from kerbcast.route.usual import Usual, UsualRoad

KEPT_PICTURES = 4
"""The newest, and those that show how its queues have been changing."""


@dataclass
class RoadView:
    """Call ``draw`` for each row that closes, and ``move_on`` for each interval that the route then goes on to."""

    route: InitVar[Route]
    calendar: InitVar[Calendar]
    usual_road: InitVar[UsualRoad]
    pictures: list[Picture] = field(default_factory=list)  # oldest first
    agreement: Agreement = field(default_factory=Agreement)
    date: int = 0  # the local date that is under way, as an ordinal

    def __post_init__(self, route: Route, calendar: Calendar, usual_road: UsualRoad) -> None:
        self._route, self._calendar, self.usual = route, calendar, usual_road
        self._last_usual: tuple[int, Usual] | None = None
        self.checks_stations = True
        """Off while a history is learned, as what a station reads in its history is the measure for it."""

    def usual_at(self, time: int) -> Usual:
        """What is usual in the interval at a time."""
        if self._last_usual is None or self._last_usual[0] != time:
            self._last_usual = time, self.usual.at(time)
        return self._last_usual[1]

    def picture_at(self, time: int) -> Picture | None:
        """None unless it is one of the newest."""
        return next((picture for picture in reversed(self.pictures) if picture.time == time), None)

    def draw(self, time: int, rows: Mapping[int, Row], before: Picture | None = None) -> Picture:
        """The picture of a row, which may be a late one. ``before`` is for a row that is older than all kept pictures.

        Any newer pictures are drawn again, since each rests on the one before.
        """
        setting = Setting(self._route, self._calendar.interval_s, self.usual, self.agreement.speed_ratios(self._route))
        older = [picture for picture in self.pictures if picture.time < time]
        if not older and len(self.pictures) >= KEPT_PICTURES:
            return draw(setting, time, self.usual_at(time), rows[time], before)
        newer = [picture.time for picture in self.pictures if picture.time > time and picture.time in rows]
        for each in (time, *newer):
            older.append(draw(setting, each, self.usual_at(each), rows[each], older[-1] if older else None))
        self.pictures = older[-KEPT_PICTURES:]
        return older[-1 - len(newer)]

    def move_on(self, time: int, rows: Mapping[int, Row]) -> Picture | None:
        """The picture of the route's newest interval; None if no station has reported that. The time may go back."""
        self.pictures = [picture for picture in self.pictures if picture.time <= time]
        picture = self.picture_at(time) or (self.draw(time, rows) if time in rows else None)
        if (date := self._calendar.date(time)) != self.date:
            if 0 < self.date < date:
                self._learn(self.date, rows)
            self.date = date
        return picture

    def _learn(self, date: int, rows: Mapping[int, Row]) -> None:
        """From a day that has ended, if most of it was reported."""
        calendar = self._calendar
        times = range(calendar.midnight(date), calendar.midnight(date + 1), calendar.interval_s)
        reported = [(time, rows[time]) for time in times if time in rows]
        if 2 * len(reported) > len(times):
            day = self.usual.day_of(date, reported)
            is_odd = self.agreement.check(day, self.usual, self._route)
            if not self.checks_stations:
                self.agreement.suspects, is_odd = [], (is_odd[0] & False, is_odd[1] & False)
            self.usual.learn(day, *is_odd)
            self._last_usual = None
