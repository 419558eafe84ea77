"""Building a bundle for each series of a history."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from kerbcast.bundle import Bundle, load_bundle, read_bundle
from kerbcast_tools.interface.audience import Audience
from kerbcast_tools.interface.keywords import FilePath, HistoryArgument, ModelOptions, spelled_out
from kerbcast_tools.interface.options import Options
from kerbcast_tools.interface.reading import Call
from kerbcast_tools.phrases import doubts_in_words

if TYPE_CHECKING:
    from kerbcast_tools.ingest.reader import HistoryReader
    from kerbcast_tools.train.fleet import Outcome
    from kerbcast_tools.train.kept_settings import KeptSettings
    from kerbcast_tools.train.recipe import Recipe
    from kerbcast_tools.train.starter_file import Starters

_KEPT_FIELDS = {
    "model": "model",
    "calendar": "calendar",
    "holidays": "holidays",
    "horizons": "horizons_s",
    "level": "level",
    "starter": "starter",
    "retrain_starter": "starter",
}
"""What a rebuild keeps of each bundle, by the keyword that changes it."""


class Bundles(Mapping[tuple[Any, str], Bundle]):
    """The bundles of a build, by station and variable. Those in a folder are read from it when they are asked for."""

    def __init__(self, outcomes: dict[tuple[Any, str], "Outcome"], folder: Path | None, kept: list[str]) -> None:
        self._built, self._folder = {key: outcome for key, outcome in outcomes.items() if outcome.row}, folder
        self._outcomes, self._kept = list(outcomes.values()), kept

    def __getitem__(self, key: tuple[Any, str]) -> Bundle:
        outcome = self._built[key]
        name = outcome.series.file_name
        return load_bundle(self._folder / name) if self._folder else read_bundle(outcome.content, name)

    def __iter__(self) -> Iterator[tuple[Any, str]]:
        return iter(self._built)

    def __len__(self) -> int:
        return len(self._built)

    def __repr__(self) -> str:
        return f"<Bundles of {', '.join(map(repr, list(self._built)[:10]))}{', ...' * (len(self) > 10)}>"

    def account(self) -> tuple[list["Outcome"], list[str]]:
        """For the command to print: how each series ended, failed ones too, and what was kept from earlier bundles."""
        return self._outcomes, self._kept


@spelled_out(ModelOptions)
def build(
    history: HistoryArgument,
    *,
    output: FilePath | None = None,
    model: str | None = None,
    force: bool = False,
    retrain_starter: bool = False,
    progress: bool | Audience = False,
    **options: Unpack[ModelOptions],
) -> Bundles:
    """Build a bundle for each series of a history, and return them by station and variable.

    Give one to ``kerbcast.Forecaster``, as in ``Forecaster(bundles["S61", "flow"])``. ``read`` explains ``history``,
    ``progress`` and the keywords for reading it. Doubtful readings give a ``UserWarning``.

    Args:
        output: A folder to write the bundles to, for a box. A bundle that is there already keeps the settings that are
            not given, and is not built again if nothing has changed.
        model: Such as ``"knn:k=20"``. The default is ``"auto"``.
        force: Whether to build unchanged series too.
        retrain_starter: Whether to train the fleet's own starter again.
        holidays: Whose public holidays apply, such as ``"GB-ENG"``.
        calendar: Your own named days: a file, or a frame with the columns ``from``, ``name`` and perhaps ``to``.
        routes: A file or a frame with the columns ``route``, ``station`` and ``length_km``, in order of travel. Each
            route becomes one more series, whose variable is ``travel_time``.
        horizons: How far ahead each short-term forecast looks, such as ``["15m", "1h"]``.
        level: The share of readings that a band should hold. The default is 0.95.
        warn_below: Limits to warn of, such as ``{"speed": 45}``.
        warn_above: The same, such as ``{"flow": 3000}``.
        starter: A file from ``kerbcast starter``.
        jobs: How many series to work on at once. With more than one, a script needs ``if __name__ == "__main__":``.
        scheduler: The address of a Dask cluster to work on instead.

    Raises:
        IncompleteError: If a file or a series fails. Its ``result`` has the others, and those have been written.
    """
    from kerbcast_tools.train import fleet
    from kerbcast_tools.train.kept_settings import KeptSettings

    with Audience.of(progress) as audience:
        given = Options.of(build, options, output=output, model=model, force=force, retrain_starter=retrain_starter)
        call, folder = Call(history, given, audience), given.path("output")
        kept = KeptSettings(folder, given.recipe(), {field for name, field in _KEPT_FIELDS.items() if name in given})
        with call.reading(folder, kept.interval_for, kept.with_unit) as reader:
            outcomes = list(_build_each(call, reader, kept)) if call.series else []
        outcomes += [fleet.Outcome(series, None, cause) for series, cause in reader.failed_series.items()]
        if folder and outcomes:
            fleet.write_index(folder, outcomes)
        by_key = {call.key_of(each.series): each for each in sorted(outcomes, key=lambda each: each.series)}
        return audience.finished(Bundles(by_key, folder, kept.lines()) if outcomes else None)


def _build_each(call: Call, reader: "HistoryReader", kept: "KeptSettings") -> Iterator["Outcome"]:
    from kerbcast_tools.train import fleet

    options, audience, cores = call.options, call.audience, call.cores
    starters = _starters(call, reader, kept.recipe_for(call.series[0]), cores)
    jobs = (
        fleet.make_job(
            history,
            kept.recipe_for(history.series),
            kept.starter_for(history.series) or starters[history.series.variable],
        )
        for history in call.histories()
    )
    built = fleet.build_fleet(jobs, options.path("output"), cores, options.text("scheduler"), options.is_set("force"))
    with audience.counting("building", len(call.series)) as advance:
        for outcome in built:
            if outcome.row is None:
                audience.fail(outcome.series, outcome.note)
            for caution in doubts_in_words(outcome.row or {}):
                audience.caution(outcome.series, caution)
            advance()
            yield outcome


def _starters(call: Call, reader: "HistoryReader", recipe: "Recipe", cores: int) -> "Starters":
    from kerbcast_tools.train.kept_settings import keep_given_starters
    from kerbcast_tools.train.starter_file import load_starters
    from kerbcast_tools.train.workers import run_jobs

    options = call.options
    path, folder = options.path("starter"), options.path("output")
    if path and folder:
        return keep_given_starters(path, folder)
    if path or not recipe.model.takes_starter:
        return load_starters(path)
    from kerbcast_tools.train.starter import fleet_starters

    runner = partial(run_jobs, cores=cores, scheduler=options.text("scheduler"))
    retrain = options.is_set("retrain_starter")
    return fleet_starters(reader.series, reader.preview, recipe, folder, retrain, runner, call.audience.say)
