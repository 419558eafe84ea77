from dataclasses import replace

import numpy as np
import pytest

from kerbcast.bundle import read_bundle
from kerbcast.clock import DAY_S, HOUR_S, parse_time
from kerbcast.forecaster.diagnosis import diagnose
from kerbcast_tools.demo import synthetic
from tests.support import series
from tests.support.series import CUT, events, feed, live, machine, of_kind

START = CUT + DAY_S + 10 * HOUR_S


def changed(variable, factor, days, count):
    return (
        synthetic.with_incident(series.history(variable), START, days * DAY_S, factor)
        .between(CUT, CUT + count * DAY_S)
        .readings()
    )


def error(messages, readings, first):
    actual, made = dict(readings), [m["forecasts"][-1] for m in of_kind(messages, "forecast")]
    return np.mean(
        [abs(f["value"] - actual[at]) for f in made if first <= (at := parse_time(f["time"])) and at in actual]
    )


@pytest.mark.parametrize(
    ("variable", "factor", "model"),
    [
        ("flow", 0.4, "auto"),
        ("flow", 0.6, "fpca"),
        ("flow", 1.3, "gbrt"),
        ("speed", 0.8, "auto"),
    ],
)
def test_a_lasting_change_is_announced_within_two_days_and_carried_over(variable, factor, model):
    content, readings = series.bundle(variable, model), changed(variable, factor, 30, 8)
    subject = machine(content)
    messages = feed(subject, readings)
    series.check_contract(messages)
    (event,) = events(messages)
    assert event["event"] == "regime_changed" and event["ratio"] == pytest.approx(factor, rel=0.12)
    assert parse_time(event["origin"]) <= START + 2 * DAY_S and abs(parse_time(event["since"]) - START) <= 3 * HOUR_S
    clean = live(8 * 96, variable)
    usual = error(feed(machine(content), clean), clean, START + 2 * DAY_S)
    assert error(messages, readings, START + 2 * DAY_S) < 1.25 * factor * usual
    assert {m["quality"] for m in of_kind(messages, "forecast")[-300:]} == {"ok"}
    assert series.logged(subject) == dict(readings) and series.banked(subject) == pytest.approx(dict(readings))


@pytest.mark.parametrize(("variable", "factor"), [("flow", 6), ("speed", 2.2)])
def test_a_change_that_is_too_large_to_believe_is_followed_but_is_suspect(variable, factor):
    readings, clean = changed(variable, factor, 30, 8), live(8 * 96, variable)
    messages, usual = (feed(machine(series.bundle(variable)), each) for each in (readings, clean))
    assert [event["event"] for event in events(messages)] == ["doubt_began"]
    assert error(messages, readings, START + 2 * DAY_S) < 1.25 * factor * error(usual, clean, START + 2 * DAY_S)
    assert {m["reason"] for m in of_kind(messages, "forecast")[-300:]} == {"suspect"}


@pytest.mark.parametrize(("variable", "factor"), [("flow", 0.5), ("flow", 0.03), ("speed", 0.75)])
@pytest.mark.parametrize("days", [3 - 4 / 24, 14, 14.1])
def test_forecasts_are_right_again_two_hours_after_works_end(variable, factor, days):
    end, count = START + round(days * DAY_S), round(days) + 3
    readings, clean = changed(variable, factor, days, count), live(count * 96, variable)
    readings = [(time, float(round(value)) if variable == "flow" else value) for time, value in readings]
    messages, usual = (feed(machine(series.bundle(variable)), each) for each in (readings, clean))
    truth = [reading for reading in clean if reading[0] < end + 14 * HOUR_S]
    assert error(messages, truth, end + 3 * HOUR_S) < 2 * error(usual, truth, end + 3 * HOUR_S)


def test_weekend_works_are_no_lasting_change():
    history = synthetic.with_incident(series.history(), CUT + 4 * DAY_S + 22 * HOUR_S, 55 * HOUR_S, 0.5)
    assert events(feed(machine(), history.between(CUT, CUT + 10 * DAY_S).readings())) == []


def test_the_end_of_a_change_is_announced_and_a_restart_changes_nothing():
    readings, subject, resumed = changed("flow", 0.5, 8, 13), machine(), machine()
    messages = feed(subject, readings[:500])
    series.resume(resumed, subject)
    later = feed(subject, readings[500:])
    assert feed(resumed, readings[500:]) == later
    assert [event["event"] for event in events(messages + later)] == ["regime_changed", "regime_ended"]
    assert not subject.model.bank.regimes.current.size


def test_a_new_bundle_takes_over_a_change_that_its_history_does_not_show():
    old, new = machine(), machine(series.bundle(until=CUT + DAY_S))
    readings = changed("flow", 0.5, 30, 6)
    feed(old, readings[:-1])
    series.resume(new, old)
    assert events(feed(new, readings[-1:]))[-1]["ratio"] == pytest.approx(0.5, rel=0.12)


@pytest.mark.parametrize("factor", [0.4, 1.4])
def test_one_odd_day_and_ordinary_weeks_are_no_change(factor):
    assert events(feed(machine(), changed("flow", factor, 1, 21))) == []


def test_a_build_restates_the_history_before_a_change():
    history = synthetic.with_incident(series.history(), CUT - 9 * DAY_S, 100 * DAY_S, 0.5)
    content, readings = series.train(history.between(0, CUT)), history.between(CUT, CUT + 3 * DAY_S).readings()
    (change,) = read_bundle(content, "").parts["about"].settings["changes"]
    assert change["ratio"] == pytest.approx(0.5, rel=0.1) and change["since"].startswith("2026-01-31")
    always = series.train(replace(history, values=np.round(series.history().values / 2)).between(0, CUT))
    assert error(feed(machine(content), readings), readings, 0) < 1.1 * error(
        feed(machine(always), readings), readings, 0
    )


def test_the_band_reaches_zero_while_the_detector_reads_zeros():
    messages = feed(machine(), changed("flow", 0, 1, 2))
    during = [m for m in messages if parse_time(m["origin"]) >= START + 2 * HOUR_S]
    assert {f["lower"] for m in of_kind(during, "forecast") for f in m["forecasts"]} == {0}
    assert {lower for m in of_kind(during, "day") for lower in m["lower"]} == {0}


def test_a_day_of_errors_far_above_the_bundle_s_is_diagnosed():
    subject, dice = machine(), np.random.default_rng(0)
    feed(subject, live(96))
    assert diagnose(subject) == []
    feed(subject, [(time, float(dice.integers(1, 900))) for time, _ in live(110, start=CUT + DAY_S)])
    assert "in doubt" in diagnose(subject)[0] and subject.accept()
    feed(subject, [(time, float(dice.integers(1, 900))) for time, _ in live(110, start=CUT + DAY_S + 110 * 900)])
    assert "times the bundle's validation error" in diagnose(subject)[0]
