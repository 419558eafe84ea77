"""Options. Each is declared once, and that gives its keyword, its flag, its help and the check of its value.

An option is a key of a ``TypedDict``, annotated with an ``Option``. Those that several functions share are here, and a
function's own are beside it. ``commands/flags.py`` makes the flags.
"""

import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import tzinfo
from difflib import get_close_matches
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypedDict, TypeVar, get_type_hints

from kerbcast.bundle.limit import ABOVE, BELOW, Limit
from kerbcast.errors import Flag, Sentence, Spelling, UsageError, brief
from kerbcast.variables import VARIABLES
from kerbcast_tools.ingest.hints import Hints
from kerbcast_tools.interface import option_values as check
from kerbcast_tools.interface.option_values import AnyFrame, ByVariable, FilePath, Length, Names
from kerbcast_tools.train.recipe import MODELS, Recipe, parse_model

if TYPE_CHECKING:
    from kerbcast.bundle.day_names import Event
    from kerbcast_tools.history import Weather
    from kerbcast_tools.interface.reporter import Reporter

_Function = TypeVar("_Function", bound=Callable[..., Any])
READING, UNUSUAL = "reading the files", "reading unusual files"
"""Headings in a command's help."""
_DOCSTRING_WIDTH = 116


@dataclass(frozen=True)
class Option:
    """One keyword, which is also a flag."""

    help: str
    check: Callable[[Any], Any]  # from the value that was given to the one that the code uses; see option_values.py
    metavar: str | None = None  # what stands for its value in a command's help
    example: str | float | tuple[str, object] | None = None
    default: Any = None
    otherwise: str = ""  # what holds if it is left out, in words, where ``default`` does not show that
    choices: tuple[str, ...] = ()
    repeats: bool = False  # whether its flag may be given several times
    heading: str = ""
    has_flag: bool = True

    def described(self, name: str, spelling: Spelling) -> str:
        """Its help, with its example and its default."""
        example = "" if self.example is None else f", as in {spelling(Flag(name, self.example))}"
        otherwise = self.otherwise or self.default
        return f"{self.help}{example} (default: {otherwise})" if otherwise else f"{self.help}{example}"

    def checked(self, name: str, value: Any) -> Any:
        """Raises a ``UsageError`` that begins with the option's name."""
        try:
            if self.choices and not self.repeats and check.text(value) not in (None, *self.choices):
                raise UsageError(f"must be one of {', '.join(self.choices)}, not {brief(value)}")
            return self.check(self.default if value is None else value)
        except UsageError as error:
            is_named = isinstance(error.args[0], Flag)
            raise (error if is_named else UsageError(Flag(name), " ", *error.args)) from None


_reading, _unusual = partial(Option, heading=READING), partial(Option, heading=UNUSUAL)
_LIMIT_HELP = "warn of readings {} a limit, which may also be off or default"
MODEL_HELP = f"one of {', '.join(MODELS)}, perhaps with options after a colon"


class ReadOptions(TypedDict, total=False):
    """How a history is read."""

    timezone: Annotated[str | tzinfo | None, _reading("the stations' zone", check.zone, "ZONE", "Europe/London")]
    only: Annotated[
        Names | None, _reading("read this station, and not the others", check.stations, "STATION", repeats=True)
    ]
    interval: Annotated[
        Length | None, _reading("add up or average the readings over this long", check.interval_s, "LENGTH", "15m")
    ]
    naive_times: Annotated[
        bool | None,
        _reading("return times with no zone, so that they join to such a frame", check.switch, has_flag=False),
    ]
    add_lanes: Annotated[bool | None, _reading("make one series of each station's lanes", check.switch)]
    variable: Annotated[
        str | Iterable[str] | None,
        _reading(
            "read only this, or say what unnamed values are", check.variables, choices=(*VARIABLES,), repeats=True
        ),
    ]
    unit: Annotated[
        ByVariable | None,
        _reading(
            "a unit that the history does not state", check.units, "VARIABLE=UNIT", ("speed", "mph"), repeats=True
        ),
    ]
    column: Annotated[
        ByVariable | None,
        _unusual(
            "the column that holds a variable", check.columns, "VARIABLE=HEADER", ("flow", "Volume"), repeats=True
        ),
    ]
    station_column: Annotated[
        Names | None, _unusual("a column that names the station", check.texts, "HEADER", repeats=True)
    ]
    station: Annotated[
        str | int | None,
        _unusual("name the station, unless a column is called station; it picks nothing", check.text, "NAME"),
    ]
    time_column: Annotated[str | int | None, _unusual("the column that holds the time", check.text, "HEADER")]
    stamp: Annotated[
        Literal["start", "end"] | None,
        _unusual("which end of its interval a time marks", check.text, choices=("start", "end"), otherwise="start"),
    ]
    day_first: Annotated[bool | None, _unusual("01/02 is 1 February", check.switch)]
    month_first: Annotated[bool | None, _unusual("01/02 is January 2", check.switch)]
    decimal: Annotated[
        Literal["point", "comma"] | None,
        _unusual("the decimal mark, where 1.234 could go either way", check.decimal_mark, choices=("point", "comma")),
    ]
    encoding: Annotated[
        str | None, _unusual("the text's encoding, if it is guessed wrongly", check.text, "NAME", "cp850")
    ]
    vehicles: Annotated[bool | None, _unusual("each row is one vehicle, to be counted over the interval", check.switch)]
    wide: Annotated[bool | None, _unusual("each column is a station, whatever it is called", check.switch)]
    layout: Annotated[
        FilePath | None,
        _unusual("how the files are laid out; the other options override it", check.layout, "FILE.toml"),
    ]
    sheet: Annotated[
        str | int | None, _unusual("the one worksheet to read", check.text, "NAME", otherwise="each that holds a table")
    ]
    missing_if: Annotated[
        ByVariable | None,
        _unusual(
            "what marks rows that are no observations",
            check.marks_of_missing,
            "HEADER=TEXT",
            ("coverage", 0),
            repeats=True,
        ),
    ]
    ignore_column: Annotated[Names | None, _unusual("a column not to ask about", check.texts, "HEADER", repeats=True)]
    accept_dropped: Annotated[
        bool | None, _unusual("go on, however many rows are unreadable or conflict", check.switch)
    ]


