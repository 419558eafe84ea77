"""Print the messages that a box would publish for recorded readings.

Example: kerbcast replay --bundles bundles monday.csv
Example: kerbcast replay --config box.toml messages.jsonl

Readings are JSON, one a line, or CSV with the columns time,station,flow or time,station,variable,value. A refused one
is logged with its line number, and the next is served. With --config they are messages, as saved by
`mosquitto_sub -F %j`, and go through that file's inputs.
"""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from kerbcast.errors import ReadingError, UsageError
from kerbcast.series import SeriesId

if TYPE_CHECKING:
    from kerbcast.box.faults import Refusals
    from kerbcast.forecaster.series_forecaster import SeriesForecaster

_LOGGED_REFUSALS = 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--bundles", type=Path, metavar="DIR", help="folder of .kcb files")
    parser.add_argument("--config", type=Path, metavar="FILE", help="a box's TOML file, to map saved messages by")
    parser.add_argument("readings", metavar="READINGS", help="a file, perhaps gzipped, or - for standard input")
    parser.add_argument("--encoding", help="of a file that is not UTF-8, UTF-16 or UTF-32, such as cp1252")


class _Replay:
    """Prints each series' messages, and gives a station's forecasts to the routes that it is on."""

    def __init__(self, forecasters: dict[SeriesId, "SeriesForecaster"], refusals: "Refusals") -> None:
        from kerbcast.box.routing import routes_by_station

        self._forecasters, self._refusals, self.routes = forecasters, refusals, routes_by_station(forecasters)
        self.printed = 0

    def publish(self, forecaster: "SeriesForecaster") -> None:
        from kerbcast.forecaster.output.messages import payload_of
        from kerbcast.route.report import report_of

        if not (messages := forecaster.messages()):
            return
        sys.stdout.buffer.writelines(payload_of(message) + b"\n" for message in messages)
        self.printed += len(messages)
        for name in self.routes.get(forecaster.series, ()):
            route = self._forecasters[name]
            for message in (each for each in messages if each["kind"] == "forecast"):
                try:
                    route.hear(report_of(message))
                except ReadingError as error:
                    self._refusals.add(str(name), error)
            self.publish(route)

    def finish(self) -> None:
        """No more reports will come, so the routes stop waiting."""
        for route in self._forecasters.values():
            for time in list(route.corridor.open_times) if route.corridor else ():
                route.end_grace(time)
                self.publish(route)


def run(arguments: argparse.Namespace) -> int:
    from kerbcast.box.bundle_folder import load_forecasters
    from kerbcast.box.config.settings import read_mapping
    from kerbcast.box.faults import Refusals, log
    from kerbcast.box.recording import STANDARD_INPUT, in_order_of_time, recorded_readings, saved_messages
    from kerbcast.box.routing import charge_station, serve
    from kerbcast.forecaster.diagnosis import diagnose

    mapping = read_mapping(arguments.config) if arguments.config else None
    if not (folder := arguments.bundles or (mapping and mapping.bundles)):
        raise UsageError("give --bundles, or a --config that names them")
    forecasters, problems = load_forecasters(folder)
    refusals, live = Refusals(_LOGGED_REFUSALS), arguments.readings == STANDARD_INPUT
    replay, stations = _Replay(forecasters, refusals), {series.station for series in forecasters}
    name, readings = "standard input" if live else arguments.readings, 0
    for missing in sorted(replay.routes.keys() - forecasters.keys()):
        log.warning("%s is on the route %s, but has no bundle here", missing, replay.routes[missing][0])
    if mapping:
        recorded = saved_messages(arguments.readings, arguments.encoding, mapping.inputs, mapping.topics)
        for forecaster in forecasters.values():
            mapping.preferences.apply_to(forecaster)
    else:
        read = in_order_of_time if replay.routes else recorded_readings
        recorded = read(arguments.readings, arguments.encoding, min(stations) if len(stations) == 1 else None)
    unmapped = 0
    for number, samples in recorded:
        unmapped += not samples
        readings += 1
        if isinstance(samples, ReadingError):
            refusals.add(f"{name} line {number}", samples)
            for forecaster in charge_station(forecasters, samples.station):
                forecaster.refuse(samples.cause)
            continue
        for taken in serve(forecasters, samples, f"{name} line {number}", refusals):
            replay.publish(taken.forecaster)
        if live:
            sys.stdout.flush()
    replay.finish()
    printed = replay.printed
    refused = ", ".join(f"{count:,} {cause}" for cause, count in refusals.counts.items())
    log.info("%s readings, %s messages%s", f"{readings:,}", f"{printed:,}", f"; refused: {refused}" if refused else "")
    for series, forecaster in forecasters.items():
        if dropped := forecaster.detector.account.dropped:
            log.warning("%s: dropped %s", series, ", ".join(f"{count:,} {cause}" for cause, count in dropped.items()))
        for problem in diagnose(forecaster):
            log.warning("%s: %s", series, problem)
    if unmapped:
        log.warning("%s messages gave no reading: no [[input]] has their topic, or lets them pass", f"{unmapped:,}")
    if readings > unmapped and not printed and not refused:
        log.warning("no reading closed an interval after the end of its bundle's history")
    return 1 if problems or ((refused or unmapped) and not printed) else 0
