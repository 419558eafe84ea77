"""Sample paths, and an outlook that follows a growing road, on synthetic roads."""

import numpy as np
import pytest

import kerbcast
from kerbcast.bundle import read_bundle
from kerbcast.clock import DAY_S, HOUR_S, LAST_TIME
from kerbcast.methods import days_ahead
from kerbcast.methods.days_ahead import ranks_of_paths
from tests.support import series

WEEK_S = 7 * DAY_S


def forecaster(content=None):
    return kerbcast.Forecaster(read_bundle(content or series.bundle(), "test.kcb"))


@pytest.mark.parametrize("variable", ["flow", "speed"])
def test_paths_have_the_outlook_s_quantiles_and_are_the_same_each_time(variable):
    subject, untouched = forecaster(series.bundle(variable)), forecaster(series.bundle(variable))
    for reading in series.live(37, variable):
        subject.feed(*reading), untouched.feed(*reading)
    paths, levels = subject.paths(WEEK_S, 50), (np.arange(50) + 0.5) / 50
    assert np.array_equal(np.sort(paths, axis=0).T, [row["quantiles"] for row in subject.outlook(WEEK_S, levels)])
    assert np.array_equal(paths, subject.copy().paths("7d", np.int64(50)))
    assert np.array_equal(paths[:, :96], subject.paths(DAY_S, 50))
    following = series.live(38, variable)[-1]
    assert subject.feed(*following) == untouched.feed(*following)


def test_a_day_s_total_is_held_by_a_band_far_narrower_than_the_sum_of_the_intervals_bands():
    subject, truth, held, narrowing = forecaster(), series.history(), [], []
    for time, value in series.live(96 * 68):
        subject.feed(time, value)
        if (time + 900 - series.CUT) % DAY_S == 0:
            paths = subject.paths(DAY_S)
            low, high = np.quantile(paths.sum(axis=1), [0.1, 0.9])
            held.append(low <= truth.between(time + 1, time + 1 + DAY_S).values.sum() <= high)
            narrowing.append((high - low) / np.diff(np.quantile(paths, [0.1, 0.9], axis=0).sum(axis=1))[0])
    assert 0.7 <= np.mean(held) <= 0.92 and np.mean(narrowing) < 0.7


@pytest.mark.parametrize("shared", [0.0, 0.5, 0.9])
def test_paths_err_together_as_past_outlooks_did(shared):
    random = np.random.default_rng(0)
    runs = shared**0.5 * random.normal(size=(400, 1)) + (1 - shared) ** 0.5 * random.normal(size=(400, 48))
    runs[random.random(runs.shape) < 0.02] = np.nan
    correlations = np.corrcoef(ranks_of_paths(runs, np.arange(12), 24, 2000).T)
    assert correlations[np.triu_indices(12, 1)].mean() == pytest.approx(shared, abs=0.07)


def test_a_new_station_has_paths_from_its_first_reading():
    subject = forecaster(series.train(series.history().between(LAST_TIME, LAST_TIME)))
    assert subject.paths(DAY_S, 5).shape == (5, 0)
    subject.feed(series.CUT, 40)
    assert (paths := subject.paths(DAY_S, 5)).shape == (5, 96) and np.isfinite(paths).all()


@pytest.mark.parametrize(("seconds", "count"), [(0, 5), (15 * DAY_S, 5), (DAY_S, 0), (DAY_S, 2.5), (DAY_S, 10**7)])
def test_a_request_out_of_range_is_refused(seconds, count):
    with pytest.raises(kerbcast.KerbcastError):
        forecaster().paths(seconds, count)


GROWTH = {
    "a little more each day": (lambda days, hours: 1 + 0.015 * days.clip(0), 0.85),
    "the school run comes back": (lambda days, hours: 1 + 0.3 * (days > 0) * (abs(hours - 8) < 1.5), 0.92),
    "none": (lambda days, hours: 1, 1.01),
}


@pytest.mark.parametrize("growth", GROWTH)
def test_tomorrow_s_outlook_keeps_up_with_a_growing_road(growth, monkeypatch):
    (factor, most), plain, subject, errors = GROWTH[growth], series.history(), series.machine(), np.zeros(2)
    days, hours = (plain.times - series.CUT) / DAY_S, plain.times % DAY_S / HOUR_S
    road, trust = series.with_values(plain, np.round(plain.values * factor(days, hours))), days_ahead._HALF_TRUST
    for time, value in road.between(series.CUT, series.CUT + 21 * DAY_S).readings():
        series.feed(subject, [(time, value)])
        for i, half_trust in enumerate((trust, 1e9) if (time + 900) % DAY_S == 0 else ()):
            monkeypatch.setattr(days_ahead, "_HALF_TRUST", half_trust)
            outlook = subject.outlook(DAY_S)
            errors[i] += np.abs(outlook.value - road.at(outlook.times)).sum()
    assert errors[0] < most * errors[1]
