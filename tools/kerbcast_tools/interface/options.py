"""Checking the values of a function's keywords.

A value may be what Python would naturally hold, or the text that its flag takes. So the commands check theirs here too.
"""

import inspect
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kerbcast.bundle.limit import ABOVE, BELOW, LARGEST_LIMIT, OFF, Limit
from kerbcast.clock import MAX_HORIZON_S, MAX_HORIZONS, format_duration, load_zone, parse_interval
from kerbcast.errors import UsageError, brief
from kerbcast.forecaster.python_values import duration_s
from kerbcast.variables import VARIABLES
from kerbcast_tools.ingest.hints import Hints
from kerbcast_tools.ingest.wording import clean, name_of_id
from kerbcast_tools.interface.keywords import is_frame
from kerbcast_tools.train.recipe import Recipe, parse_model

if TYPE_CHECKING:
    from kerbcast.bundle.day_names import Event
    from kerbcast_tools.history import Weather

_MOST_COUNTED = 99_999
EXAMPLE_LIMITS = {BELOW: "speed=45", ABOVE: "flow=3000"}


class Options:
    """The values that one call was given, by keyword. Its errors name the flag."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given = {name: value for name, value in given.items() if value is not None}

    @classmethod
    def of(cls, function: Callable[..., Any], shared: Mapping[str, Any], **own: Any) -> "Options":
        """``shared`` is the function's ``**options``, which must hold only the keywords that it shows."""
        known = inspect.signature(function).parameters
        for name in (name for name in shared if name not in known):
            guess = "".join(f"; did you mean {close}?" for close in get_close_matches(name, known, 1))
            raise UsageError(f"{function.__name__} has no argument {brief(name)}{guess}")
        return cls({**shared, **own})

    def __contains__(self, name: str) -> bool:
        return self._given.get(name, False) is not False

    def settle(self, name: str, value: object) -> None:
        """Give a keyword the value that was worked out for it."""
        self._given[name] = value

    @contextmanager
    def _naming(self, name: str) -> Iterator[None]:
        try:
            yield
        except UsageError as error:
            raise UsageError(str(error) if str(error).startswith("--") else f"{_flag(name)} {error}") from None

    def items(self, name: str) -> list[Any]:
        """Of a keyword that takes one value or several."""
        if name not in self:
            return []
        is_several = isinstance(value := self._given[name], Iterable) and not isinstance(value, str | bytes | Mapping)
        return list(value) if is_several else [value]

    def one(self, name: str) -> Any:
        """None if it was not given."""
        if is_frame(self._given.get(name)):
            return self._given[name]
        if len(items := self.items(name)) > 1:
            raise UsageError(f"{_flag(name)} takes one value, not {len(items)}")
        return items[0] if items else None

    def text(self, name: str, choices: Iterable[str] = ()) -> str | None:
        """None if it was not given."""
        if (value := self.one(name)) is not None and choices and str(value) not in choices:
            raise UsageError(f"{_flag(name)} must be one of {', '.join(choices)}, not {brief(value)}")
        return None if value is None else str(value)

    def path(self, name: str) -> Path | None:
        """None if it was not given."""
        if (value := self.one(name)) is not None and not isinstance(value, str | os.PathLike):
            raise UsageError(f"{_flag(name)} takes a path, not a {type(value).__name__}")
        return None if value is None else Path(value)

    def is_set(self, name: str) -> bool:
        """Of a switch."""
        if isinstance(value := self._given.get(name, False), str):
            raise UsageError(f"`{name}` takes True or False, not {brief(value)}")
        return bool(value)

    def numbers(self, name: str, example: str) -> list[float]:
        """Given as numbers, or as text with commas between them."""
        try:
            return [float(each) for item in self.items(name) for each in str(item).split(",") if each.strip()]
        except ValueError:
            raise UsageError(f"{_flag(name)} takes numbers such as {example}, not {brief(self._given[name])}") from None

    def number(self, name: str, low: float, high: float) -> float | None:
        """None if it was not given."""
        if (text := self.text(name)) is None:
            return None
        with suppress(ValueError):
            if low <= float(text) <= high:
                return float(text)
        raise UsageError(f"{_flag(name)} must be from {low:g} to {high:g}, not {brief(self.one(name))}")

    def count(self, name: str) -> int | None:
        """A whole number above 0; None if it was not given."""
        if (number := self.number(name, 1, _MOST_COUNTED)) is not None and not number.is_integer():
            raise UsageError(f"{_flag(name)} must be a whole number, not {number:g}")
        return None if number is None else int(number)

    def length_s(self, name: str) -> int | None:
        """None if it was not given."""
        return None if (value := self.one(name)) is None else self._length_s(name, value)

    def _length_s(self, name: str, value: Any) -> int:
        with self._naming(name):
            if isinstance(value, int | float) and not isinstance(value, bool):  # of what? A wrong guess would be silent
                raise UsageError(f"{value} has no unit; give a timedelta, or text such as 15m or 7d")
            if not ((seconds := duration_s(value)) >= 1 and seconds % 1 == 0):
                raise UsageError(f"must be a whole number of seconds above 0, not {seconds:g}")
        return int(seconds)

    def _pairs(self, name: str, split: Callable[[str], tuple[str, str, str]]) -> list[tuple[str, str]]:
        """Given as a dictionary, or as texts such as ``speed=mph``."""
        pairs: list[tuple[str, str]] = []
        for item in self.items(name):
            is_mapping = isinstance(item, Mapping)
            pairs += [(str(key), str(value)) for key, value in item.items()] if is_mapping else [split(str(item))[::2]]
        return pairs

    def _by_variable(self, name: str, example: str) -> list[tuple[str, str]]:
        pairs = [(key.strip().lower(), value) for key, value in self._pairs(name, lambda text: text.partition("="))]
        if not all(variable in VARIABLES and value for variable, value in pairs):
            raise UsageError(
                f"{_flag(name)} takes a variable and its value, as in {example}; "
                f"the variables are {', '.join(VARIABLES)}"
            )
        return pairs

    def units(self) -> dict[str, str]:
        """By variable."""
        units = dict(self._by_variable("unit", "speed=mph"))
        for variable, unit in units.items():
            if unit not in (known := [*VARIABLES[variable].units, *["veh/h"] * (variable == "flow")]):
                raise UsageError(f"--unit for {variable} must be one of {', '.join(known)}, not {brief(unit)}")
        return units

    @property
    def timezone(self) -> str:
        """Raises ``UsageError`` unless it was given, or has been settled."""
        if not (zone := self.text("timezone")):
            raise UsageError("give the stations' zone, as in --timezone Europe/London")
        with self._naming("timezone"):
            load_zone(zone)
        return zone

    @property
    def day_first(self) -> bool | None:
        """None if the order of day and month was not given."""
        if self.is_set("month_first") and self.is_set("day_first"):
            raise UsageError("give --day-first or --month-first, not both")
        return False if self.is_set("month_first") else self.is_set("day_first") if "day_first" in self._given else None

    def hints(self) -> Hints:
        """All that was said about the history."""
        from kerbcast_tools.ingest.layout_file import read_layout

        variables = [str(name).lower() for name in self.items("variable")]
        for unknown in (name for name in variables if name not in VARIABLES):
            raise UsageError(f"--variable must be one of {', '.join(VARIABLES)}, not {brief(unknown)}")
        missing_if = [(key, text.strip()) for key, text in self._pairs("missing_if", lambda text: text.rpartition("="))]
        for _, text in (pair for pair in missing_if if not pair[0]):
            raise UsageError(f"--missing-if takes HEADER=TEXT, such as coverage=0, not {brief(text)}")
        interval_s, layout = self.length_s("interval"), self.path("layout")
        return Hints(
            self.timezone,
            parse_interval(format_duration(interval_s)) if interval_s else None,
            tuple(dict.fromkeys(variables)),
            dict(self._by_variable("column", "flow=Volume")),
            self.units(),
            tuple(map(str, self.items("station_column"))),
            self.text("station"),
            self.text("time_column"),
            self.text("stamp", ("start", "end")),
            self.day_first,
            {"point": ".", "comma": ",", None: None}[self.text("decimal", ("point", "comma"))],
            self.text("encoding"),
            self.is_set("wide"),
            self.is_set("vehicles"),
            read_layout(layout) if layout else None,
            self.text("sheet"),
            tuple(map(str, self.items("ignore_column"))),
            tuple(missing_if),
            self.is_set("accept_dropped"),
            self._only(),
        )

    def _only(self) -> tuple[str, ...]:
        if "only" in self and not self.items("only"):
            raise UsageError("--only is empty; leave it out to read every station")
        return tuple(dict.fromkeys(clean(name_of_id(each)) for each in self.items("only")))

    def limits(self) -> tuple[tuple[str, Limit | None], ...]:
        """By variable. None asks for the default limit."""
        limits: dict[str, Limit | None] = {}
        for side, example in EXAMPLE_LIMITS.items():
            for variable, text in self._by_variable(f"warn_{side}", example):
                if variable in limits:
                    raise UsageError(f"{variable} is given two limits, and a series has one")
                limits[variable] = _limit_of(side, text)
        return tuple(sorted(limits.items()))

    def calendar(self) -> tuple["Event", ...]:
        """The user's named days."""
        given = self.one("calendar")
        if not is_frame(given) and str(given or "none").lower() == "none":
            return ()
        from kerbcast_tools.ingest.side_files.calendar_file import events_of_rows, read_calendar
        from kerbcast_tools.interface.frames import small_table

        if is_frame(given):
            return events_of_rows(small_table(given, "calendar"), self.day_first)
        return read_calendar(self.path("calendar") or Path(), self.timezone, self.day_first)

    def weather(self, say: Callable[[str], None]) -> "Weather | None":
        """None if it was not given. ``say`` is told what was read."""
        if "weather" not in self:
            return None
        from kerbcast_tools.ingest.side_files.weather_file import read_weather, weather_of_rows
        from kerbcast_tools.interface.frames import small_table

        if is_frame(given := self.one("weather")):
            return weather_of_rows(small_table(given, "weather", keeps_zone=True), self.timezone, self.day_first, say)
        return read_weather(self.path("weather") or Path(), self.timezone, self.day_first, say)

    def capacities(self) -> dict[str, float]:
        """In vehicles an hour, by station. The one with no name is for all the others."""
        found = {}
        for station, text in self._pairs("capacity", lambda text: text.rpartition("=")):
            found[clean(station)] = Options({"capacity": text}).number("capacity", 1, _MOST_COUNTED) or 0.0
        if not found:
            raise UsageError("give the vehicles an hour that the open lanes carry, as in --capacity 1500")
        return found

    def _horizons_s(self) -> tuple[int, ...]:
        items = [each for item in self.items("horizons") for each in (item.split(",") if type(item) is str else [item])]
        lengths = {self._length_s("horizons", each) for each in items if str(each) not in ("", "default")}
        if len(lengths) > MAX_HORIZONS or max(lengths, default=0) > MAX_HORIZON_S:
            raise UsageError(
                f"--horizons takes up to {MAX_HORIZONS}, of at most {format_duration(MAX_HORIZON_S)}; "
                "the day message and `kerbcast forecast` look further"
            )
        return tuple(sorted(lengths))

    def holidays(self) -> str:
        """Whose holidays apply, such as ``GB-ENG``; empty for none."""
        if (place := (self.text("holidays") or "none").strip().upper()) == "NONE":
            return ""
        from kerbcast_tools.train.holiday_dates import country_and_region

        country_and_region(place)  # which refuses an unknown place
        return place

    def hint_of_regions(self) -> str | None:
        """A caution, if the holidays are those of a country that leaves many of them to its regions."""
        if not (place := self.holidays()):
            return None
        from kerbcast_tools.train.holiday_dates import hint_of_regions

        return hint_of_regions(place)

    def recipe(self, model: str | None = None) -> Recipe:
        """For this model, or else the one that was given, or else ``auto``."""
        horizons_s, level = self._horizons_s(), self.number("level", 0.5, 0.999)
        place = self.holidays()
        chosen = parse_model(model or self.text("model") or "auto")
        return Recipe(self.timezone, chosen, place, horizons_s, level or Recipe.level, self.calendar(), self.limits())


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _limit_of(side: str, text: str) -> Limit | None:
    if text.strip().lower() in (OFF, "default"):
        return Limit(OFF) if text.strip().lower() == OFF else None
    with suppress(ValueError):
        if 0 < float(text) <= LARGEST_LIMIT:
            return Limit(side, float(text))
    raise UsageError(f"--warn-{side} takes a number above 0, off or default, not {brief(text)}")
