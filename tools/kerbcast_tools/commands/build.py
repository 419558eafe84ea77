"""Build one bundle for each series in history files.

A bundle that is already in the folder keeps its settings, but for those that a flag gives. A series is skipped if it
would be built from the same input, settings and code as before, so an interrupted build resumes.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from kerbcast_tools.cautions import doubts_in_words
from kerbcast_tools.commands import flags
from kerbcast_tools.train.recipe import Recipe

if TYPE_CHECKING:
    from kerbcast_tools.ingest.reader import HistoryReader
    from kerbcast_tools.train.kept_settings import KeptSettings
    from kerbcast_tools.train.starter_file import Starters

_TABLE_ROWS = 60
_KEPT_FIELDS = {
    "model": "model",
    "calendar": "calendar",
    "holidays": "holidays",
    "horizons": "horizons_s",
    "level": "level",
}
"""The fields of a recipe that a rebuild keeps, by their flags."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("history", nargs="+", metavar="HISTORY", help="files, folders or globs")
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", required=True, help="folder for the bundles")
    parser.add_argument("--model", metavar="NAME", help=flags.MODEL_HELP)
    parser.add_argument("--force", action="store_true", help="build unchanged series too")
    parser.add_argument("--retrain-starter", action="store_true", help="train the fleet's own starter again")
    flags.add_recipe_flags(parser)
    flags.add_worker_flags(parser)
    flags.add_reading_flags(parser)


def _starters(arguments: argparse.Namespace, reader: "HistoryReader", recipe: Recipe, cores: int) -> "Starters":
    from kerbcast_tools.train.kept_settings import keep_given_starters
    from kerbcast_tools.train.starter_file import packaged_starters
    from kerbcast_tools.train.workers import run_jobs

    if arguments.starter:
        return keep_given_starters(arguments.starter, arguments.output)
    if not recipe.model.takes_starter:
        return packaged_starters()
    from kerbcast_tools.train.fleet_starter import fleet_starters

    runner, retrain = partial(run_jobs, cores=cores, scheduler=arguments.scheduler), arguments.retrain_starter
    return fleet_starters(reader.series, reader.preview, recipe, arguments.output, retrain, runner, flags.say)


def _kept_settings(arguments: argparse.Namespace) -> "KeptSettings":
    from kerbcast_tools.train.kept_settings import KeptSettings

    given = {field for flag, field in _KEPT_FIELDS.items() if getattr(arguments, flag) is not None}
    if arguments.starter or arguments.retrain_starter:
        given.add("starter")
    return KeptSettings(arguments.output, flags.read_recipe(arguments, arguments.model or "auto"), given)


def run(arguments: argparse.Namespace) -> int:
    from kerbcast_tools import terminal
    from kerbcast_tools.ingest.reader import HistoryReader
    from kerbcast_tools.train import fleet

    hints, kept, folder = flags.read_hints(arguments), _kept_settings(arguments), arguments.output
    outcomes = []
    with (
        HistoryReader(arguments.history, hints, flags.say, folder / fleet.INDEX, kept.interval_for) as reader,
        terminal.progress_bar() as bar,
    ):
        if not reader.series:
            return 1
        task, cores = bar.add_task("building", total=len(reader.series)), min(arguments.jobs, len(reader.series))
        starters = _starters(arguments, reader, kept.recipe_for(reader.series[0]), cores)
        jobs = (
            fleet.make_job(
                kept.with_unit(history),
                kept.recipe_for(history.series),
                kept.starter_for(history.series) or starters[history.series.variable],
            )
            for history in reader.histories()
        )
        for outcome in fleet.build_fleet(jobs, folder, cores, arguments.scheduler, arguments.force):
            outcomes.append(outcome)
            if outcome.row is None:
                flags.say(f"error: {outcome.series}: {outcome.note}")
            for caution in doubts_in_words(outcome.row or {}):
                flags.say(f"warning: {outcome.series}: {caution}")
            bar.update(task, completed=len(outcomes) + len(reader.failed_series))
    outcomes += [fleet.Outcome(series, None, cause) for series, cause in reader.failed_series.items()]
    fleet.write_index(folder, outcomes)
    outcomes.sort(key=lambda outcome: (outcome.row is not None, outcome.series))
    rows = [
        [
            str(series),
            f"{row['days']:.0f}",
            f"{row['missing_share']:.1%}",
            terminal.figure(row["validation_mae"]),
            terminal.figure(row["naive_mae"]),
            f"{row['bytes'] / 1000:.0f} kB",
            note,
        ]
        if row
        else [str(series), *[""] * 5, "FAILED"]
        for series, row, note in outcomes[:_TABLE_ROWS]
    ]
    headings = ("series", "days", "missing", "validation MAE", "naive MAE", "size", "")
    terminal.console(True).print("", terminal.table(headings, rows, left=(0, 6)))
    for line in kept.lines():
        flags.say(line)
    built = sum(outcome.row is not None for outcome in outcomes)
    flags.say(f"{built:,} of {len(outcomes):,} series are in {folder}; {folder / fleet.INDEX} lists them")
    return 1 if reader.failures or built < len(outcomes) else 0