class RecipeOptions(TypedDict, total=False):
    """What goes into a bundle."""

    holidays: Annotated[
        str | None, Option("whose public holidays apply, or none", check.holiday_place, "PLACE", "GB-ENG")
    ]
    calendar: Annotated[
        FilePath | AnyFrame | None,
        Option("your own named days: a table of from,to,name, or iCalendar; or none", check.calendar, "FILE"),
    ]
    starter: Annotated[
        FilePath | None, Option("a file from `kerbcast starter`", check.path, "FILE", otherwise="the packaged one")
    ]
    horizons: Annotated[
        Length | Iterable[Length] | None,
        Option(
            "how far ahead to look",
            check.horizons_s,
            "LIST",
            "15m,1h",
            otherwise="the next interval, 15m, 30m, 45m, 1h",
        ),
    ]
    level: Annotated[
        float | None,
        Option(
            "the share of readings that a band should hold",
            partial(check.number, low=0.5, high=0.999),
            otherwise="0.95",
        ),
    ]
    warn_below: Annotated[
        ByVariable | None,
        Option(
            _LIMIT_HELP.format(BELOW), partial(check.limits, side=BELOW), "VARIABLE=LIMIT", ("speed", 45), repeats=True
        ),
    ]
    warn_above: Annotated[
        ByVariable | None,
        Option(
            _LIMIT_HELP.format(ABOVE), partial(check.limits, side=ABOVE), "VARIABLE=LIMIT", ("flow", 3000), repeats=True
        ),
    ]


class WorkerOptions(TypedDict, total=False):
    """Where the work is done."""

    jobs: Annotated[
        int | None, Option("series at once", check.count, "N", otherwise="one a core, or from Python just one")
    ]
    scheduler: Annotated[str | None, Option("work on an existing Dask cluster", check.text, "URL", "tcp://HOST:8786")]


class ModelOptions(RecipeOptions, WorkerOptions, ReadOptions, total=False):
    """Those of every function that trains models on a history."""

    routes: Annotated[
        FilePath | AnyFrame | None,
        Option("a table of route,station,length_km, in order of travel", check.path_or_frame, "FILE"),
    ]


ModelOption = Annotated[str | None, Option(MODEL_HELP, check.text, "NAME", "knn:k=20", otherwise="auto")]


class WeatherOptions(TypedDict, total=False):
    """Those of the functions that look days ahead."""

    weather: Annotated[
        FilePath | AnyFrame | None,
        Option("a table such as time,rain,temperature, for the past and the days ahead", check.path_or_frame, "FILE"),
    ]
    weather_column: Annotated[
        ByVariable | None,
        Option(
            "a column of that table to use, and what it is: rain, snow, time or any other name",
            check.weather_columns,
            "NAME=HEADER",
            ("rain", "RSK"),
            otherwise="those that are plainly weather",
            repeats=True,
        ),
    ]


