"""Synthetic series and their bundles, built once for all tests."""

import hashlib
import json
from copy import deepcopy
from dataclasses import replace
from functools import cache
from importlib import resources

import jsonschema

from kerbcast.box.state.migration import open_snapshot
from kerbcast.bundle import read_bundle, write_bundle
from kerbcast.bundle.archive import Part, Parts
from kerbcast.clock import DAY_S, LAST_TIME, format_time
from kerbcast.forecaster.intake.reading import Sample
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast_tools.demo import synthetic
from kerbcast_tools.train.assemble import train_bundle
from kerbcast_tools.train.recipe import Recipe, parse_model
from tests.support.once import locked

DAYS = 35
CUT = synthetic.START + DAYS * DAY_S  # a Monday's midnight, where the usual bundles end
STEP = 900
shelf = None  # the folder that built bundles are kept in


def history(variable="flow", days=DAYS + 70, **options):
    return synthetic.station("S1", variable, days, **options)


def train(past, model="auto", timezone=synthetic.TIMEZONE, **options):
    recipe = Recipe(timezone, parse_model(model), **options)
    with locked(shelf / hashlib.sha256(f"{past.digest()} {recipe}".encode()).hexdigest()) as path:
        if not path.exists():
            path.write_bytes(train_bundle(past, recipe))
        return path.read_bytes()


def bundle(variable="flow", model="auto", until=CUT):
    return train(history(variable).between(0, until), model)


def edited(content, name, settings=None, **arrays):
    """The bundle with one part changed, and its checksums made good."""
    parts = read_bundle(content, "test").parts
    part = Part(parts[name].settings | (settings or {}), parts[name].arrays | arrays)
    return write_bundle(Parts(parts | {name: part}))


def renamed(content, station):
    return edited(content, "task", {"station": station})


def machine(content=None):
    return SeriesForecaster(read_bundle(content or bundle(), "test.kcb"))


def snapshot_of(source):
    return open_snapshot(source.snapshot(), source.log, source.model.history_end)


def hand_over(running, successor):
    """A swap of bundles, or a restart if both have the same one."""
    if running.bundle_id == successor.bundle_id:
        successor.restore(snapshot_of(running), running.log)
    else:
        successor.take_over(running)


def resume(subject, source):
    """As after a restart: ``subject`` shares nothing with ``source``, which can go on beside it."""
    subject.restore(snapshot_of(source), deepcopy(source.log))


def logged(subject):
    rows = subject.log.rows()
    return dict(zip(rows["time"].tolist(), rows["value"].tolist(), strict=True))


def banked(subject):
    """The readings that the bank has after the bundle's history."""
    bank = subject.model.bank
    times, values = bank.readings_from(bank.last_position_until(subject.model.history_end) + 1)
    return {time: value for time, value in zip(times.tolist(), values.tolist(), strict=True) if value == value}


def live(count, variable="flow", start=CUT):
    return history(variable).between(start, LAST_TIME).readings()[:count]


def with_values(source, values):
    return replace(source, values=values)


def feed(subject, readings):
    return [message for time, value in readings for message in subject.feed(Sample(time, value))]


def of_kind(messages, kind):
    return [message for message in messages if message["kind"] == kind]


def payload(time, value, variable="flow", **fields):
    return json.dumps({"time": format_time(time), variable: value, **fields})


def write_csv(path, *histories):
    rows = [
        f"{format_time(time)},{source.series.station},{source.series.variable},{value:g}\n"
        for source in histories
        for time, value in source.readings()
    ]
    path.write_text("time,station,variable,value\n" + "".join(rows))
    return path


@cache
def schema(kind):
    found = json.loads(resources.files("kerbcast").joinpath("schemas", f"{kind}.json").read_text())
    jsonschema.Draft202012Validator.check_schema(found)
    return jsonschema.Draft202012Validator(found)


def check_contract(messages, every=25):
    """Strict JSON, ordered bounds, ``seq`` without a gap, and a sample of each kind against its schema."""
    assert messages
    json.dumps(messages, allow_nan=False)
    assert [message["seq"] for message in messages] == list(range(messages[0]["seq"], messages[-1]["seq"] + 1))
    for message in of_kind(messages, "forecast"):
        assert all(0 <= f["lower"] <= f["value"] <= f["upper"] for f in message["forecasts"])
    for message in of_kind(messages, "day"):
        rows = zip(message["lower"], message["values"], message["upper"], strict=True)
        assert all(0 <= lower <= value <= upper for lower, value, upper in rows)
    for kind in ("forecast", "day", "detector"):
        for message in of_kind(messages, kind)[:: 1 if kind == "detector" else every]:
            schema(kind).validate(message)
            assert message.keys() <= schema(kind).schema["properties"].keys()


def events(messages):
    return [message for message in messages if "event" in message]
