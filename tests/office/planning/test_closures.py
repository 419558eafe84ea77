"""Queues against cases worked out by hand, and ``kerbcast closures`` on synthetic roads."""

import io
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import kerbcast_tools
from kerbcast import KerbcastError
from kerbcast.clock import DAY_S, HOUR_S, Calendar, parse_time
from kerbcast.series import SeriesId
from kerbcast_tools.planning.closures import Closure, first_long_queues, plan_closures, queues
from tests.support import series
from tests.support.command import kerbcast


def plan(start, counts, closure, interval_s=HOUR_S, unknown=()):
    """``counts`` is one future that is certain, or a row for each of several."""
    paths = np.atleast_2d(np.array(counts, float))
    times = parse_time(start) + interval_s * np.arange(paths.shape[1])
    is_known = ~np.isin(np.arange(len(times)), unknown)
    return plan_closures(closure, Calendar("Europe/London", interval_s), times, paths, is_known)


def edges(window):
    return window.start, window.end


def test_a_queue_grows_by_the_excess_and_drains_by_the_spare_room():
    assert queues(np.array([[900, 1300, 1100, 800, 500, 1050]]), 1000).tolist() == [[0, 300, 400, 200, 0, 50]]


def test_a_window_runs_across_midnight_and_its_overruns_are_as_by_hand():
    counts = [2000, 1600, 1400, 700, 300, 200, 200, 400, 1500, 1800, 2700, 3000]  # from 20:00
    (window,) = plan("2026-02-10T20:00Z", counts, Closure(1500, 4 * HOUR_S, 0.05)).windows
    assert edges(window) == (parse_time("2026-02-10T22:00Z"), parse_time("2026-02-11T05:00Z")) and window.risk == 0
    # 1,800 - 1,500 leaves 300, which take 12 minutes to pass. 2,700 - 1,500 more makes 1,500, which take an hour.
    assert window.queues == ((0, 0, 0, 0), (300, 300, 12, 12), (1500, 1500, 60, 60))


@pytest.mark.parametrize(
    ("start", "end", "hours"),
    [("2026-03-28T21:00Z", "2026-03-29T06:00+01:00", 7), ("2026-10-24T21:00+01:00", "2026-10-25T06:00Z", 9)],
)
def test_a_night_in_which_the_clocks_change_has_its_real_length(start, end, hours):
    counts = np.repeat([2000, *[400] * hours, 1700, 1100], 4) / 4  # quiet from 22:00 to 06:00 by the clock
    (window,) = plan(start, counts, Closure(1200, 7 * HOUR_S, 0.05), 900).windows
    assert edges(window) == (parse_time(start) + HOUR_S, parse_time(end))
    assert [each.likely for each in window.queues] == [0, 500, 500] and window.queues[2].likely_delay_min == 25


def test_the_risk_is_that_of_the_whole_window():
    paths = np.full((100, 8), 500.0)
    paths[0:3, 1], paths[3:6, 4] = 1100, 1400  # each hour is within a risk of 5 %, but the two together are not
    start, found = parse_time("2026-02-10T00:00Z"), plan("2026-02-10T00:00Z", paths, Closure(1000, HOUR_S, 0.05))
    assert [(*edges(each), each.risk) for each in found.windows] == [
        (start, start + 4 * HOUR_S, 0.03),
        (start + 4 * HOUR_S, start + 6 * HOUR_S, 0.03),
    ]
    assert found.windows[1].queues[0] == (0, 400, 0, 24)
    assert len(plan("2026-02-10T00:00Z", paths, Closure(1000, HOUR_S, 0.06)).windows) == 1


def test_a_short_delay_can_be_put_up_with():
    counts, closure = [1300, 600, 1250, 1150, 2000, 2000], Closure(1200, HOUR_S, 0.05, max_delay_s=300)
    (window,) = plan("2026-02-10T00:00Z", counts, closure).windows
    assert window.end - window.start == 4 * HOUR_S and window.queues[0] == (100, 100, 5, 5)


def test_a_busy_five_minutes_make_no_queue_and_steps_lie_on_the_clock():
    (window,) = plan("2026-02-10T00:05Z", [130, 70, 90] * 16, Closure(1200, HOUR_S, 0.05), 300).windows
    assert edges(window) == (parse_time("2026-02-10T00:15Z"), parse_time("2026-02-10T02:00Z"))


