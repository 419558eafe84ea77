"""A rebuild into a folder keeps each bundle's settings, but for those that a flag gives."""

from collections import Counter
from collections.abc import Collection, Container, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from kerbcast.bundle import Bundle, bundle_bytes, load_bundle
from kerbcast.bundle.limit import BELOW, OFF, Limit
from kerbcast.clock import default_horizons, format_duration
from kerbcast.errors import Flag, KerbcastError
from kerbcast.files import write_atomically
from kerbcast.series import SeriesId
from kerbcast_tools.train.recipe import Recipe, parse_model
from kerbcast_tools.train.route import route_horizons
from kerbcast_tools.train.starter_file import Starters, load_starters, read_starters, write_starters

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


def earlier_settings(folder: Path, wanted: Iterable[SeriesId]) -> dict[SeriesId, Earlier]:
    """Of each of these series that has a sound bundle in the folder."""
    found = {}
    for series in set(wanted):
        with suppress(KerbcastError):
            found[series] = Earlier.of(load_bundle(folder / series.file_name))
    return found


def keep_given_starters(path: Path, folder: Path) -> Starters:
    """Load the starters of ``--starter``, and copy them into the folder, where a rebuild finds them by their ids."""
    folder.mkdir(parents=True, exist_ok=True)
    for variable, starter in read_starters(bundle_bytes(path), str(path)).items():
        write_atomically(folder / _GIVEN_STARTER.format(starter.id), write_starters({variable: starter}))
    return load_starters(path)


class Settings(NamedTuple):
    """What one series is to be built with."""

    recipe: Recipe
    starter_file: Path | None  # if it keeps the starter that it was once given
    kept: list[str]  # what it keeps from its earlier bundle, as the flags that would give the same


def settings_of(
    series: SeriesId, recipe: Recipe, given: Container[str], earlier: Earlier | None, folder: Path | None
) -> Settings:
    """``recipe`` is what the options say, and ``given`` has the keywords of those that were given."""
    limits = dict(recipe.limits)
    limit = limits.get(series.variable, earlier.limit if earlier else None)
    # It gets only its own limit, so that one for another variable does not have it built again.
    recipe = replace(recipe, limits=((series.variable, limit),) if limit else ())
    if earlier is None or folder is None:
        return Settings(recipe, None, [])
    kept, old = [], earlier.recipe
    if limit and series.variable not in limits:
        side, value = (BELOW, OFF) if limit.side == OFF else (limit.side, f"{limit.value:g}")
        kept.append(str(Flag(f"warn_{side}", (series.variable, value))))
    for keyword, field, shown in (
        ("model", "model", old.model.spec),
        ("holidays", "holidays", old.holidays),
        ("calendar", "calendar", f"({len(old.calendar):,} events)"),
        ("horizons", "horizons_s", ",".join(map(format_duration, old.horizons_s))),
        ("level", "level", f"{old.level:g}"),
    ):
        if keyword not in given and getattr(old, field) != getattr(recipe, field):
            recipe = replace(recipe, **{field: getattr(old, field)})
            kept.append(f"{Flag(keyword)} {shown}")
    starter_file = folder / _GIVEN_STARTER.format(earlier.starter_id)
    if "starter" in given or "retrain_starter" in given or not starter_file.is_file():
        return Settings(recipe, None, kept)
    return Settings(recipe, starter_file, [*kept, str(Flag("starter", str(starter_file)))])


def kept_in_words(kept: Iterable[Collection[str]]) -> list[str]:
    """From what each series kept: what was kept, and for how many."""
    counts = Counter(" ".join(sorted(flags)) for flags in kept if flags)
    return [f"kept from the earlier bundles of {count:,} series: {flags}" for flags, count in counts.most_common()]
