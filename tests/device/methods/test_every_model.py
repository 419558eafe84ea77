"""One set of checks for every ``--model`` and every kind of interval."""

from dataclasses import replace

import numpy as np
import pytest

from kerbcast.clock import DAY_S, parse_time
from kerbcast.methods.registry import MEMBERS
from kerbcast_tools.demo.synthetic import START, TIMEZONE, with_dropout
from kerbcast_tools.train.assemble import train_bundle
from kerbcast_tools.train.recipe import INTERVALS, MODELS, Recipe, parse_model
from tests.support import series
from tests.support.series import CUT, STEP

SPECS = [
    *MODELS,
    "auto:matrix_profile=true",
    "local-regression:seasonal=false",
    "trajectories:distance=subsequence,outliers=z-score,weights=regression",
    "trajectories:filter=pearson,filter_count=60",
    "knn:distance=correlation",
    *(f"knn:intervals={name}" for name in INTERVALS[1:]),
]


def test_the_checks_reach_every_kind_of_member():
    stacks = [series.machine(series.bundle(model=spec)).model.stack for spec in MODELS]
    assert {type(member) for stack in stacks for member in stack.members} == set(MEMBERS.values())


@pytest.mark.parametrize("spec", SPECS)
def test_it_beats_the_naive_forecast_with_a_fair_band(spec):
    readings = series.live(5 * 96)
    messages, actual = series.feed(series.machine(series.bundle(model=spec)), readings), dict(readings)
    series.check_contract(messages)
    rows = [(m["observed"], m["forecasts"][-1]) for m in series.of_kind(messages, "forecast")[:-4]]
    truth = np.array([actual[parse_time(f["time"])] for _, f in rows])
    naive, value, lower, upper = np.array([(seen, f["value"], f["lower"], f["upper"]) for seen, f in rows]).T
    assert np.abs(value - truth).mean() < 0.7 * np.abs(naive - truth).mean()
    assert 0.85 < np.mean((lower <= truth) & (truth <= upper)) < 0.998


@pytest.mark.parametrize("spec", SPECS)
def test_later_readings_change_no_earlier_message_and_a_restart_changes_no_later_one(spec):
    content, readings = series.bundle(model=spec), series.live(130)
    del readings[70:75], readings[30]
    whole, first = series.feed(series.machine(content), readings), series.machine(content)
    before = series.feed(first, readings[:72])
    series.resume(resumed := series.machine(content), first)
    assert before + series.feed(resumed, readings[72:]) == whole
    other = series.feed(first, [(time, value * 2) for time, value in readings[72:]])
    assert other[0]["forecasts"] != whole[len(before)]["forecasts"]


@pytest.mark.parametrize("spec", SPECS)
def test_what_is_forecast_in_training_ignores_the_bank_s_future(spec):
    """Training runs the members over a bank that already holds later readings. Midnight is among these origins."""
    content, readings = series.bundle(model=spec), series.live(230)
    del readings[100:103]
    whole, cut = series.machine(content).model, series.machine(content).model
    whole.bank.put_many(*map(np.array, zip(*readings, strict=True)))
    for number, (time, value) in enumerate(readings[:200]):
        origin = cut.bank.put(time, value)
        if number % 7 == 0 or 90 < number < 104:
            for member in (*whole.stack.members, *cut.stack.members):
                member.forget(0)
            assert whole.stack.forecast(origin).tolist() == cut.stack.forecast(origin).tolist(), number


@pytest.mark.parametrize("model", MODELS)
def test_two_days_are_enough_and_two_builds_give_the_same_bytes(model):
    past, recipe = series.history().between(0, START + 2 * DAY_S), Recipe(TIMEZONE, parse_model(model))
    content = train_bundle(past, recipe)
    assert content == train_bundle(past, recipe)
    series.check_contract(series.feed(series.machine(content), series.live(200, start=START + 2 * DAY_S)))


def degenerate(kind):
    history = series.history(days=46 if kind == "hole" else 16)
    sparse = np.random.default_rng(0).poisson(0.03, len(history.times)).astype(float)
    return {
        "constant": replace(history, values=np.full(len(history.times), 12.0)),
        "zero": replace(history, values=np.zeros(len(history.times))),
        "mostly zeros": replace(history, values=sparse),
        "hole": with_dropout(history, START + 8 * DAY_S, 31 * DAY_S),
    }[kind]


@pytest.mark.parametrize("kind", ["constant", "zero", "mostly zeros", "hole"])
@pytest.mark.parametrize("model", MODELS)
def test_a_degenerate_series_gives_finite_ordered_forecasts(model, kind):
    history = degenerate(kind)
    cut = int(history.times[-1]) + STEP - DAY_S
    messages = series.feed(series.machine(series.train(history.between(0, cut), model)), history.readings()[-96:])
    series.check_contract(messages)
    values = [f["value"] for message in series.of_kind(messages, "forecast") for f in message["forecasts"]]
    assert np.mean(values) == pytest.approx(history.values[-96:].mean(), rel=0.5 if kind == "hole" else 0.01, abs=0.1)
    assert kind == "hole" or not series.of_kind(messages, "detector")


def test_knn_forecasts_six_steps():
    content = series.train(series.history().between(0, CUT), "knn", horizons_s=tuple(range(STEP, 7 * STEP, STEP)))
    (message,) = series.feed(series.machine(content), series.live(1))
    assert [f["time"][11:16] for f in message["forecasts"]] == ["00:15", "00:30", "00:45", "01:00", "01:15", "01:30"]


def test_a_full_build_gives_the_same_bytes_twice():
    assert train_bundle(series.history().between(0, CUT), Recipe(TIMEZONE, parse_model("auto"))) == series.bundle()
