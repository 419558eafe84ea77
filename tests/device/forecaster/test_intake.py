import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from kerbcast import saving
from kerbcast.bundle import Task
from kerbcast.clock import Calendar, parse_time
from kerbcast.errors import ReadingError
from kerbcast.forecaster.intake.intake import Intake
from kerbcast.forecaster.intake.reading import RATE, TOTAL, Sample
from kerbcast.series import SeriesId
from tests.support.series import CUT


def closed(samples, variable="flow", unit="", zone="UTC"):
    """Each interval's offset, value (None if missing) and whether it was whole. The intake restarts at every sample."""
    task, saved, found = Task(SeriesId("S1", variable), unit, Calendar(zone, 300), (300,), 0.95), None, []
    for sample in samples:
        intake = Intake(task)
        if saved:
            saving.load(intake, saved)
        found += intake.add(replace(sample, time=CUT + sample.time))
        saved = saving.state_of(intake)
    return [(each.time - CUT, None if each.is_missing else each.value, each.whole) for each in found]


@given(st.permutations([Sample(30 * i, i + lane, 30, str(lane), 2) for i in range(10) for lane in (0, 1)]))
def test_spans_and_lanes_add_up_in_any_order_and_repeats_count_once(samples):
    assert closed(samples[:5] + samples) == [(0, 100, True)]


def test_an_incomplete_count_is_scaled_or_missing_but_never_low():
    assert closed([Sample(30 * i, 3, 30) for i in range(13) if i != 4]) == [(0, 30, False)]
    assert closed([Sample(30 * i, 3, 30) for i in range(13) if i % 2 == 0]) == [(0, None, False)]
    assert closed([Sample(30 * i, 3, 30, "1", 2) for i in range(132)]) == [(0, None, False)]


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
        ([100, 130, 0, 190, 215], [None, 30, None, 30, 30, 25]),
        ([900, 930, 0, 0, 1020, 1045], [None, 30, None, None, 30, 30, 30, 25]),
        ([900, 930, 0, 0, 20, 45], [None, 30, None, None, None, 25]),
        ([100, None, 160, 170], [None, None, 30, 30, 10]),
    ],
    ids=["reset", "glitch", "long glitch", "slow reset", "gap"],
)
def test_a_running_total_gives_what_was_counted_and_never_the_total(totals, counts):
    assert [row[1] for row in closed(Sample(300 * i, total, measure=TOTAL) for i, total in enumerate(totals))] == counts


@pytest.mark.parametrize("sample", [Sample(0, 4, 900), Sample(0, 4, 70)])
def test_a_reading_that_does_not_fit_the_interval_is_refused(sample):
    with pytest.raises(ReadingError, match="does not divide"):
        closed([sample])


def test_a_glitch_inside_an_interval_leaves_its_count_exact():
    totals = [5000 + 3 * i for i in range(11)]
    totals[4:6] = 0, 0
    assert closed(Sample(30 * i, total, 30, measure=TOTAL) for i, total in enumerate(totals))[-1] == (0, 30, True)


@pytest.mark.parametrize("offset", [-100, -7, 7, 100, 149, 151, 170])
def test_a_steady_offset_is_followed_through_jitter(offset):
    samples = [Sample(300 * i + offset + (3, -3)[i % 2], i) for i in range(50)]
    assert closed(samples) == [(300 * i, i, True) for i in range(50)]


@pytest.mark.parametrize("drift", [-2, 1, 2])
def test_a_clock_that_drifts_by_whole_intervals_and_is_then_set_right_loses_nothing(drift):
    for length in (100, 140, 160):
        samples = [Sample(300 * i + drift * i * (i < length), i) for i in range(length + 5)]
        assert closed(samples) == [(300 * i, i, True) for i in range(length + 5)]


def test_local_stamps_are_followed_through_the_hour_that_repeats():
    first = parse_time("2026-10-24T23:30:00Z") - CUT
    times = [first + 300 * i for i in range(40)]
    walls = [time + Calendar("Europe/London", 300).offset(CUT + time) for time in times]
    assert [row[0] for row in closed((Sample(wall, 1, local=True) for wall in walls), zone="Europe/London")] == times


def lanes(first, stop, counts=(60, 30, 10)):
    return [Sample(300 * i, n, 0, str(lane), 3) for i in range(first, stop) for lane, n in enumerate(counts) if n != ""]


@pytest.mark.parametrize("dead", ["", None, 0], ids=["absent", "null", "zeros"])
def test_a_dead_lane_is_estimated_from_the_others_shares(dead):
    found = closed(lanes(0, 5) + lanes(5, 10, (120, 60, dead)) + lanes(10, 12))
    final = {time: (value, whole) for time, value, whole in found}
    assert list(final.values()) == [(100, True)] * 5 + [(200, False)] * 5 + [(100, True)] * 2


@pytest.mark.parametrize("batch", [2, 12, 72])
def test_lanes_uploaded_in_turn_are_waited_for(batch):
    samples = sorted(lanes(0, 3 * batch), key=lambda sample: (sample.time // (300 * batch), sample.lane))
    found = closed(samples)
    assert {time: value for time, value, _ in found} == {300 * i: 100 for i in range(3 * batch)}
    assert all(whole for time, _, whole in found if time >= 300 * batch or batch <= 12)