def test_no_window_has_an_hour_that_was_never_counted_and_the_nearest_miss_is_named():
    found = plan("2026-02-10T00:00Z", [100, 100, 900, 700, 1100, 0, 0], Closure(500, 2 * HOUR_S, 0.05), unknown=[1])
    assert found.windows == [] and found.near_miss == (parse_time("2026-02-10T02:00Z"), 900)


@given(arrays(np.int64, (3, 9), elements=st.integers(0, 20)), st.integers(1, 20), st.integers(0, 15))
def test_the_first_long_queue_is_the_one_that_counting_each_vehicle_finds(arrivals, capacity, longest):
    def slowly(path, start):
        waiting = 0
        for at in range(start, len(path)):
            if (waiting := max(waiting + path[at] - capacity, 0)) > longest:
                return at
        return len(path)

    expected = [[slowly(path, start) for start in range(9)] for path in arrivals.tolist()]
    assert first_long_queues(arrivals.astype(float), capacity, longest).tolist() == expected


@pytest.fixture
def fleet(tmp_path):
    (folder := tmp_path / "bundles").mkdir()
    flow, speed = (series.history(variable).between(0, series.CUT + DAY_S // 2) for variable in ("flow", "speed"))
    for station in ("S1", "S2"):
        (folder / f"{station}.flow.kcb").write_bytes(series.renamed(series.bundle(), station))
    path = series.write_csv(tmp_path / "h.csv", flow, replace(flow, series=SeriesId("S2", "flow")), speed)
    return path, folder


def test_the_real_traffic_fits_the_windows_of_a_fleet(fleet, tmp_path):
    flags = ("--capacity", 1200, "--capacity", "S2=60", "--at-least", "6h", "-o", tmp_path / "w.csv", "--jobs", 2)
    done = kerbcast("closures", fleet[0], "--bundles", fleet[1], *flags)
    assert done.code == 0 and "Mon 9 Feb 2" in done.out and "there are 7 windows of at least 6 hours" in done.err
    assert "warning: S2 flow: With room for 60 vehicles an hour, there is no window" in done.err
    written = pl.read_csv(tmp_path / "w.csv")
    for start, end in written.select("start", "end").iter_rows():
        assert series.history().between(parse_time(start), parse_time(end)).values.max() <= 1200 / 4 * 1.05
    assert (written["risk"] <= 0.05).all() and (written["over_2h_bad_queue"] >= written["over_1h_queue"]).all()
    with pytest.warns(UserWarning, match="S2 flow.*no window"):
        options = {"capacity": {"S1": 1200, "S2": 60}, "at_least": "6h", "output": (stream := io.BytesIO())}
        table = kerbcast_tools.closures(fleet[0], bundles=fleet[1], **options)
    assert stream.getvalue() == (tmp_path / "w.csv").read_bytes() and table.columns == written.columns


def test_with_no_window_it_says_so_and_the_capacity_that_it_names_would_do(fleet):
    ask = ("closures", fleet[0], "--bundles", fleet[1], "--only", "S1", "--at-least", "9h", "--capacity")
    done = kerbcast(*ask, 100)
    assert done.code == 0 and done.out == "There is no window.\n"
    needed = int(done.err.partition("room for about ")[2].split()[0].replace(",", ""))
    assert "close" in kerbcast(*ask, needed).out and "no window" in kerbcast(*ask, needed - 20).out


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"capacity": 0}, "must be from 1"),
        ({"capacity": "lots"}, "must be from 1"),
        ({"capacity": 900, "risk": 5}, "must be from 0.005 to 0.5"),
        ({"capacity": 900, "at_least": "8d"}, "longer than"),
        ({"capacity": 900, "ahead": "15d"}, "at most 14 days"),
        ({"capacity": 900, "variable": "speed"}, "has no flows"),
        ({"capacity": {"S1": 900}}, "S2 flow: `capacity` gives none"),
    ],
)
def test_a_wrong_request_is_refused_with_its_cause(options, complaint, fleet):
    with pytest.raises(KerbcastError, match=complaint):
        kerbcast_tools.closures(fleet[0], bundles=fleet[1], **options)