def declared(kind: Any) -> dict[str, Option]:
    """The options of a ``TypedDict``, by keyword. Its own come before those that it shares."""
    annotations = get_type_hints(kind, include_extras=True)
    names = sorted(
        annotations, key=lambda name: (name not in kind.__required_keys__, name in ModelOptions.__annotations__)
    )
    return {name: annotations[name].__metadata__[0] for name in names}


def takes(kind: Any) -> Callable[[_Function], _Function]:
    """Spell out a function's ``**options`` in its signature and its docstring, for ``help`` and for a notebook."""

    def decorate(function: _Function) -> _Function:
        signature, types, lines = inspect.signature(function), get_type_hints(kind), ["Keyword Args:"]
        parameters = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
        for name, option in declared(kind).items():
            default = inspect.Parameter.empty if name in kind.__required_keys__ else option.default
            parameters.append(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=types[name])
            )
            line = f"{name}: {option.described(name, Flag.as_keyword)}"
            lines += textwrap.wrap(line, _DOCSTRING_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8)
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        function.__doc__ = "\n".join([inspect.getdoc(function) or "", "", *lines])
        return function

    return decorate


class Options:
    """The options of one call. ``options[name]`` is a checked value, and ``name in options`` says if it was given."""

    def __init__(self, kind: Any, given: Mapping[str, Any], caller: str = "") -> None:
        """``kind`` is the ``TypedDict`` that declares them. ``caller`` is the function's name, for an error."""
        known = declared(kind)
        if unknown := [name for name in given if name not in known]:
            guess = "".join(f"; did you mean {close}?" for close in get_close_matches(unknown[0], known, 1))
            raise UsageError(f"{caller} has no argument {brief(unknown[0])}{guess}")
        self._given = {name for name, value in given.items() if value is not None and value is not False}
        self.checked = {name: option.checked(name, given.get(name)) for name, option in known.items()}
        if self.checked.get("month_first"):
            if self["day_first"]:
                raise UsageError("give ", Flag("day_first", True), " or ", Flag("month_first", True), ", not both")
            self.checked["day_first"] = False

    def __contains__(self, name: object) -> bool:
        return name in self._given

    def __getitem__(self, name: str) -> Any:
        return self.checked[name]

    @property
    def timezone(self) -> str:
        """Raises ``UsageError`` unless it was given, or has been worked out and put among ``checked``."""
        if not self["timezone"]:
            raise UsageError("give the stations' zone, as in ", Flag("timezone", "Europe/London"))
        return str(self["timezone"])

    def hints(self) -> Hints:
        """All that was said about the history."""
        return Hints.of(self.checked | {"timezone": self.timezone})

    def limits(self) -> tuple[tuple[str, Limit | None], ...]:
        """By variable. None asks for the default limit."""
        limits = sorted(self["warn_below"] + self["warn_above"], key=lambda pair: pair[0])
        for (variable, _), (following, _) in pairwise(limits):
            if variable == following:
                raise UsageError(f"{variable} is given two limits, and a series has one")
        return tuple(limits)

    def calendar(self) -> tuple["Event", ...]:
        """The user's named days."""
        if (given := self["calendar"]) is None:
            return ()
        from kerbcast_tools.ingest.side_files.calendar_file import events_of_rows, read_calendar
        from kerbcast_tools.interface.frames import small_table

        if check.is_frame(given):
            return events_of_rows(small_table(given, "calendar"), self["day_first"])
        return read_calendar(given, self.timezone, self["day_first"])

    def weather(self, reporter: "Reporter") -> "Weather | None":
        """None if it was not given. The reporter is told what was read."""
        if (given := self["weather"]) is None:
            if self["weather_column"]:
                raise UsageError(Flag("weather_column"), " has no effect without ", Flag("weather"))
            return None
        from kerbcast_tools.ingest.side_files.weather_file import read_weather
        from kerbcast_tools.interface.frames import GivenHistory

        table = GivenHistory(given, {}, has_variable=True, name="weather").inputs[0]
        source = Path(table) if isinstance(table, str) else table
        weather, cautions = read_weather(source, self.hints(), self["weather_column"], reporter.say)
        for caution in cautions:
            reporter.caution(None, caution)
        return weather

    def hint_of_regions(self) -> Sentence | None:
        """A caution, if the holidays are those of a country that leaves many of them to its regions."""
        if not self.checked.get("holidays"):
            return None
        from kerbcast_tools.train.holiday_dates import hint_of_regions

        return hint_of_regions(self["holidays"])

    def recipe(self, model: str | None = None) -> Recipe:
        """For this model, or else for ``auto``."""
        chosen, level = parse_model(model or "auto"), self["level"] or Recipe.level
        return Recipe(self.timezone, chosen, self["holidays"], self["horizons"], level, self.calendar(), self.limits())
