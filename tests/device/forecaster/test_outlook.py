"""The days ahead, on synthetic roads."""

from pathlib import Path

import numpy as np
import pytest

import kerbcast
from kerbcast.bundle import read_bundle
from kerbcast.clock import DAY_S, LAST_TIME, format_time, parse_time
from kerbcast_tools.demo import synthetic
from tests.support import series

WEEK_S = 7 * DAY_S


def forecaster(content=None):
    return kerbcast.Forecaster(read_bundle(content or series.bundle(), "test.kcb"))


def column(rows, name):
    return np.array([row[name] for row in rows])


def test_it_has_a_row_for_each_interval_with_ordered_quantiles():
    rows = forecaster().outlook(14 * DAY_S, [0.9, 0.1, 0.5])
    assert [parse_time(row["time"]) for row in rows] == list(range(series.CUT, series.CUT + 14 * DAY_S, 900))
    assert list(rows[0]) == ["time", "value", "lower", "upper", "usual", "quantiles"]
    for row in rows:
        high, low, middle = row["quantiles"]
        assert 0 <= row["lower"] <= low <= middle <= high <= row["upper"] and middle == pytest.approx(row["value"])
    assert forecaster().outlook(DAY_S, [0.9, 0.1, 0.5]) == rows[:96]


@pytest.mark.parametrize("model", ["auto", "lokrr", "knn:intervals=hs"])
def test_it_changes_no_later_message(model):
    asked, left_alone = (forecaster(series.bundle(model=model)) for _ in range(2))
    for number, (time, value) in enumerate(series.live(120)):
        if number % 19 == 0:
            asked.outlook(DAY_S)
        if not 40 < number < 50:
            assert asked.feed(time, value) == left_alone.feed(time, value)


def test_it_begins_as_the_last_message_did_and_goes_on_without_a_step():
    subject = forecaster()
    for time, value in series.live(44):
        message = subject.feed(time, round(value * (0.6 if time > series.CUT + 9 * 3600 else 1)))[0]
    rows = subject.outlook(3 * DAY_S)
    for sent, row in zip(message["forecasts"], rows, strict=False):
        assert [row[key] for key in ("value", "lower", "upper", "usual")] == pytest.approx(
            [sent[key] for key in ("value", "lower", "upper", "usual")], abs=0.02
        )
    departure = np.sqrt(column(rows, "value")) - np.sqrt(column(rows, "usual"))
    assert (
        departure[0] < -2 and abs(departure[-1]) < 0.3 and np.abs(np.diff(departure)[3:]).max() < 0.15 * -departure[0]
    )


def test_its_bands_hold_their_share_at_every_lead_and_beat_last_week():
    subject, truth = forecaster(), dict(series.history().readings())
    inside, ours, last_week, widths = [], 0, 0, []
    for time, value in series.live(96 * 60):
        subject.feed(time, value)
        if (time + 900 - series.CUT) % (3 * DAY_S) == 0:
            rows = subject.outlook(WEEK_S, [0.1, 0.9])
            times = [parse_time(row["time"]) for row in rows]
            actual, (low, high) = np.array([truth[t] for t in times]), column(rows, "quantiles").T
            inside.append(((low <= actual) & (actual <= high)).reshape(7, -1).mean(axis=1))
            widths.append(((high - low) / np.sqrt(column(rows, "value")))[[0, 1, 2, 3, -4, -3, -2, -1]])
            ours += np.abs(actual - column(rows, "value")).sum()
            last_week += np.abs(actual - [truth[t - WEEK_S] for t in times]).sum()
    assert np.mean(inside, axis=0).min() > 0.72 and np.mean(inside, axis=0).max() < 0.88
    assert ours < 0.85 * last_week and np.mean(widths, axis=0)[4:].mean() > np.mean(widths, axis=0)[:4].mean()


def test_no_speed_band_passes_the_highest_reading():
    subject, readings = forecaster(series.bundle("speed")), series.live(96, "speed")
    highest = series.history("speed").between(0, readings[-1][0] + 1).values.max() + 0.01
    messages = [message for reading in readings for message in subject.feed(*reading)]
    assert max(each["upper"] for m in series.of_kind(messages, "forecast") for each in m["forecasts"]) <= highest
    assert max(max(message["upper"]) for message in series.of_kind(messages, "day")) <= highest
    assert column(subject.outlook(WEEK_S), "upper").max() <= highest


@pytest.mark.parametrize("days", [3, 35])
@pytest.mark.parametrize("variable", ["flow", "speed"])
def test_a_constant_is_forecast_as_itself(variable, days):
    past = series.history(variable, days=days)
    subject = forecaster(series.train(series.with_values(past, np.full(len(past.times), 7.0))))
    assert {row[key] for row in subject.outlook(DAY_S) for key in ("value", "lower", "upper", "usual")} == {7}


@pytest.mark.parametrize("sample", ["1", "2"])
def test_a_released_bundle_gives_one_straight_after_loading(sample):
    bundle = kerbcast.load_bundle(Path(__file__).parents[2] / "released" / sample / "S1.flow.kcb")
    rows = kerbcast.Forecaster(bundle).outlook(WEEK_S)
    assert len(rows) == WEEK_S // bundle.task.calendar.interval_s
    assert parse_time(rows[0]["time"]) == parse_time(bundle.parts["about"].settings["last"]) + 900


def test_a_new_station_has_one_from_its_first_reading():
    subject = forecaster(series.train(series.history().between(LAST_TIME, LAST_TIME)))
    assert subject.outlook(DAY_S) == []
    subject.feed(series.CUT, 40)
    rows = subject.outlook(WEEK_S)
    assert rows[0]["time"] == format_time(series.CUT + 900)
    assert all(row["lower"] < row["value"] < row["upper"] for row in rows)


def test_it_follows_the_local_clock_over_a_change():
    rows = forecaster(series.bundle(until=synthetic.START + 80 * DAY_S)).outlook(WEEK_S)
    peaks = {}
    for date in ("2026-03-27", "2026-03-30"):
        morning = [row for row in rows if f"{date}T04" < row["time"] < f"{date}T11"]
        peaks[date] = parse_time(max(morning, key=lambda row: row["usual"])["time"]) % DAY_S
    assert peaks["2026-03-27"] - peaks["2026-03-30"] == pytest.approx(3600, abs=900)


@pytest.mark.parametrize(("seconds", "levels"), [(0, []), (15 * DAY_S, []), (np.nan, []), (DAY_S, [1]), (DAY_S, [0])])
def test_a_request_out_of_range_is_refused(seconds, levels):
    with pytest.raises(kerbcast.KerbcastError, match="an outlook"):
        forecaster().outlook(seconds, levels)
