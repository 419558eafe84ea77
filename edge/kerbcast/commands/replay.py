"""Print the messages that a box would publish for recorded readings.

Readings are JSON, one a line, or CSV with the columns time,station,flow or time,station,variable,value. A refused one
is logged with its line number, and the next is served.
"""

import argparse
import sys
from pathlib import Path

from kerbcast.errors import ReadingError

_LOGGED_REFUSALS = 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--bundles", type=Path, metavar="DIR", required=True, help="folder of .kcb files")
    parser.add_argument("readings", metavar="READINGS", help="a file, perhaps gzipped, or - for standard input")


def run(arguments: argparse.Namespace) -> int:
    from kerbcast.box.bundle_folder import load_forecasters
    from kerbcast.box.faults import Refusals, log
    from kerbcast.box.recording import STANDARD_INPUT, recorded_readings
    from kerbcast.box.routing import charge_station, serve
    from kerbcast.forecaster.diagnosis import diagnose
    from kerbcast.forecaster.output.messages import payload_of

    forecasters, problems = load_forecasters(arguments.bundles)
    refusals, live = Refusals(_LOGGED_REFUSALS), arguments.readings == STANDARD_INPUT
    name, readings, printed = "standard input" if live else arguments.readings, 0, 0
    stations = {series.station for series in forecasters}
    for number, samples in recorded_readings(arguments.readings, min(stations) if len(stations) == 1 else None):
        readings += 1
        if isinstance(samples, ReadingError):
            refusals.add(f"{name} line {number}", samples)
            for forecaster in charge_station(forecasters, samples.station):
                forecaster.refuse(samples.cause)
            continue
        for forecaster, _, _ in serve(forecasters, samples, f"{name} line {number}", refusals):
            forecaster.write_day()
            for message in forecaster.writer.collect():
                sys.stdout.buffer.write(payload_of(message) + b"\n")
                printed += 1
        if live:
            sys.stdout.flush()
    refused = ", ".join(f"{count:,} {cause}" for cause, count in refusals.counts.items())
    log.info("%s readings, %s messages%s", f"{readings:,}", f"{printed:,}", f"; refused: {refused}" if refused else "")
    for series, forecaster in forecasters.items():
        if dropped := forecaster.detector.account.dropped:
            log.warning("%s: dropped %s", series, ", ".join(f"{count:,} {cause}" for cause, count in dropped.items()))
        for problem in diagnose(forecaster):
            log.warning("%s: %s", series, problem)
    if readings and not printed and not refused:
        log.warning("no reading closed an interval after the end of its bundle's history")
    return 1 if problems or (refused and not printed) else 0
