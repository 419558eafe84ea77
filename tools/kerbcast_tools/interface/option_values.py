"""The values that options take: their types, and a function that checks each kind.

A value may be what Python would naturally hold, or the text that its flag takes. Each function is given None if the
option was left out. Its ``UsageError`` is the rest of a sentence that begins with the option's name.
"""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from kerbcast.bundle.limit import LARGEST_LIMIT, OFF, Limit
from kerbcast.clock import MAX_HORIZON_S, MAX_HORIZONS, format_duration, load_zone, parse_interval
from kerbcast.errors import UsageError, brief
from kerbcast.forecaster.python_values import duration_s
from kerbcast.variables import FLOW, SPEED, VARIABLES
from kerbcast_tools.ingest.wording import clean, name_of_id

if TYPE_CHECKING:
    from kerbcast_tools.ingest.layout import Layout

_MOST_COUNTED = 99_999
_QUANTILE_DIGITS = 12  # so that 0.1 + 0.2 names the column q0.3


class AnyFrame(Protocol):
    """A pandas ``DataFrame`` or ``Series``, or a polars ``DataFrame`` or ``LazyFrame``."""

    def head(self) -> Any:
        """All four have this, and a path does not."""


Frame: TypeAlias = Any
"""A pandas frame if the history was one, and otherwise a polars frame."""
FilePath: TypeAlias = str | os.PathLike[str]
HistoryArgument: TypeAlias = FilePath | AnyFrame | Iterable[FilePath | AnyFrame]
Length: TypeAlias = str | timedelta | np.timedelta64
Names: TypeAlias = str | int | Iterable[str | int]
ByVariable: TypeAlias = Mapping[str, str | float] | str | Iterable[str]


def is_frame(value: object) -> bool:
    """Whether it is from pandas or polars, neither of which is imported to find out."""
    return hasattr(value, "head") and any(
        kind.__module__.startswith(("pandas", "polars")) for kind in type(value).mro()
    )


def _items(value: Any) -> list[Any]:
    """Of an option that takes one value or several."""
    if value is None or value is False:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping) else [value]


def one(value: Any) -> Any:
    if len(items := _items(value)) > 1:
        raise UsageError(f"takes one value, not {len(items)}")
    return items[0] if items else None


def text(value: Any) -> str | None:
    return None if (item := one(value)) is None else str(item)


def texts(value: Any) -> tuple[str, ...]:
    return tuple(map(str, _items(value)))


def switch(value: Any) -> bool | None:
    if isinstance(value, str):
        raise UsageError(f"takes True or False, not {brief(value)}")
    return None if value is None else bool(value)


def path(value: Any) -> Path | None:
    item = value if is_frame(value) else one(value)
    if item is not None and not isinstance(item, str | os.PathLike):
        raise UsageError(f"takes a path, not a {type(item).__name__}")
    return None if item is None else Path(item)


def path_or_frame(value: Any) -> Path | Frame | None:
    return value if is_frame(value) else path(value)


def path_or_stream(value: Any) -> Path | IO[bytes] | None:
    return value if hasattr(value, "write") else path(value)


def number(value: Any, low: float, high: float) -> float | None:
    """A share may be written as 5%."""
    if (given := text(value)) is None:
        return None
    with suppress(ValueError):
        found = float(given[:-1]) / 100 if given.endswith("%") and high <= 1 else float(given)
        if low <= found <= high:
            return found
    raise UsageError(f"must be from {low:g} to {high:g}, not {brief(value)}")


def distance_km(value: Any) -> float | None:
    """A bare number is refused, as it could be in any unit."""
    if (given := text(value)) is None:
        return None
    if not (found := re.fullmatch(r"(\d*\.?\d+) ?(km|m|mi|miles?|ft)", given.lower())) or not float(found[1]):
        raise UsageError(f"must be a distance such as 800m, 1.2km or 0.75mi, not {brief(value)}")
    return float(found[1]) * {"km": 1, "m": 0.001, "ft": 0.0003048}.get(found[2], SPEED.units["mph"])


def count(value: Any) -> int | None:
    """A whole number above 0."""
    if (found := number(value, 1, _MOST_COUNTED)) is not None and not found.is_integer():
        raise UsageError(f"must be a whole number, not {found:g}")
    return None if found is None else int(found)


def _listed(value: Any) -> list[Any]:
    """Given as a list, or as text with commas between its items."""
    items = (each for item in _items(value) for each in (item.split(",") if isinstance(item, str) else [item]))
    return [each for each in items if str(each).strip()]


def quantiles(value: Any) -> tuple[float, ...]:
    try:
        return tuple(dict.fromkeys(round(float(str(each)), _QUANTILE_DIGITS) for each in _listed(value)))
    except ValueError:
        raise UsageError(f"takes numbers such as 0.1,0.9, not {brief(value)}") from None


def length_s(value: Any) -> int | None:
    if (item := one(value)) is None:
        return None
    if isinstance(item, int | float) and not isinstance(item, bool):  # of what? A wrong guess would be silent.
        raise UsageError(f"{item} has no unit; give a timedelta, or text such as 15m or 7d")
    if not ((seconds := duration_s(item)) >= 1 and seconds % 1 == 0):
        raise UsageError(f"must be a whole number of seconds above 0, not {seconds:g}")
    return int(seconds)


