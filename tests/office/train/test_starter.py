"""Stations with little or no past."""

from pathlib import Path

import numpy as np
import pytest

from kerbcast.bundle import load_bundle
from kerbcast.clock import DAY_S, parse_time
from kerbcast.variables import VARIABLES
from kerbcast_tools.demo import synthetic
from kerbcast_tools.train import starter, starter_file
from tests.support import series
from tests.support.command import kerbcast
from tests.support.series import CUT

ZONE = ("--timezone", "Europe/London")


def new_bundle(folder, variable="flow", interval="15m", *flags):
    done = kerbcast("new", "S1", "-o", folder, "--variable", variable, "--interval", interval, *ZONE, *flags)
    assert done.code == 0, done.err
    return (folder / f"S1.{variable}.kcb").read_bytes()


def figures(messages, readings):
    """At the last horizon: the mean error, that of repeating the last reading, and the coverage."""
    actual = dict(readings)
    rows = [(m["observed"], m["forecasts"][-1]) for m in series.of_kind(messages, "forecast")]
    table = [(actual.get(parse_time(f["time"]), np.nan), seen, f["value"], f["lower"], f["upper"]) for seen, f in rows]
    truth, naive, value, lower, upper = np.array([row for row in table if row[0] == row[0]]).T
    return np.abs(truth - value).mean(), np.abs(truth - naive).mean(), np.mean((lower <= truth) & (truth <= upper))


@pytest.mark.parametrize("variable", VARIABLES)
def test_a_new_station_forecasts_from_its_first_reading_and_learns(tmp_path, variable):
    readings = series.live(10 * 96, variable)
    messages = series.feed(series.machine(new_bundle(tmp_path, variable)), readings)
    series.check_contract(messages)
    reasons = [message.get("reason") for message in series.of_kind(messages, "forecast")]
    assert reasons == ["warming_up"] * (7 * 96) + [None] * (3 * 96)
    error, naive, coverage = figures(messages, readings)
    assert error < naive and 0.88 < coverage < 0.995


def test_a_new_station_learns_its_ceiling_and_survives_a_restart(tmp_path):
    content, readings = new_bundle(tmp_path), series.live(5 * 96)
    whole, first, resumed = series.machine(content), series.machine(content), series.machine(content)
    before = series.feed(first, readings[:150])
    series.resume(resumed, first)
    assert before + series.feed(resumed, readings[150:]) == series.feed(whole, readings)
    assert series.feed(whole, [(CUT + 5 * DAY_S, 6000)])[0]["reason"] == "out_of_range"


def test_a_new_station_runs_on_a_box(tmp_path, broker, new_box, new_client):
    box, client = new_box(broker.url), new_client(broker)
    box.install(new_bundle(tmp_path))
    assert kerbcast("inspect", tmp_path / "S1.flow.kcb").code == 0
    series.schema("status").validate(box.start().status())
    client.feed([(CUT, 30)])
    assert client.forecast_from(CUT)["reason"] == "warming_up"


def test_new_does_not_overwrite_a_history(tmp_path):
    (tmp_path / "S1.flow.kcb").write_bytes(series.bundle())
    done = kerbcast("new", "S1", "-o", tmp_path, "--variable", "flow", "--interval", "15m", *ZONE)
    assert done.code == 1 and "--force" in done.err and (tmp_path / "S1.flow.kcb").read_bytes() == series.bundle()


def test_more_history_is_never_clearly_worse():
    readings, errors = series.live(7 * 96), []
    for hours in (1, 24, 72, 13 * 24, 15 * 24, 35 * 24):
        content = series.train(series.history().between(CUT - 3600 * hours, CUT))
        errors.append(figures(series.feed(series.machine(content), readings), readings)[0])
    assert (errors[1:] < 1.04 * np.minimum.accumulate(errors)[:-1]).all(), errors


def test_the_packaged_starter_is_small_and_serves_every_variable():
    assert Path(starter_file.__file__).with_name("starter.kcs").stat().st_size < 300_000
    assert starter_file.packaged_starters().keys() == set(VARIABLES)


def test_a_starter_is_trained_on_any_history_and_is_checked_when_read(tmp_path, monkeypatch):
    monkeypatch.setattr(starter, "ROWS", 40_000)
    monkeypatch.setattr(starter, "_VARIATIONS", 4)
    own = tmp_path / "own.kcs"
    history = series.write_csv(tmp_path / "h.csv", *(synthetic.station(f"T{i}", days=20, seed=i + 1) for i in range(2)))
    done = kerbcast("starter", history, "-o", own, *ZONE, "--jobs", 1)
    assert done.code == 0, done.err
    readings, content = series.live(5 * 96), new_bundle(tmp_path, "flow", "15m", "--starter", own)
    error, naive, _ = figures(series.feed(series.machine(content), readings), readings)
    assert error < 0.8 * naive
    assert (
        load_bundle(tmp_path / "S1.flow.kcb").parts["starter"].settings["id"]
        != starter_file.packaged_starters()["flow"].id
    )
    own.write_bytes(own.read_bytes()[:-200])
    done = kerbcast("new", "S2", "-o", tmp_path, "--variable", "flow", "--interval", "15m", *ZONE, "--starter", own)
    assert done.code == 1 and "own.kcs" in done.err
