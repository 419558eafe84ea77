"""The MQTT topics. A name is percent-encoded, so it is always one level and never a wildcard."""

from dataclasses import dataclass
from urllib.parse import unquote

from kerbcast.errors import UsageError, brief
from kerbcast.series import SeriesId, encode_name

DEFAULT_PREFIX = "kerbcast/v1"


@dataclass(frozen=True)
class Topics:
    """Builds every topic under one prefix. Passing None for a name gives the filter that matches all."""

    prefix: str = DEFAULT_PREFIX
    plain_dots: bool = False  # a dot in a box's name is left as it is, to match an ACL's pattern for its user name

    def __post_init__(self) -> None:
        if not self.prefix.isprintable() or set("+#$") & set(self.prefix) or "" in self.prefix.split("/"):
            raise UsageError(f"prefix {brief(self.prefix)} must be topic levels with no +, #, $ or outer slash")

    def reading(self, station: str | None) -> str:
        """With None, the filter for every station."""
        return f"{self.prefix}/stations/{'+' if station is None else encode_name(station)}/reading"

    def vehicle(self, station: str | None) -> str:
        return self.reading(station).removesuffix("reading") + "vehicle"

    def station_of(self, topic: str) -> str | None:
        """The station, if this is a topic of readings or of vehicles."""
        level, _, rest = topic.removeprefix(f"{self.prefix}/stations/").partition("/")
        return (
            unquote(level) if rest in ("reading", "vehicle") and topic.startswith(f"{self.prefix}/stations/") else None
        )

    def output(self, series: SeriesId | None, kind: str) -> str:
        return f"{self.prefix}/stations/{series.path if series else '+/+'}/{kind}"

    def status(self, box: str | None) -> str:
        return self._box(box, "status")

    def poller(self, box: str) -> str:
        """Where ``kerbcast poll`` tells the service of its faults."""
        return self._box(box, "poller")

    def update(self, box: str, series: SeriesId | None) -> str:
        return self.updates(box) + (series.path if series else "+/+")

    def updates(self, box: str) -> str:
        """What every topic of an update to this box starts with. The series' path follows."""
        return self._box(box, "update/")

    def order_index(self, box: str) -> str:
        """Lists the series that the box has orders for but may not serve, since it cannot know their topics."""
        return self.updates(box) + "index"

    def piece(self, box: str, series: SeriesId | None, number: int | None) -> str:
        """One piece of an update. It is a level deeper, so that a box that takes only whole updates never sees it."""
        return f"{self.update(box, series)}/{'+' if number is None else number}"

    def answer(self, box: str | None, series: SeriesId | None) -> str:
        return self.answers(box) + (series.path if series else "+/+")

    def answers(self, box: str | None) -> str:
        """As ``updates``, for the box's answers."""
        return self._box(box, "answer/")

    def _box(self, box: str | None, rest: str) -> str:
        level = "+" if box is None else encode_name(box)
        return f"{self.prefix}/boxes/{level.replace('%2E', '.') if self.plain_dots else level}/{rest}"