def interval_s(value: Any) -> int | None:
    return parse_interval(format_duration(seconds)) if (seconds := length_s(value)) else None


def horizons_s(value: Any) -> tuple[int, ...]:
    """Empty for the default ones."""
    lengths = {seconds for each in _listed(value) if str(each) != "default" and (seconds := length_s(each))}
    if len(lengths) > MAX_HORIZONS or max(lengths, default=0) > MAX_HORIZON_S:
        raise UsageError(
            f"takes up to {MAX_HORIZONS}, of at most {format_duration(MAX_HORIZON_S)}; "
            "the day message and `kerbcast forecast` look further"
        )
    return tuple(sorted(lengths))


def zone(value: Any) -> str | None:
    if name := text(value):
        load_zone(name)  # which refuses an unknown one
    return name


def holiday_place(value: Any) -> str:
    """Such as ``GB-ENG``; empty for none."""
    if (place := (text(value) or "none").strip().upper()) == "NONE":
        return ""
    from kerbcast_tools.train.holiday_dates import country_and_region

    country_and_region(place)  # which refuses an unknown one
    return place


def calendar(value: Any) -> Path | Frame | None:
    return value if is_frame(value) else None if (text(value) or "none").lower() == "none" else path(value)


def layout(value: Any) -> "Layout | None":
    from kerbcast_tools.ingest.layout_file import read_layout

    return read_layout(file) if (file := path(value)) else None


def decimal_mark(value: Any) -> str | None:
    return {"point": ".", "comma": ","}.get(text(value) or "")


def stations(value: Any) -> tuple[str, ...]:
    items = _items(value)
    if value is not None and not items:
        raise UsageError("is empty; leave it out to read every station")
    return tuple(dict.fromkeys(clean(name_of_id(each)) for each in items))


def variables(value: Any) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(name.lower() for name in texts(value)))
    if unknown := [name for name in names if name not in VARIABLES]:
        raise UsageError(f"must be one of {', '.join(VARIABLES)}, not {brief(unknown[0])}")
    return names


def _pairs(value: Any, split: Callable[[str, str], tuple[str, str, str]]) -> list[tuple[str, str]]:
    """Given as a dictionary, or as texts such as ``speed=mph``."""
    pairs: list[tuple[str, str]] = []
    for item in _items(value):
        if isinstance(item, Mapping):
            pairs += [(str(key), str(each)) for key, each in item.items()]
        else:
            pairs.append(split(str(item), "=")[::2])
    return pairs


def _by_variable(value: Any, example: str) -> list[tuple[str, str]]:
    pairs = [(key.strip().lower(), each) for key, each in _pairs(value, str.partition)]
    if not all(variable in VARIABLES and each for variable, each in pairs):
        raise UsageError(f"takes a variable and its value, as in {example}; the variables are {', '.join(VARIABLES)}")
    return pairs


def columns(value: Any) -> dict[str, str]:
    """By variable."""
    return dict(_by_variable(value, "flow=Volume"))


def weather_columns(value: Any) -> dict[str, str]:
    """Headers, by what each holds."""
    pairs = [(what.strip().lower(), header) for what, header in _pairs(value, str.partition)]
    if not all(what and header for what, header in pairs):
        raise UsageError("takes what a column is and its header, as in rain=RSK")
    if len(dict(pairs)) < len(pairs):
        raise UsageError("gives one name to two columns; give each its own, as in temperature=TX and frost=TN")
    return dict(pairs)


def units(value: Any) -> dict[str, str]:
    """By variable."""
    found = dict(_by_variable(value, "speed=mph"))
    for variable, unit in found.items():
        known = [*FLOW.units, "veh/h"] if variable == FLOW.name else [*VARIABLES[variable].units]
        if unit not in known:
            raise UsageError(f"for {variable} must be one of {', '.join(known)}, not {brief(unit)}")
    return found


def marks_of_missing(value: Any) -> tuple[tuple[str, str], ...]:
    """Each is a header, and what it says where a row is no observation."""
    pairs = tuple((header, mark.strip()) for header, mark in _pairs(value, str.rpartition))
    if bare := [mark for header, mark in pairs if not header]:
        raise UsageError(f"takes HEADER=TEXT, such as coverage=0, not {brief(bare[0])}")
    return pairs


def capacities(value: Any) -> dict[str, float]:
    """In vehicles an hour, by station. The one with no name is for all the others."""
    pairs = _pairs(value, str.rpartition)
    if not pairs:
        raise UsageError("must give the vehicles an hour that the open lanes carry, such as 1500")
    return {clean(station): number(each, 1, _MOST_COUNTED) or 0.0 for station, each in pairs}


def limits(value: Any, side: str) -> list[tuple[str, Limit | None]]:
    """Each is a variable and its limit, where None asks for the default one."""
    return [(variable, _limit(side, each)) for variable, each in _by_variable(value, "speed=45")]


def _limit(side: str, given: str) -> Limit | None:
    if (word := given.strip().lower()) in (OFF, "default"):
        return Limit(OFF) if word == OFF else None
    with suppress(ValueError):
        if 0 < float(given) <= LARGEST_LIMIT:
            return Limit(side, float(given))
    raise UsageError(f"takes a number above 0, off or default, not {brief(given)}")
