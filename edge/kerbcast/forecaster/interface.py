"""The public Python interface to one series' forecaster.

A forecaster is saved as one file, with its bundle, its snapshot and its reading log. See docs/formats.md. A pickled one
names this module, so it must not move.
"""

import math
import os
from collections.abc import Callable, Iterable
from numbers import Integral
from pathlib import Path
from typing import Self

import numpy as np

from kerbcast.arrays import Doubles2
from kerbcast.bundle import Bundle, archive, bundle_bytes, load_bundle, read_bundle
from kerbcast.bundle.archive import Part, Parts
from kerbcast.clock import format_time
from kerbcast.errors import BundleError, KerbcastError, NoFolderError, ReadingError, UsageError, WriteError, brief
from kerbcast.files import write_atomically
from kerbcast.forecaster import series_forecaster
from kerbcast.forecaster.detector.reading_log import ROW, UNIT_CODES, ReadingLog
from kerbcast.forecaster.intake.reading import Sample
from kerbcast.forecaster.output.explanation import Explanation, explain
from kerbcast.forecaster.output.messages import Message
from kerbcast.forecaster.python_values import Duration, Time, Value, duration_s, number_of, seconds_in, stamp_of
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.variables import TRAVEL_TIME

FORMAT, VERSION = "kerbcast forecaster", 1
MAX_BYTES = archive.MAX_UNPACKED_BYTES  # a year's log of one-minute readings is 11 MB


def pack(bundle: bytes, forecaster: SeriesForecaster, is_compressed: bool) -> bytes:
    """``forecaster`` runs the bundle that has this content."""
    contents = {"bundle": bundle, "snapshot": forecaster.snapshot(), "log": forecaster.log.rows().tobytes()}
    arrays = {name: np.frombuffer(content, np.uint8) for name, content in contents.items()}
    return archive.pack(FORMAT, VERSION, Parts(forecaster=Part({}, arrays)), is_compressed)


def unpack(content: bytes, name: str) -> tuple[Bundle, SeriesForecaster]:
    """Raises ``BundleError``, which begins with ``name``, if the content is damaged or too new."""
    try:
        part = archive.unpack(FORMAT, VERSION, content, MAX_BYTES)[0]["forecaster"]
        bundle_bytes, snapshot_bytes, log_bytes = (
            part.array(key, np.uint8, (range(MAX_BYTES),)).tobytes() for key in ("bundle", "snapshot", "log")
        )
        bundle = read_bundle(bundle_bytes, "its bundle")
        saved = series_forecaster.Snapshot.of(
            archive.unpack(series_forecaster.FORMAT, series_forecaster.VERSION, snapshot_bytes)[0]
        )
        forecaster = SeriesForecaster(bundle)
        forecaster.restore(saved, _log_of(log_bytes))
    except BundleError as error:
        raise BundleError(f"{name}: {error}") from None
    except ValueError as error:
        raise BundleError(f"{name}: is malformed ({error})") from None
    return bundle, forecaster


def _log_of(content: bytes) -> ReadingLog:
    rows, log = np.frombuffer(content, ROW), ReadingLog()
    if (rows["unit"] >= len(UNIT_CODES)).any() or not rows["span_s"].all():
        raise ValueError("a reading of its log has no length, or an unknown unit")
    log.add_many(rows.tolist())
    return log


