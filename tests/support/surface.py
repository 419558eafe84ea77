"""All that a program or a stored file can rely on, as one line of text for each fact.

``python -m tests.support.surface`` prints the facts that ``tests/released/surface/`` does not have yet.
"""

import argparse
import dataclasses
import enum
import inspect
import json
import tempfile
import time
import typing
import warnings
from importlib import resources
from pathlib import Path

import polars as pl

import kerbcast
import kerbcast_tools
from kerbcast import cli
from kerbcast.box.config import controllers, inputs, settings
from kerbcast.box.state import journal_events
from kerbcast.csv_files import ReadingsCsv
from kerbcast.forecaster.detector.detector import Detector
from kerbcast.forecaster.model.model import Model
from kerbcast.forecaster.output.publisher import Publisher
from kerbcast.mqtt.endpoint import BrokerTable
from kerbcast.mqtt.topics import Topics
from kerbcast.route.corridor import Corridor
from kerbcast.route.road import Road
from kerbcast.series import SeriesId
from kerbcast_tools.dashboard import history as downloads
from kerbcast_tools.dashboard.archive import Archive
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.fleet import Viewing
from kerbcast_tools.dashboard.metrics import BoardMetrics
from kerbcast_tools.dashboard.series import Series
from kerbcast_tools.dashboard.web import Pages
from kerbcast_tools.demo import synthetic
from kerbcast_tools.ingest.layout import Layout, Rule, Value

RECORDS = Path(__file__).parents[1] / "released" / "surface"


def flags():
    commands = cli._commands("")
    (choices,) = (each for each in cli._parser(commands)._actions if isinstance(each, argparse._SubParsersAction))
    for command, parser in choices.choices.items():
        positionals = [action for action in parser._actions if not action.option_strings]
        yield f"command {command} takes {[action.nargs or 1 for action in positionals]}"
        for action in parser._actions:
            for flag in action.option_strings:
                yield f"flag {command} {flag} {'alone' if action.nargs == 0 else 'with a value'}"
                if isinstance(action, argparse._AppendAction):
                    yield f"flag {command} {flag} repeats"
                if not action.required:
                    yield f"flag {command} {flag} may be left out"
                yield from (f"flag {command} {flag} {choice}" for choice in action.choices or ())


