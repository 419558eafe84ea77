"""The settings for a metered link: fewer day curves, and no more decimals than a detector has."""

import numpy as np
import pytest

from kerbcast.clock import DAY_S, HOUR_S, parse_time
from kerbcast.forecaster.output.thrift import Thrift, detector_decimals, round_forecast
from tests.support import series
from tests.support.series import CUT, STEP


def messages_with(thrift, readings, variable="flow"):
    machine = series.machine(series.bundle(variable))
    machine.publisher.thrift = thrift
    return series.feed(machine, readings)


def hours_of_day_curves(messages):
    return [(parse_time(each["start"]) - CUT) / HOUR_S for each in series.of_kind(messages, "day")]


@pytest.mark.parametrize("every", [1, 6, 24])
def test_day_curves_are_counted_from_local_midnight_and_leave_no_hole_in_seq(every):
    messages = messages_with(Thrift(every), series.live(2 * DAY_S // STEP))
    assert hours_of_day_curves(messages) == list(range(every, 49, every))
    assert [each["seq"] for each in messages] == list(range(1, len(messages) + 1))


def test_a_day_curve_that_an_outage_passed_over_comes_with_the_next_reading():
    readings = [each for each in series.live(DAY_S // STEP) if not 10 * HOUR_S <= each[0] - CUT < 14 * HOUR_S]
    assert hours_of_day_curves(messages_with(Thrift(12), readings)) == [14.25, 24]


def test_a_rounded_band_holds_the_same_readings_and_nothing_else_changes():
    full, short = (messages_with(Thrift(1, is_rounded), series.live(96)) for is_rounded in (False, True))
    for whole, rounded in zip(full, short, strict=True):
        series.schema(rounded["kind"]).validate(rounded)
        figures = {"usual", "forecasts", "values", "lower", "upper"}
        assert {key for key in whole if whole[key] != rounded[key]} <= figures
        for before, after in zip(whole.get("forecasts", ()), rounded.get("forecasts", ()), strict=True):
            held = [count for count in range(2000) if before["lower"] <= count <= before["upper"]]
            assert (after["lower"], after["upper"]) == (held[0], held[-1])
            assert type(after["value"]) is int and abs(after["value"] - before["value"]) <= 0.5
    assert all(type(value) is int for value in series.of_kind(short, "day")[0]["values"])


def test_a_band_with_no_possible_reading_in_it_still_holds_its_value():
    message = {"usual": 0.26, "forecasts": [{"value": 0.27, "lower": 0.22, "upper": 0.28, "usual": 0.3}]}
    round_forecast(message, 1)
    assert message == {"usual": 0.3, "forecasts": [{"value": 0.3, "lower": 0.3, "upper": 0.3, "usual": 0.3}]}


@pytest.mark.parametrize(
    ("history", "is_count", "decimals"),
    [
        ([61, 58, np.nan, 44, 65, 70], False, 0),
        ([61.5, 58.1, 44, 65, 107.3], False, 1),
        ([0.01, 0.02, 0.125, 0.3, 0], False, 3),
        ([0, 0, 1, 0], False, 3),
        ([], True, 0),
    ],
)
def test_a_detector_s_decimals_are_those_of_its_history(history, is_count, decimals):
    assert detector_decimals(np.array(history, np.float32), is_count) == decimals
