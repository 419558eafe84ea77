"""The bundle file: one series' history and models. See docs/formats.md."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kerbcast.bundle import archive
from kerbcast.bundle.archive import Parts
from kerbcast.bundle.day_names import DayNames
from kerbcast.bundle.route import Route
from kerbcast.clock import INTERVALS_S, MAX_HORIZON_S, MAX_HORIZONS, Calendar, load_zone
from kerbcast.errors import BundleError, UsageError
from kerbcast.files import write_atomically
from kerbcast.series import MAX_NAME_BYTES, SeriesId, encode_name
from kerbcast.variables import TRAVEL_TIME, VARIABLES, Variable

FORMAT = "kerbcast bundle"
VERSION = 4
_SETTINGS_OF_2 = {"doubt", "whole_count", "filter", "span"}  # a reader of version 1 would pass over these


@dataclass(frozen=True)
class Task:
    """What is forecast, and on which calendar."""

    series: SeriesId
    unit: str
    calendar: Calendar
    horizons_s: tuple[int, ...]
    level: float
    names: DayNames | None = None
    route: Route | None = None  # if the series is the travel time along one

    @classmethod
    def read(cls, parts: Parts) -> "Task":
        part = parts["task"]
        series = SeriesId(part.text("station"), part.text("variable", VARIABLES))
        if not 0 < len(encode_name(series.station)) <= MAX_NAME_BYTES:
            raise part.fault("station", "is empty or too long")
        interval_s = part.integer("interval_s", 60, 3600)
        horizons = part.array("horizons_s", np.int64, (range(1, MAX_HORIZONS + 1),), interval_s, MAX_HORIZON_S)
        if interval_s not in INTERVALS_S or (horizons % interval_s).any() or (np.diff(horizons) <= 0).any():
            raise part.fault("interval_s", "must divide an hour and each of the rising horizons")
        try:
            load_zone(part.text("timezone"))
        except UsageError as error:
            raise part.fault("timezone", str(error)) from None
        holidays = frozenset(part.array("holidays", np.int64, (range(5000),)).tolist())
        calendar = Calendar(part.text("timezone"), interval_s, part.integer("phase_s", 0, interval_s - 1), holidays)
        if "week" in parts:
            weekend = parts["week"].array("weekend", np.int64, (range(1, 7),), 0, 6)
            worked = frozenset(parts["week"].array("worked", np.int64, (range(5000),)).tolist())
            calendar = replace(calendar, weekend=tuple(sorted(weekend.tolist())), worked=worked)
        level, names = part.number("level", 0.5, 0.999), DayNames(parts["names"]) if "names" in parts else None
        route = Route.read(parts["route"]) if "route" in parts else None
        if route and (series.variable, part.text("unit")) != (TRAVEL_TIME.name, "s"):
            raise part.fault("variable", "of a route must be a travel time in seconds")
        return cls(series, part.text("unit"), calendar, tuple(horizons.tolist()), level, names, route)

    @property
    def variable(self) -> Variable:
        return VARIABLES[self.series.variable]

    @property
    def steps(self) -> list[int]:
        return [horizon // self.calendar.interval_s for horizon in self.horizons_s]


@dataclass(frozen=True, repr=False)
class Bundle:
    """One series' history and models. Its checksums hold, and a ``Forecaster`` checks the rest as it starts."""

    id: str
    name: str  # where it came from, for messages
    content: bytes  # of its file
    task: Task
    parts: Parts

    def __repr__(self) -> str:
        return f"<Bundle {self.id} of {self.task.series}, {self.size / 1000:.0f} kB>"

    @property
    def size(self) -> int:
        """Of its file, in bytes."""
        return len(self.content)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as a ``.kcb`` file, for a box or for ``load_bundle``."""
        write_atomically(Path(path), self.content)


def read_bundle(content: bytes, name: str) -> Bundle:
    try:
        parts, digest = archive.unpack(FORMAT, VERSION, content)
        return Bundle(digest[:8], name, content, Task.read(parts), parts)
    except BundleError as error:
        raise BundleError(f"{name}: {error}") from None


def bundle_bytes(path: Path, most_bytes: int = archive.MAX_FILE_BYTES) -> bytes:
    """The content of a file, or enough of it to show that it is too large."""
    try:
        with path.open("rb") as file:
            return file.read(most_bytes + 1)
    except IsADirectoryError:
        raise BundleError(f"{path}: is a folder; name one file in it") from None
    except OSError as error:
        raise BundleError(f"{path}: {error.strerror}") from None


def load_bundle(path: str | os.PathLike[str]) -> Bundle:
    """Read a ``.kcb`` file. Raises ``BundleError``, naming the file, if it is damaged or too new."""
    return read_bundle(bundle_bytes(Path(path)), str(path))


def version_of(parts: Parts) -> int:
    """The oldest format that can hold these parts, so that as many boxes as possible can run them."""
    if "route" in parts:  # an older reader would wait for readings that never come
        return 4
    if "week" in parts:  # an older reader would take a Sunday for a day off
        return 4
    if "names" in parts and parts["names"].settings["own"]:  # an older reader would pass over the user's calendar
        return 3
    return 2 if any(part.settings.keys() & _SETTINGS_OF_2 for part in parts.values()) else 1


def write_bundle(parts: Parts) -> bytes:
    return archive.pack(FORMAT, version_of(parts), parts)
