"""A rebuild into a folder keeps each bundle's settings, but for those that a flag gives."""

from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from kerbcast.bundle import Bundle, bundle_bytes, load_bundle
from kerbcast.bundle.limit import BELOW, OFF, Limit
from kerbcast.clock import default_horizons, format_duration
from kerbcast.errors import KerbcastError
from kerbcast.files import write_atomically
from kerbcast.series import SeriesId
from kerbcast_tools.history import History
from kerbcast_tools.train.recipe import Recipe, parse_model
from kerbcast_tools.train.route import route_horizons
from kerbcast_tools.train.starter_file import Starter, Starters, load_starters, read_starters, write_starters

_GIVEN_STARTER = "given-starter-{}.kcs"


class Earlier(NamedTuple):
    """The settings that a bundle was built with."""

    recipe: Recipe
    interval_s: int
    unit: str
    starter_id: str
    limit: Limit | None

    @classmethod
    def of(cls, bundle: Bundle) -> "Earlier":
        """Raises ``KerbcastError`` if the bundle does not describe itself."""
        task, about, interval_s = bundle.task, bundle.parts["about"], bundle.task.calendar.interval_s
        default = (route_horizons if task.route else default_horizons)(interval_s)
        horizons_s = () if task.horizons_s == default else task.horizons_s
        model, holidays = parse_model(about.text("model")), about.text("holidays")
        starter_id = bundle.parts["starter"].text("id") if "starter" in bundle.parts else ""
        recipe = Recipe(
            task.calendar.timezone,
            model,
            holidays,
            horizons_s,
            task.level,
            task.names.own_events() if task.names else (),
        )
        limit = Limit.read(bundle.parts["warning"]) if "warning" in bundle.parts else None
        return cls(recipe, interval_s, task.unit, starter_id, limit)


def _as_flags(recipe: Recipe) -> dict[str, str]:
    """Each field that a rebuild keeps, as the flag that would set it."""
    return {
        "model": f"--model {recipe.model.spec}",
        "holidays": f"--holidays {recipe.holidays}",
        "calendar": f"--calendar ({len(recipe.calendar):,} events)",
        "horizons_s": f"--horizons {','.join(map(format_duration, recipe.horizons_s))}",
        "level": f"--level {recipe.level:g}",
    }


def keep_given_starters(path: Path, folder: Path) -> Starters:
    """Load the starters of ``--starter``, and copy them into the folder, where a rebuild finds them by their ids."""
    folder.mkdir(parents=True, exist_ok=True)
    for variable, starter in read_starters(bundle_bytes(path), str(path)).items():
        write_atomically(folder / _GIVEN_STARTER.format(starter.id), write_starters({variable: starter}))
    return load_starters(path)


class KeptSettings:
    """``recipe`` is what the flags say, and ``given`` names those of its fields, and ``starter``, that a flag set."""

    def __init__(self, folder: Path | None, recipe: Recipe, given: Collection[str]) -> None:
        self._folder, self._recipe, self._given = folder, recipe, given
        self._earlier: dict[SeriesId, Earlier | None] = {}
        self._kept: dict[SeriesId, dict[str, None]] = {}  # as flags

    def _earlier_of(self, series: SeriesId) -> Earlier | None:
        if self._folder is None:
            return None
        if series not in self._earlier:
            self._earlier[series] = None
            with suppress(KerbcastError):
                self._earlier[series] = Earlier.of(load_bundle(self._folder / series.file_name))
        return self._earlier[series]

    def _note(self, series: SeriesId, flag: str) -> None:
        self._kept.setdefault(series, {})[flag] = None

    def recipe_for(self, series: SeriesId) -> Recipe:
        """The flags' recipe, with what they leave unsaid taken from the series' bundle."""
        if (earlier := self._earlier_of(series)) is None:
            return replace(self._recipe, limits=self._limits_for(series, None))
        kept: dict[str, Any] = {"limits": self._limits_for(series, earlier.limit)}
        for name, flag in _as_flags(earlier.recipe).items():
            if name not in self._given and getattr(earlier.recipe, name) != getattr(self._recipe, name):
                kept[name] = getattr(earlier.recipe, name)
                self._note(series, flag)
        return replace(self._recipe, **kept)

    def _limits_for(self, series: SeriesId, earlier: Limit | None) -> tuple[tuple[str, Limit], ...]:
        """Only the series' own, so that a limit for another variable does not have it built again."""
        given = dict(self._recipe.limits)
        if earlier and series.variable not in given:
            side, value = (BELOW, OFF) if earlier.side == OFF else (earlier.side, f"{earlier.value:g}")
            self._note(series, f"--warn-{side} {series.variable}={value}")
        limit = given.get(series.variable, earlier)
        return ((series.variable, limit),) if limit else ()

    def interval_for(self, series: SeriesId, files_interval_s: int | None) -> int | None:
        """The bundle's interval, if that was longer than the files' own and can be made up from it."""
        earlier = self._earlier_of(series)
        if earlier is None or earlier.interval_s == files_interval_s or earlier.interval_s % (files_interval_s or 1):
            return None
        self._note(series, f"--interval {format_duration(earlier.interval_s)}")
        return earlier.interval_s

    def with_unit(self, history: History) -> History:
        """A history that states no unit is in the bundle's."""
        if history.unit or (earlier := self._earlier_of(history.series)) is None or not earlier.unit:
            return history
        self._note(history.series, f"--unit {history.series.variable}={earlier.unit}")
        return replace(history, unit=earlier.unit)

    def starter_for(self, series: SeriesId) -> Starter | None:
        """The one that ``--starter`` gave the series' bundle, if it was given one."""
        if "starter" in self._given or not self._folder or (earlier := self._earlier_of(series)) is None:
            return None
        if not (path := self._folder / _GIVEN_STARTER.format(earlier.starter_id)).is_file():
            return None
        self._note(series, f"--starter {path}")
        return load_starters(path)[series.variable]

    def lines(self) -> list[str]:
        """What was kept, and for how many series."""
        counts = Counter(" ".join(sorted(flags)) for flags in self._kept.values())
        return [f"kept from the earlier bundles of {count:,} series: {flags}" for flags, count in counts.most_common()]
