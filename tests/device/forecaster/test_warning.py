"""Warnings of congestion, on synthetic roads."""

import json
from itertools import groupby

import numpy as np
import pytest

from kerbcast.bundle.limit import Limit
from kerbcast.clock import DAY_S, HOUR_S, LAST_TIME
from kerbcast_tools.demo import synthetic
from tests.support import series
from tests.support.box import READING
from tests.support.command import kerbcast

NOON = series.CUT + 12 * HOUR_S


def warnings_of(subject, readings):
    return [message["warning"] for message in series.of_kind(series.feed(subject, readings), "forecast")]


def spells(warnings):
    return [state for state, _ in groupby(warning["state"] for warning in warnings)]


def at_noon():
    subject = series.machine(series.bundle("speed"))
    series.feed(subject, series.live(48, "speed"))
    return subject


def from_noon(values):
    return [(NOON + 900 * i, value) for i, value in enumerate(values)]


def test_the_chance_is_near_how_often_it_comes_true_and_rush_hours_are_foreseen():
    readings = series.live(96 * 28, "speed")
    messages = series.feed(series.machine(series.bundle("speed")), readings)
    series.check_contract(messages)
    warnings = [message["warning"] for message in series.of_kind(messages, "forecast")]
    limit = round(0.7 * np.quantile(series.history("speed").between(0, series.CUT).values, 0.85), 1)
    assert {(each["below"], each["within_s"]) for each in warnings} == {(limit, 1800)}
    slow, chances = np.array([value < limit for _, value in readings]), np.array([w["chance"] for w in warnings])
    came, said = (slow[1:-1] | slow[2:])[~slow[:-2]], chances[:-2][~slow[:-2]]
    assert (
        came[said > 0.5].mean() == pytest.approx(said[said > 0.5].mean(), abs=0.15) and came[said < 0.1].mean() < 0.01
    )
    assert all(warning["state"] == "now" for warning, is_slow in zip(warnings, slow, strict=True) if is_slow)
    states = " ".join(spells(warnings))
    assert states.count("clear expected now") > 3 * states.count("clear now")


def test_a_speed_that_hovers_about_the_limit_is_one_jam():
    hovering = [104, 103, 70, 77, 72, 78, 73, 77, 71, 95, 103, 104, 102, 105]
    assert [state for state in spells(warnings_of(at_noon(), from_noon(hovering))) if state != "expected"] == [
        *("clear", "now", "clear")
    ]


@pytest.mark.parametrize("value", [0, 399])
def test_a_dead_or_wild_detector_raises_none(value):
    assert spells(warnings_of(at_noon(), from_noon([value] * 30))) == ["clear"]


def test_a_doubted_detector_warns_of_what_it_reads_but_expects_nothing():
    in_mph = [(time, round(value / 1.609, 1)) for time, value in series.live(96 * 3, "speed")]
    in_km_h = [(time, round(value * 1.609, 1)) for time, value in series.live(96 * 5, "speed")]
    for readings, states in ((in_mph, {"now"}), (in_km_h, {"now", "clear"})):
        forecasts = series.of_kind(series.feed(series.machine(series.bundle("speed")), readings), "forecast")
        assert {message["warning"]["state"] for message in forecasts if message.get("reason") == "suspect"} == states


def test_a_warning_runs_out_in_a_silence_and_the_road_is_then_not_known():
    subject, found = at_noon(), []
    assert spells(warnings_of(subject, from_noon([30]))) == ["now"]
    for _ in range(3):
        subject.silence(1)
        warning = series.of_kind(subject.messages(), "forecast")[-1]["warning"]
        found.append((warning["state"], warning.get("known", True)))
    assert found == [("now", True), ("now", False), ("clear", False)]


def test_its_state_outlasts_a_restart():
    subject, resumed, rest = at_noon(), series.machine(series.bundle("speed")), from_noon([60, 61, 77, 78])
    series.feed(subject, rest[:2])
    series.resume(resumed, subject)
    assert series.feed(resumed, rest[2:]) == series.feed(subject, rest[2:])


def test_a_new_station_has_a_limit_from_its_first_reading():
    empty = synthetic.station("S1", "travel_time").between(LAST_TIME, LAST_TIME)
    readings = synthetic.station("S1", "travel_time", 3).readings()
    warnings = warnings_of(series.machine(series.train(empty)), readings)
    assert all(warning["above"] == pytest.approx(18_000 / 108 / 0.7, rel=0.05) for warning in warnings)
    assert "now" in spells(warnings)


def test_a_flow_has_a_limit_only_if_it_is_given_one_and_every_forecast_has_its_usual():
    forecasts = series.of_kind(series.feed(series.machine(), series.live(40)), "forecast")
    assert not any("warning" in message for message in forecasts)
    assert (
        forecasts[30]["forecasts"][0]["usual"]
        == forecasts[31]["usual"]
        == pytest.approx(forecasts[31]["observed"], rel=0.3)
    )
    limited = series.train(series.history().between(0, series.CUT), limits=(("flow", Limit("above", 650)),))
    assert spells(warnings_of(series.machine(limited), series.live(40)))[:3] == ["clear", "expected", "now"]
    outlook = series.machine(limited).outlook(DAY_S)
    assert outlook.chance[outlook.value > 750].min() > 0.7 and outlook.chance[outlook.value < 450].max() < 0.05


def test_the_box_s_own_file_overrides_the_bundle(broker, new_box, new_client):
    box, client = new_box(broker.url), new_client(broker)
    with box.config.open("a") as config:
        config.write('\n[[warning]]\nvariable = "flow"\nabove = 900\n')
        config.write('[[warning]]\nstation = "S1"\nvariable = "flow"\nabove = 20\n')
    box.start()
    client.publish(READING, json.dumps({"time": series.CUT, "flow": 33}))
    warning = client.forecast_from(series.CUT)["warning"]
    assert (warning["above"], warning["state"]) == (20, "now")


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        ("below = 45", "warning[1].variable is not set"),
        ('variable = "flow"\nbelow = 1\nabove = 2', "exactly one of"),
        ('variable = "flow"\nabove = "many"', "must be a number above 0"),
        ('variable = "flow"\nstation = "S2"\noff = true', "is for S2 flow, which is not served"),
    ],
)
def test_a_wrong_warning_table_is_named(table, complaint, tmp_path):
    (tmp_path / "S1.kcb").write_bytes(series.bundle())
    config = tmp_path / "box.toml"
    config.write_text(f'bundles = "."\nstate = "s"\n[broker]\nurl = "mqtt://127.0.0.1:1"\n[[warning]]\n{table}\n')
    done = kerbcast("run", "--check", "--config", config)
    assert done.code and complaint in done.err


def test_a_deep_jam_on_a_road_that_never_jams_raises_a_warning_and_no_doubt():
    road = synthetic.with_incident(series.history("speed", load=0.7), NOON, 2 * HOUR_S, 0.3)
    subject = series.machine(series.train(road.between(0, series.CUT)))
    messages = series.feed(subject, road.between(series.CUT, series.CUT + 3 * DAY_S).readings())
    forecasts = series.of_kind(messages, "forecast")
    assert "now" in spells([m["warning"] for m in forecasts]) and {m["quality"] for m in forecasts} == {"ok"}
