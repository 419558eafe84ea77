"""An explanation adds up, and its neighbours are those of a plain search."""

import json
from datetime import date

import numpy as np
import pytest

from kerbcast import Forecaster, KerbcastError
from kerbcast.bundle import read_bundle
from kerbcast.bundle.day_names import Event
from kerbcast.clock import DAY_S, HOUR_S, format_time
from kerbcast.kernels.layout import EXPECTED, FILLED
from kerbcast_tools.demo.synthetic import with_incident
from tests.reference import neighbours as reference
from tests.support import series
from tests.support.series import CUT

AVERAGING = {
    "values": (lambda x: x, lambda x: x),
    "square roots": (lambda x: np.sqrt(x + 1), lambda x: x * x - 1),
    "logarithms": (np.log1p, np.expm1),
}


def forecaster(content):
    return Forecaster(read_bundle(content, "test.kcb"))


def check_that_it_adds_up(explanation, message):
    for key in ("origin", "usual"):
        assert explanation[key] == message[key]
    assert [{key: ours[key] for key in message["forecasts"][0]} for ours in explanation["forecasts"]] == message[
        "forecasts"
    ]
    if explanation["members"]:
        there, back = AVERAGING[explanation["averaged_as"]]
        mean = back(np.nanmean(there(np.array(list(explanation["members"].values()), float)), axis=0))
        assert explanation["blend"] == pytest.approx(mean, abs=0.01)
    total = np.sum([explanation["blend"], explanation["correction"], *explanation["adjustments"].values()], axis=0)
    assert total == pytest.approx([each["value"] for each in message["forecasts"]], abs=0.01)


def follow(subject, readings):
    """The explanations, each of which is checked against its message."""
    explanations = []
    for reading in readings:
        (message,) = series.of_kind(subject.feed(*reading), "forecast")
        explanations.append(subject.explain())
        check_that_it_adds_up(explanations[-1], message)
    json.dumps(explanations, allow_nan=False)
    return explanations


@pytest.mark.parametrize("variable", ["flow", "speed", "travel_time"])
def test_on_an_ordinary_day_the_members_and_the_trees_give_the_published_value(variable):
    explanations = follow(forecaster(series.bundle(variable)), series.live(96, variable))
    assert set(explanations[30]["members"]) == {"neighbours", "local-regression", "lokrr", "ridge"}
    assert any(abs(each["correction"][0]) > 0.1 for each in explanations)
    assert all(set(each["adjustments"]) <= {"far_from_usual", "kept_possible"} for each in explanations)


@pytest.mark.parametrize("model", ["knn", "lokrr", "gbrt", "fpca"])
def test_every_kind_of_model_adds_up(model):
    explanations = follow(forecaster(series.bundle(model=model)), series.live(40))
    assert bool(explanations[-1]["neighbours"]) == (model == "knn")


@pytest.mark.parametrize(
    ("variable", "length_s", "factor", "adjustment"),
    [("speed", 5 * HOUR_S, 0.1, "held"), ("flow", 9 * DAY_S, 0.6, "lasting_change")],
)
def test_on_a_bad_day_each_adjustment_is_named(variable, length_s, factor, adjustment):
    start = CUT + 10 * HOUR_S
    readings = (
        with_incident(series.history(variable), start, length_s, factor).between(CUT, start + length_s).readings()
    )
    sizes = follow(forecaster(series.bundle(variable)), readings)[-1]["adjustments"][adjustment]
    assert sizes[0] < -5


def test_it_changes_no_later_message():
    asked, unasked = forecaster(series.bundle("speed")), forecaster(series.bundle("speed"))
    for time, value in series.live(200, "speed"):
        asked.explain()
        assert asked.feed(time, value) == unasked.feed(time, value)


def test_its_neighbours_are_those_that_a_slow_search_finds():
    subject, readings = forecaster(series.bundle("speed")), dict(series.history("speed").readings())
    bank, search = subject._series.model.bank, subject._series.model.stack.neighbours.search
    for number, reading in enumerate(series.live(90, "speed")):
        subject.feed(*reading)
        if number % 11:
            continue
        origin, (lags, count, radius) = bank.head, search.hourly[number // 4].tolist()
        candidates = [
            at for at in range(bank.warm, origin - 3) if min((at - origin) % 96, (origin - at) % 96) <= radius
        ]

        def trajectory(at, lags=lags):
            return np.append(bank.tracks[FILLED, at - lags + 1 : at + 1], bank.tracks[EXPECTED, at + 4]).astype(float)

        def measure(x, y):
            return np.sqrt(reference.weighted(x[:-1], y[:-1]) ** 2 + search.profile_weight * (x[-1] - y[-1]) ** 2)

        positions, distances = reference.nearest(
            trajectory, origin, candidates, measure, min(count, len(candidates) // 2)
        )
        found, times = subject.explain()["neighbours"], bank.times_of(positions).tolist()
        assert [each["origin"] for each in found] == list(map(format_time, times))
        assert [each["distance"] for each in found] == pytest.approx(distances, rel=1e-4)
        for each, time in zip(found, times, strict=True):
            assert [each["observed"], *each["followed"]] == pytest.approx([readings[time + 900 * i] for i in range(5)])


def test_it_names_the_day():
    day = date(2026, 2, 9).toordinal()
    subject = forecaster(series.train(series.history().between(0, CUT), calendar=(Event(day, day, "Fair"),)))
    assert (subject.explain()["named_day"], subject.explain()["forecasts"][0]["named_day"]) == (None, "Fair")


def test_with_no_reading_there_is_nothing_to_explain():
    with pytest.raises(KerbcastError, match="has no reading yet"):
        forecaster(series.train(series.history().between(0, 0))).explain()
