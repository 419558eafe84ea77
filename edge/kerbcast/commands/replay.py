"""Print the messages that a box would publish for recorded readings.

Readings are JSON, one a line. A refused one is logged with its line number, and the next is served.
"""

import argparse
import codecs
import gzip
import io
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from kerbcast.errors import KerbcastError, ReadingError
from kerbcast.forecaster.intake.reading import MAX_PAYLOAD_BYTES, parse_reading

_LOGGED_REFUSALS = 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--bundles", type=Path, metavar="DIR", required=True, help="folder of .kcb files")
    parser.add_argument("readings", metavar="READINGS.jsonl", help="a file, perhaps gzipped, or - for standard input")


def _lines(name: str) -> Iterator[str]:
    """An overlong line is cut short, and so refused, without being held in memory."""
    with ExitStack() as stack:
        stream = sys.stdin.buffer if name == "-" else stack.enter_context(Path(name).open("rb"))
        assert isinstance(stream, io.BufferedReader)
        if stream.peek(2).startswith(b"\x1f\x8b"):
            stream = io.BufferedReader(gzip.GzipFile(fileobj=stream))
        try:
            head = stream.peek(2)[:2]
            encoding = {
                codecs.BOM_UTF16_LE: "utf-16",
                codecs.BOM_UTF16_BE: "utf-16",
                b"{\0": "utf-16-le",
                b"\0{": "utf-16-be",
            }
            text = io.TextIOWrapper(stream, encoding.get(head, "utf-8-sig"), errors="replace")
            while line := text.readline(MAX_PAYLOAD_BYTES + 1):
                yield line.lstrip("\ufeff")
                while len(line) > MAX_PAYLOAD_BYTES and not line.endswith("\n"):
                    line = text.readline(MAX_PAYLOAD_BYTES + 1)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise KerbcastError(f"{name}: is damaged or cut short ({error})") from None


def run(arguments: argparse.Namespace) -> int:
    from kerbcast.box.bundle_folder import load_forecasters
    from kerbcast.box.faults import Refusals, log
    from kerbcast.box.routing import charge_station, serve
    from kerbcast.forecaster.diagnosis import diagnose
    from kerbcast.forecaster.output.messages import payload_of

    forecasters, problems = load_forecasters(arguments.bundles)
    refusals, live = Refusals(_LOGGED_REFUSALS), arguments.readings == "-"
    name, readings, printed = "standard input" if live else arguments.readings, 0, 0
    for number, line in enumerate(_lines(arguments.readings), 1):
        if not line.strip():
            continue
        readings += 1
        try:
            samples = parse_reading(line)
        except ReadingError as error:
            refusals.add(f"{name} line {number}", error)
            for forecaster in charge_station(forecasters, error.station):
                forecaster.refuse(error.cause)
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