def _parameters(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        where = "by keyword" if each.kind == each.KEYWORD_ONLY else f"at {place}"
        default = "" if each.default is each.empty else f" = {each.default!r}"
        yield f"python {name}({each.name}{default}) {where}"


def python():
    for package in (kerbcast, kerbcast_tools):
        for name in package.__all__:
            found, name = getattr(package, name), f"{package.__name__}.{name}"
            yield f"python {name}"
            if inspect.isfunction(found):
                yield from _parameters(name, found)
            elif inspect.isclass(found):
                yield from _members(name, found)
    yield f"pickle {kerbcast.Forecaster.__module__} {kerbcast.Forecaster._unpacked.__qualname__}"


def _members(name, kind):
    yield from (f"python {name} is a {base.__name__}" for base in kind.__mro__[1:-1])
    for member in sorted({*vars(kind), *getattr(kind, "__annotations__", ())}):
        # Only ``backtest`` makes a Backtest.
        if not member.startswith("_") or (member == "__init__" and kind is not kerbcast_tools.Backtest):
            yield f"python {name}.{member}"
            if callable(method := getattr(kind, member, None)):
                yield from _parameters(f"{name}.{member}", method)


def tables(folder):
    """Each table's columns are one fact, since a program may count on their number and their order."""
    flows = synthetic.station("61", "flow", days=12)
    times = pl.Series(flows.times * 1000).cast(pl.Datetime("ms", "UTC"))
    history = pl.DataFrame({"time": times, "station": 61, "flow": flows.values})
    given = {"timezone": synthetic.TIMEZONE}
    kerbcast_tools.build(history, output=folder, model="knn", **given)
    yield f"table index.csv {(folder / 'index.csv').read_text('utf-8').splitlines()[0]!r}"
    output, given = folder / "out.csv", given | {"model": "knn"}
    calls = {
        "forecast": lambda **more: kerbcast_tools.forecast(history, quantiles=0.1, **given, **more),
        "forecast per day": lambda **more: kerbcast_tools.forecast(history, per="day", **given, **more),
        "closures": lambda **more: kerbcast_tools.closures(history, capacity=1500, ahead="1d", **given, **more),
    }
    frames = {"read": kerbcast_tools.read(history, timezone="UTC")}
    kerbcast_tools.read(history, timezone="UTC", output=output)
    yield f"table read.csv {output.read_text('utf-8').splitlines()[0]!r}"
    for name, call in calls.items():
        frames[name] = call(output=output)
        yield f"table {name}.csv {output.read_text('utf-8').splitlines()[0]!r}"
    found = kerbcast_tools.backtest(history, test_days=1, no_lightgbm=True, output=output, **given)
    yield f"table backtest.csv {output.read_text('utf-8').splitlines()[0]!r}"
    for name, frame in (frames | {"backtest rows": found.rows, "backtest scores": found.scores}).items():
        yield f"table {name} {', '.join(f'{column}: {kind.base_type()}' for column, kind in frame.schema.items())}"
    yield from (f"backtest's JSON has {key}" for key in found.series[0])


def dashboard(folder):
    board = Board(Archive(folder / "history.sqlite"))
    for station, variable, unit in (("S1", "flow", "veh"), ("Süd", "speed", "mph")):
        chosen = [Series(1, station, variable, unit=unit, heard_at=time.time())]
        for name, table in downloads.TABLES.items():
            yield f"table {name}.csv of {station} {next(table(board.archive, chosen))!a}"
        yield f"table export of {station} {ReadingsCsv({chosen[0].name: unit}).header()!a}"
    yield from (f"address {route.path}" for route in Pages(board, Viewing()).app().routes)
    for metric in BoardMetrics(board, Viewing()).collect():
        yield f"metric {metric.name} {metric.type} {list(metric._labelnames)}"
    yield from _saved("dashboard.series", Series)
    board.archive.db.close()


def topics():
    given = {"station": "S/1", "series": SeriesId("S/1", "flow"), "box": "b.1", "kind": "KIND", "number": 2}
    for name in ("reading", "vehicle", "output", "status", "poller", "update", "order_index", "piece", "answer"):
        method = getattr(Topics(), name)
        yield f"topic {method(*(given[each] for each in inspect.signature(method).parameters))}"


def _schema_fields(name, schema):
    if isinstance(schema, list):
        for each in schema:
            yield from _schema_fields(name, each)
    elif isinstance(schema, dict):
        for field, own in schema.get("properties", {}).items():
            yield f"message {name}.{field}"
            yield from _schema_fields(f"{name}.{field}", own)
        yield from (f"message {name} may be {choice}" for choice in schema.get("enum", ()))
        for key in ("items", "anyOf", "oneOf", "allOf", "then"):
            yield from _schema_fields(name, schema.get(key))


def messages():
    for file in resources.files("kerbcast").joinpath("schemas").iterdir():
        yield from _schema_fields(file.name.removesuffix(".json"), json.loads(file.read_text()))


def setting_keys():
    tables = {"": settings.BoxFile, "broker.": BrokerTable, "uplink.": BrokerTable, "input.": inputs.InputTable}
    tables |= {"warning.": settings.WarningTable, "controller.": controllers.ControllerTable}
    tables |= {"updates.": settings.UpdatesTable, "outbox.": settings.OutboxTable, "health.": settings.HealthTable}
    yield from (f"setting {table}{key}" for table, kind in tables.items() for key in kind.__struct_fields__)
    for table, kind in {"": Layout, "values.": Value, "missing_if.": Rule, "skip_if.": Rule}.items():
        yield from (f"layout {table}{field.name}" for field in dataclasses.fields(kind))


def _saved(path, kind):
    """The keys, places and names under which ``kerbcast.saving`` stores a value of this type."""
    if dataclasses.is_dataclass(kind):
        for field in dataclasses.fields(kind):
            yield f"saved {path}.{field.name.lstrip('_')}"
            yield from _saved(f"{path}.{field.name.lstrip('_')}", field.type)
    elif hasattr(kind, "_fields") or hasattr(kind, "__struct_fields__"):
        for place, (name, own) in enumerate(kind.__annotations__.items()):
            yield f"saved {path}[{place}] is {name}"
            yield from _saved(f"{path}[{place}]", own)
    elif isinstance(kind, enum.EnumType):
        yield from (f"saved {path} may be {name}" for name in kind.__members__)
    else:
        for argument in typing.get_args(kind):
            yield from _saved(path, argument)


def saved_fields():
    roots = {"detector": Detector, "model": Model, "publisher": Publisher, "corridor": Corridor, "road": Road}
    for name, kind in (roots | {f"journal.{name}": kind for name, kind in journal_events._BY_NAME.items()}).items():
        yield f"saved {name}"
        yield from _saved(name, kind)


def facts():
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore", category=UserWarning):
        with_files = [*tables(Path(name)), *dashboard(Path(name))]
    return {*flags(), *python(), *with_files, *topics(), *messages(), *setting_keys(), *saved_fields()}


def recorded():
    released = {line for file in RECORDS.glob("*.txt") for line in file.read_text("utf-8").splitlines()}
    return released - set((RECORDS / "superseded.list").read_text("utf-8").splitlines())


if __name__ == "__main__":
    for fact in sorted(facts() - recorded()):
        print(fact)