class Forecaster:
    """Feed one series its readings, and take the messages that a box would publish.

    It starts from a bundle, or from the path of one. It can be saved, copied and pickled. Several forecasters can work
    in threads at once, if each keeps to one thread at a time.

    >>> import kerbcast
    >>> forecaster = kerbcast.Forecaster(kerbcast.load_bundle("bundles/S1.flow.kcb"))
    >>> message = forecaster.feed("2026-02-09T08:00:00Z", 812)[0]
    >>> message["kind"], message["origin"], message["observed"]
    ('forecast', '2026-02-09T08:00:00Z', 812)
    >>> [forecast["time"][11:16] for forecast in message["forecasts"]]
    ['08:15', '08:30', '08:45', '09:00']
    >>> forecaster.feed("2026-02-09T08:00:00Z", 812)  # a repeat changes nothing
    []
    """

    def __init__(self, bundle: Bundle | str | os.PathLike[str]) -> None:
        if isinstance(bundle, str | os.PathLike):
            bundle = load_bundle(bundle)
        if not isinstance(bundle, Bundle):
            raise UsageError(f"a Forecaster takes one bundle, or its path, and not a {type(bundle).__name__}")
        self._run(bundle, SeriesForecaster(bundle))

    def _run(self, bundle: Bundle, series: SeriesForecaster) -> None:
        self._bundle, self._series = bundle.content, series  # unpacked, it would take half as much memory again
        series.detector.timeline.trusts_stamps = True

    def __repr__(self) -> str:
        newest = f"read until {format_time(self._series.time)}" if self._series.time else "with no reading yet"
        return f"<Forecaster of {self._series.series}, {newest}>"

    def feed(self, time: Time, value: Value) -> list[Message]:
        """Take the reading of the interval that starts at ``time``, and return the messages that follow from it.

        ``time`` is a ``datetime``, a numpy time, RFC 3339 text or Unix seconds. One with no zone, as numpy's are, is on
        the station's own clock. ``value`` is in the bundle's unit, or may be a ``timedelta`` for a travel time. None,
        NaN and ``pandas.NA`` say that the detector gave no value.

        A repeated or late reading gives no messages. A late one fills its gap, and later forecasts learn from it. A bad
        time or value raises ``ReadingError``, and changes nothing.
        """
        series, (start, is_local) = self._series, stamp_of(time)
        if (seconds := seconds_in(value)) is None:
            sample = Sample(start, number_of(value), local=is_local)
        elif series.task.variable == TRAVEL_TIME:
            sample = Sample(start, None if math.isnan(seconds) else seconds, local=is_local, unit="s")
        else:
            raise ReadingError(f"a {series.series.variable} cannot be a duration, as {brief(value)} is", "value")
        return series.feed(sample)

    def outlook(self, seconds: Duration, quantiles: Iterable[float] | float = ()) -> list[Message]:
        """A row for each interval in so long after the last reading, up to 14 days. It changes no message.

        ``seconds`` may also be a ``timedelta``, or text such as ``7d``. Each row has ``time``, ``value``, ``lower`` and
        ``upper`` at the bundle's level, ``usual``, and ``quantiles`` in the order asked for. If the series has a limit
        to warn of, ``chance`` is that of the row's reading being past it. A row has ``known``, which is then
        False, if nothing has been read at that time of that sort of day. There are no rows before the first reading.
        A request out of range raises ``KerbcastError``.
        """
        levels = list(quantiles) if isinstance(quantiles, Iterable) else [quantiles]
        outlook = self._up_to_date().outlook(duration_s(seconds), levels)
        columns = {"time": list(map(format_time, outlook.times.tolist()))}
        columns |= {name: column.tolist() for name, column in outlook.figures().items()}
        columns["quantiles"] = outlook.quantiles.tolist()
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        return [
            row if is_known else row | {"known": False} for row, is_known in zip(rows, outlook.is_known, strict=True)
        ]

    def paths(self, seconds: Duration, count: int = 200) -> Doubles2:
        """Whole plausible futures: ``count`` rows, with a column for each row of ``outlook(seconds)``.

        In each column they have the outlook's quantiles, and along each row they err together as this series' past
        outlooks did. So the band of a total is found by adding up each row. The same state gives the same paths, and
        no message changes. A request out of range raises ``KerbcastError``.
        """
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
            raise UsageError(f"count must be a whole number above 0, not {brief(count)}")
        series, ahead_s = self._up_to_date(), duration_s(seconds)
        if not series.model.value_time:
            return np.zeros((count, len(series.outlook(ahead_s).times)))
        return series.distribution(ahead_s).paths(int(count))

    def explain(self) -> Explanation:
        """Why the forecast from the newest reading is what it is, as a dictionary. It changes no message.

        ``neighbours`` are the past moments that were most like this one, nearest first, each with its ``distance`` and
        the readings that ``followed``. ``members`` has each method's own forecast, and ``blend`` their mean. The trees'
        ``correction`` and any ``adjustments`` are added to that, which gives the values in ``forecasts``. Each of those
        lists has a number for each horizon. Raises ``KerbcastError`` before the first reading.
        """
        model = self._up_to_date().model
        if not model.value_time:
            raise KerbcastError(f"{self._series.series} has no reading yet, so there is no forecast to explain")
        return explain(model)

    def _up_to_date(self) -> SeriesForecaster:
        """Late readings are learned together, when the next new one comes. Until then a copy learns them."""
        if not self._series.detector.timeline.held:
            return self._series
        series = self.copy()._series
        series.detector.timeline.take_held_as_late()
        return series

    def prepare(self) -> None:
        """Do now the learning that the next ``feed`` would otherwise do first. It changes no message."""
        self._series.prepare()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file with the bundle and all that has been learned since. Nothing in it is pickled."""
        try:
            write_atomically(Path(path), pack(self._bundle, self._series, is_compressed=True))
        except FileNotFoundError:
            raise NoFolderError(f"{Path(path).parent}: no such folder for {Path(path).name}") from None
        except OSError as error:
            raise WriteError(f"{path}: {error.strerror}") from None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file that ``save`` wrote. Raises ``BundleError``, naming the file, if it is damaged or too new."""
        return cls._unpacked(bundle_bytes(Path(path), MAX_BYTES), str(path))

    @classmethod
    def _unpacked(cls, content: bytes, name: str = "a copied forecaster") -> Self:
        forecaster = cls.__new__(cls)
        forecaster._run(*unpack(content, name))
        return forecaster

    def copy(self) -> Self:
        """A forecaster that goes on from here by itself, for example to try what a jam would do to the forecast."""
        return self._unpacked(pack(self._bundle, self._series, is_compressed=False))

    def __reduce__(self) -> tuple[Callable[[bytes], Self], tuple[bytes]]:
        """For ``pickle`` and ``copy``."""
        return self._unpacked, (pack(self._bundle, self._series, is_compressed=False),)
