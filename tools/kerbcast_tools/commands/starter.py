"""Train a starter on your roads. It is the model that a station uses while it has little history.

Example: kerbcast starter downloads/ -o roads.kcs --timezone Europe/London

Give history files, or a TOML file with a [[history]] table for each set of files: files, timezone, and perhaps
holidays, variable, until and credit. Use the result with `kerbcast new --starter` or `kerbcast build --starter`.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from kerbcast.clock import LAST_TIME, parse_time
from kerbcast.errors import KerbcastError, ReadingError, UsageError
from kerbcast.toml_file import Table, Text, WrongKeyError, in_file, one_of, read_toml, typed
from kerbcast.variables import VARIABLES
from kerbcast_tools.commands import flags
from kerbcast_tools.interface.options import ModelOptions, Options, ReadOptions

if TYPE_CHECKING:
    from kerbcast_tools.train.starter import Source


class _HistoryTable(Table):
    files: tuple[Text, ...] = ()
    timezone: Text = ""
    holidays: Text = ""
    variable: Annotated[str, one_of(VARIABLES)] | None = None
    until: Text | None = None
    credit: Text = ""


class _SourcesFile(Table):
    history: tuple[_HistoryTable, ...] = ()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("history", nargs="*", metavar="HISTORY", help="files, folders or globs")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", required=True, help="such as roads.kcs")
    parser.add_argument(
        "--sources", type=Path, metavar="FILE.toml", help="histories from several zones, in place of HISTORY"
    )
    parser.add_argument("--data", type=Path, metavar="DIR", help="the folder that the files in --sources lie under")
    parser.add_argument(
        "--credit", action="append", default=[], metavar="TEXT", help="who published the data, kept in the file"
    )
    flags.add_options(parser, ModelOptions, only=("holidays", "jobs", "scheduler"))
    flags.add_options(parser, ReadOptions)


def _read(files: list[str], options: Options, until: int = LAST_TIME) -> list["Source"]:
    from kerbcast_tools.ingest.reader import HistoryReader
    from kerbcast_tools.train.starter import sample_of

    recipe = options.recipe()
    with HistoryReader(files, options.hints(), flags.say) as reader:
        chosen = [series for name in VARIABLES for series in sample_of(s for s in reader.series if s.variable == name)]
        histories = [history.between(0, until) for history in reader.histories(chosen)]
        if reader.failures:
            raise KerbcastError("no starter was trained, as some history could not be read")
    return [(history, recipe) for history in histories if len(history.times)]


def _read_sources(arguments: argparse.Namespace) -> tuple[list["Source"], list[str]]:
    """The series, and their credits."""
    sources, folder = [], arguments.data or arguments.sources.parent
    with in_file(arguments.sources):
        tables = typed(read_toml(arguments.sources), _SourcesFile).history
        for number, table in enumerate(tables, 1):
            try:
                until = LAST_TIME if table.until is None else parse_time(table.until)
            except ReadingError as error:
                raise WrongKeyError(f"history[{number}].until", str(error)) from None
            options = flags.options_of(
                arguments, timezone=table.timezone, holidays=table.holidays, variable=table.variable
            )
            sources += _read([str(folder / name) for name in table.files], options, until)
    return sources, [table.credit for table in tables]


def run(arguments: argparse.Namespace) -> int:
    from kerbcast.files import write_atomically
    from kerbcast_tools.train.starter import by_variable, train_starter
    from kerbcast_tools.train.starter_file import write_starters
    from kerbcast_tools.train.workers import run_jobs

    if bool(arguments.sources) == bool(arguments.history) or (arguments.history and not arguments.timezone):
        raise UsageError("give history files with --timezone, or else --sources")
    if not arguments.output.parent.is_dir():
        raise KerbcastError(f"{arguments.output.parent}: no such folder")
    options = flags.options_of(arguments)
    starters, runner = {}, partial(run_jobs, cores=options["jobs"], scheduler=options["scheduler"])
    every_source, credits = _read_sources(arguments) if arguments.sources else (_read(arguments.history, options), [])
    for variable, sources in by_variable(every_source).items():
        flags.say(f"training on {len(sources)} series of {variable}")
        try:
            starters[variable] = train_starter(sources, runner).crediting([*credits, *arguments.credit])
        except KerbcastError as error:
            raise KerbcastError(f"{variable}: {error}") from None
    write_atomically(arguments.output, content := write_starters(starters))
    flags.say(f"wrote {arguments.output}: {', '.join(starters)}, {len(content) / 1000:.0f} kB")
    return 0
