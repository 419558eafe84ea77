import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kerbcast.bundle import Task
from kerbcast.clock import Calendar
from kerbcast.errors import ReadingError
from kerbcast.forecaster.intake import Intake
from kerbcast.forecaster.reading import RATE, TOTAL, Sample
from kerbcast.series import SeriesId
from tests.support.series import CUT


def closed(samples, variable="flow", unit=""):
    """Each interval's offset, value (None if missing) and whether it was whole. The intake restarts at every sample."""
    task, saved, found = Task(SeriesId("S1", variable), unit, Calendar("UTC", 300), (300,), 0.95), None, []
    for sample in samples:
        intake = Intake(task)
        if saved:
            intake.load(saved)
        found += intake.add(sample._replace(time=CUT + sample.time))
        saved = intake.save()
    return [(time - CUT, None if math.isnan(value) else value, whole) for time, value, whole in found]


@given(st.permutations([Sample(30 * i, i + lane, 30, str(lane), 2) for i in range(10) for lane in (0, 1)]))
def test_spans_and_lanes_add_up_in_any_order_and_repeats_count_once(samples):
    assert closed(samples[:5] + samples) == [(0, 100, True)]


def test_an_incomplete_count_is_scaled_or_missing_but_never_low():
    assert closed([Sample(30 * i, 3, 30) for i in range(13) if i != 4]) == [(0, 30, False)]
    assert closed([Sample(30 * i, 3, 30) for i in range(13) if i % 2 == 0]) == [(0, None, False)]
    assert closed([Sample(30 * i, 3, 30, "1", 2) for i in range(13)]) == [(0, None, False)]


def test_speed_is_weighted_by_flow_and_an_empty_lane_is_no_gap():
    lanes = [Sample(0, 100, 0, "1", 3, 30), Sample(0, 60, 0, "2", 3, 10), Sample(0, None, 0, "3", 3, 0)]
    assert closed(lanes, "speed") == [(0, 90, True)]


def test_rates_units_and_end_stamps_are_converted():
    assert closed([Sample(300, 1200, measure=RATE, ends=True)]) == [(0, 100, True)]
    assert closed([Sample(2, 50, unit="mph")], "speed", "km/h") == [(0, pytest.approx(80.4672), True)]


@pytest.mark.parametrize(
    ("totals", "counts"),
    [
        ([100, 130, 5, 25], [None, 30, None, 20]),
        ([100, 130, 0, 190, 215], [None, 30, None, None, 25]),
        ([100, None, 160, 170], [None, None, None, 10]),
    ],
    ids=["reset", "glitch", "gap"],
)
def test_a_running_total_gives_only_the_counts_that_are_known(totals, counts):
    assert [row[1] for row in closed(Sample(300 * i, total, measure=TOTAL) for i, total in enumerate(totals))] == counts


@pytest.mark.parametrize("sample", [Sample(30, 4), Sample(0, 4, 900), Sample(0, 4, 70)])
def test_a_reading_that_does_not_fit_the_interval_is_refused(sample):
    with pytest.raises(ReadingError, match=r"grid|does not divide"):
        closed([sample])
