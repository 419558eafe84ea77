"""Building a bundle for each series of a history."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Unpack

from kerbcast.bundle import Bundle, load_bundle, read_bundle
from kerbcast.errors import BundleError, Flag, UsageError
from kerbcast.kernels.catalogue import begin_filling_cache
from kerbcast.series import SeriesId
from kerbcast_tools.interface import option_values as check
from kerbcast_tools.interface.option_values import FilePath, HistoryArgument
from kerbcast_tools.interface.options import ModelOption, ModelOptions, Option, Options, takes
from kerbcast_tools.interface.reading import OfficeCall, zone_of_bundles
from kerbcast_tools.interface.reporter import Reporter
from kerbcast_tools.phrases import doubts_in_words

if TYPE_CHECKING:
    from kerbcast_tools.history import History
    from kerbcast_tools.ingest.reader import HistoryReader
    from kerbcast_tools.train.fleet import Outcome
    from kerbcast_tools.train.kept_settings import Settings
    from kerbcast_tools.train.recipe import Recipe
    from kerbcast_tools.train.starter_file import Starters

REPLACED = "replaced"  # the folder, within that of the bundles, for those that had days which their successors lack
_NOTABLE_DAYS = 1
_HELD_BACK = "its bundle was left as it was, since a file that was refused may hold some of its readings"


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
        return f"<Bundles of {', '.join(map(repr, list(self._built)[:10]))}{', ...' if len(self) > 10 else ''}>"

    def account(self) -> tuple[list["Outcome"], list[str]]:
        """For the command to print: how each series ended, failed ones too, and what was kept from earlier bundles."""
        return self._outcomes, self._kept


class BuildOptions(ModelOptions, total=False):
    """Those of ``build``."""

    output: Annotated[FilePath | None, Option("a folder to write the bundles to", check.path, "DIR")]
    model: ModelOption
    extend: Annotated[bool, Option("add the readings to each bundle's own history", check.switch, default=False)]
    force: Annotated[bool, Option("build unchanged series too", check.switch, default=False)]
    retrain_starter: Annotated[bool, Option("train the fleet's own starter again", check.switch, default=False)]


@takes(BuildOptions)
def build(history: HistoryArgument, *, progress: bool | Reporter = False, **options: Unpack[BuildOptions]) -> Bundles:
    """Build a bundle for each series of a history, and return them by station and variable.

    Give one to ``kerbcast.Forecaster``, as in ``Forecaster(bundles["S61", "flow"])``. ``read`` explains ``history``
    and ``progress``. Doubtful readings give a ``UserWarning``.

    A bundle that is in ``output`` already keeps the settings that are not given, and is not built again if nothing has
    changed. With ``extend`` it keeps its history too, so only the new readings are needed. Each route becomes one more
    series, whose variable is ``travel_time``. A table, such as ``routes``, may be a frame. With more than one of
    ``jobs``, a script needs ``if __name__ == "__main__":``.

    Raises:
        IncompleteError: If a file or a series fails. Its ``result`` has the others, and those have been written.
    """
    from kerbcast_tools.ingest.remembered import Remembered
    from kerbcast_tools.train import fleet
    from kerbcast_tools.train.kept_settings import kept_in_words, settings_of

    with Reporter.of(progress) as reporter:
        given = Options(BuildOptions, options, "build")
        call, folder = OfficeCall(history, given, reporter), given["output"]
        if given["extend"] and not (folder and any(folder.glob("*.kcb"))):
            raise UsageError(Flag("extend"), " needs the folder that holds the earlier bundles, as ", Flag("output"))
        if folder and not given["timezone"] and any(folder.glob("*.kcb")):
            given.checked["timezone"] = zone_of_bundles(folder)
        recipe, remembered = given.recipe(given["model"]), Remembered(folder)
        begin_filling_cache(for_training=True)
        with call.reading(folder, keeps_units=True, remembered=remembered) as reader:
            if given["extend"]:
                reader.complete = partial(_with_own_history, folder)
            settings = {each: settings_of(each, recipe, given, call.earlier.get(each), folder) for each in call.series}
            outcomes = list(_build_each(call, reader, settings)) if call.series else []
        kept = ([*map(str, reader.kept.get(each.series, ())), *settings[each.series].kept] for each in outcomes)
        said = kept_in_words(kept)
        outcomes += [fleet.Outcome(series, None, cause) for series, cause in reader.failed_series.items()]
        if folder and outcomes:
            fleet.write_index(folder, outcomes)
            remembered.save()
        by_key = {call.key_of(each.series): each for each in sorted(outcomes, key=lambda each: each.series)}
        return reporter.finished(Bundles(by_key, folder, said) if outcomes else None)


def _earlier_bundle(folder: Path | None, series: SeriesId) -> Bundle | None:
    with suppress(BundleError):
        return load_bundle(folder / series.file_name) if folder else None
    return None


def _with_own_history(folder: Path, history: "History") -> "History":
    """A damaged bundle is an error, as its history would be lost."""
    from kerbcast_tools.train.rebuilding import extended

    return extended(load_bundle(path), history) if (path := folder / history.series.file_name).exists() else history


def _may_replace(earlier: Bundle, history: "History", reader: "HistoryReader", reporter: Reporter) -> bool:
    """Not if a refused file may have fed it. One whose history is about to get shorter is put aside, with a caution."""
    from kerbcast_tools.train.rebuilding import days_lost

    series, lost = history.series, days_lost(earlier, history)
    has_own_file = series in reader.named_for_files and series.station not in reader.refused
    if reader.refused and (lost >= _NOTABLE_DAYS or not has_own_file):
        return False
    if lost >= _NOTABLE_DAYS:
        (aside := Path(earlier.name).parent / REPLACED).mkdir(exist_ok=True)
        earlier.save(aside / series.file_name)
        loss = f"its history gets shorter: the files lack {lost:.0f} days of readings that its bundle had"
        remedy = f". That bundle is now in {aside}; to keep those days, move it back and build with "
        reporter.caution(series, (loss, remedy, Flag("extend", True)))
    return True


def _build_each(call: OfficeCall, reader: "HistoryReader", settings: dict[SeriesId, "Settings"]) -> Iterator["Outcome"]:
    from kerbcast_tools.train import fleet
    from kerbcast_tools.train.starter_file import load_starters

    options, reporter, cores = call.options, call.reporter, call.cores
    shared_starters = _starters(call, reader, settings[call.series[0]].recipe, cores)

    held_back: list[Outcome] = []

    def each_job() -> Iterator[fleet.Job]:
        for history in call.histories():
            recipe, starter_file, _ = settings[history.series]
            starters = load_starters(starter_file) if starter_file else shared_starters
            earlier = _earlier_bundle(options["output"], history.series)
            if earlier and not _may_replace(earlier, history, reader, reporter):
                held_back.append(fleet.Outcome(history.series, None, _HELD_BACK))
            else:
                job = fleet.make_job(history, recipe, starters[history.series.variable])
                yield job._replace(earlier=earlier.content) if earlier else job

    jobs = each_job()
    built = fleet.build_fleet(jobs, options["output"], cores, options["scheduler"], options["force"])
    with reporter.counting("building", len(call.series)) as advance:
        for outcome in chain(built, held_back):
            if outcome.row is None:
                reporter.fail(outcome.series, outcome.note)
            for caution in doubts_in_words(outcome.row or {}):
                reporter.caution(outcome.series, caution)
            advance()
            yield outcome


def _starters(call: OfficeCall, reader: "HistoryReader", recipe: "Recipe", cores: int) -> "Starters":
    from kerbcast_tools.train.kept_settings import keep_given_starters
    from kerbcast_tools.train.starter_file import load_starters
    from kerbcast_tools.train.workers import run_jobs

    options = call.options
    path, folder = options["starter"], options["output"]
    if path and folder:
        return keep_given_starters(path, folder)
    if path or not recipe.model.takes_starter:
        return load_starters(path)
    from kerbcast_tools.train.starter import fleet_starters

    runner = partial(run_jobs, cores=cores, scheduler=options["scheduler"])
    retrain = options["retrain_starter"]
    return fleet_starters(reader.series, reader.preview, recipe, folder, retrain, runner, call.reporter.say)
