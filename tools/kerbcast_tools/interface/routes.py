"""The routes of a call: those that it was given, or else those in its folder of bundles."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from kerbcast.bundle import load_bundle
from kerbcast.clock import format_duration
from kerbcast.errors import Flag, KerbcastError, brief
from kerbcast.series import SeriesId
from kerbcast.variables import FLOW, OCCUPANCY, SPEED, TRAVEL_TIME, VARIABLES
from kerbcast_tools.history import History
from kerbcast_tools.ingest.reader import HistoryReader
from kerbcast_tools.ingest.side_files.route_file import RoutePlan, read_routes, routes_of_rows
from kerbcast_tools.interface.frames import small_table
from kerbcast_tools.interface.option_values import Frame, is_frame


def given_routes(given: Path | Frame | None, timezone: str, say: Callable[[str], None]) -> list[RoutePlan]:
    """From the keyword ``routes``. ``say`` is told what was not used."""
    if is_frame(given):
        return routes_of_rows(small_table(given, "routes"), say)
    return read_routes(given, say, timezone) if given else []


def routes_in(folder: Path | None) -> list[RoutePlan]:
    """Those that the bundles in a folder are for."""
    plans = []
    for path in sorted(folder.glob(f"*.{TRAVEL_TIME.name}.kcb")) if folder else ():
        with suppress(KerbcastError):
            if route := (task := load_bundle(path).task).route:
                plans.append(RoutePlan(task.series.station, route.sections, (str(path),) * len(route.sections)))
    return plans


class Routes:
    """The routes whose histories are to be derived from a reader's stations.

    A route that was given must be whole, and is checked at once. One that is only ``kept`` in a folder is left out if
    the history has none of it.
    """

    def __init__(
        self, reader: HistoryReader, given: list[RoutePlan], kept: list[RoutePlan], only: tuple[str, ...]
    ) -> None:
        self._reader, self._found = reader, set(reader.every_series)
        plans = {plan.name: plan for plan in kept if self._is_in_history(plan)} | {plan.name: plan for plan in given}
        self.plans = {SeriesId(name, TRAVEL_TIME.name): plans[name] for name in plans if name in (only or [name])}
        for plan in given if reader.every_series else ():
            if plan.name in (only or [plan.name]):
                self.stations_of(plan)

    def _is_in_history(self, plan: RoutePlan) -> bool:
        has_every_station = all(section.series in self._found for section in plan.sections)
        return has_every_station or SeriesId(plan.name, TRAVEL_TIME.name) in self._found

    def stations_of(self, plan: RoutePlan) -> list[History]:
        """The history of each section. Raises ``KerbcastError``, naming the line of the route's file."""
        histories = list(self._each_station(plan))
        for where, history in zip(plan.places, histories, strict=True):
            if history.interval_s != histories[0].interval_s:
                theirs, firsts = (format_duration(each.interval_s) for each in (history, histories[0]))
                raise KerbcastError(
                    f"{where}: {history.series} has {theirs} intervals, and {histories[0].series} has {firsts}; "
                    "give them one length with ",
                    Flag("interval"),
                )
        return histories

    def counts_and_occupancies(self, stations: list[History]) -> list[History]:
        """Those that the stations of a route have, at the same interval as their speeds."""
        wanted = (SeriesId(each.series.station, variable.name) for each in stations for variable in (FLOW, OCCUPANCY))
        found = self._reader.preview(series for series in wanted if series in self._found)
        return [each for each in found if each.interval_s == stations[0].interval_s]

    def _each_station(self, plan: RoutePlan) -> Iterator[History]:
        for where, section in zip(plan.places, plan.sections, strict=True):
            if section.station == plan.name:
                raise KerbcastError(f"{where}: the route has the name of one of its stations; give it its own")
            choices = (SeriesId(section.station, name) for name in (section.variable, SPEED.name, TRAVEL_TIME.name))
            if (series := next((each for each in choices if each in self._found), None)) is None:
                raise KerbcastError(f"{where}: the history has no speed or travel time for {brief(section.station)}")
            if (history := next(self._reader.preview([series]), None)) is None:
                raise KerbcastError(f"{where}: {series} cannot be read; `kerbcast ingest` says why")
            if not (unit := history.unit or (section.unit if series == section.series else "")):
                first, second, *_ = (Flag("unit", (series.variable, each)) for each in VARIABLES[series.variable].units)
                raise KerbcastError(f"{where}: {series} has no unit, which a route needs; add ", first, " or ", second)
            yield History(series, unit, history.interval_s, history.times, history.values)
