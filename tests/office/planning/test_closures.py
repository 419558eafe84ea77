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
    assert queues(np.array([[900, 1300, 1100, 800, 500, 1050]]), 1000, 1000).tolist() == [[0, 300, 400, 200, 0, 50]]


def test_once_a_queue_has_formed_fewer_leave_until_it_has_gone():
    # 950 pass freely before the queue and after it, but add 50 to it.
    arrivals = np.array([[950, 1100, 950, 500, 950]])
    assert queues(arrivals, 1000, 900).tolist() == [[0, 200, 250, 0, 0]]


def test_a_queue_with_the_drop_has_its_length_and_cost_as_by_hand():
    closure = Closure(1500, HOUR_S, 0.05, drop=0.2, queue_lanes=3)
    (window,) = plan("2026-02-10T00:00Z", [1400, 1800, 400], closure).windows
    # 1,200 an hour leave, so 600 wait: for 30 minutes, over 600 * 7.5 m / 3 lanes. Building up they lose 300 hours.
    # With the lane open after an hour, those left lose 600 * 30 min / 2. Else they clear in 45 minutes, and lose 225.
    assert [each[::2] for each in window.queues] == [(0, 0, 0, 0), (600, 30, 1.5, 450), (600, 30, 1.5, 525)]


def test_a_lorry_counts_as_two_cars_in_the_capacity_and_in_the_queue():
    closure = Closure(1500, HOUR_S, 0.05, lorries=0.25, queue_lanes=1)  # so 1,200 vehicles pass, each 9.375 m long
    (window,) = plan("2026-02-10T00:00Z", [1200, 1400, 0, 0], closure).windows[:1]
    assert window.end - window.start == HOUR_S and window.queues[1][:6:2] == (200, 10, 1.9)
    assert plan("2026-02-10T00:00Z", [1400, 0, 0], closure).near_miss.capacity == 1750


@pytest.mark.parametrize(("km", "delay_s", "hours"), [(0.7, 0, 1), (0.8, 0, 2), (1.6, 0, 3), (1.6, 720, 2)])
def test_a_limit_on_the_queue_s_length_ends_a_window(km, delay_s, hours):
    closure = Closure(1100, HOUR_S, 0.05, delay_s, drop=1 / 11, max_queue_km=km)  # each hour adds 0.75 km and 12 min
    window = plan(
        "2026-02-10T00:00Z", [900, 1200, 1200, 5000, 0, 0], closure._replace(max_delay_s=delay_s * 1.01)
    ).windows[0]
    assert window.end - window.start == hours * HOUR_S


def test_a_window_runs_across_midnight_and_its_overruns_are_as_by_hand():
    counts = [2000, 1600, 1400, 700, 300, 200, 200, 400, 1500, 1800, 2700, 3000]  # from 20:00
    (window,) = plan("2026-02-10T20:00Z", counts, Closure(1500, 4 * HOUR_S, 0.05)).windows
    assert edges(window) == (parse_time("2026-02-10T22:00Z"), parse_time("2026-02-11T05:00Z")) and window.risk == 0
    # 1,800 - 1,500 leaves 300, which take 12 minutes to pass. 2,700 - 1,500 more makes 1,500, which take an hour.
    assert [each[:4] for each in window.queues] == [(0, 0, 0, 0), (300, 300, 12, 12), (1500, 1500, 60, 60)]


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
    assert found.windows[1].queues[0][:4] == (0, 400, 0, 24)
    assert len(plan("2026-02-10T00:00Z", paths, Closure(1000, HOUR_S, 0.06)).windows) == 1


def test_a_short_delay_can_be_put_up_with():
    counts, closure = [1300, 600, 1250, 1150, 2000, 2000], Closure(1200, HOUR_S, 0.05, max_delay_s=300)
    (window,) = plan("2026-02-10T00:00Z", counts, closure).windows
    assert window.end - window.start == 4 * HOUR_S and window.queues[0][:4] == (100, 100, 5, 5)


def test_a_busy_five_minutes_make_no_queue_and_steps_lie_on_the_clock():
    (window,) = plan("2026-02-10T00:05Z", [130, 70, 90] * 16, Closure(1200, HOUR_S, 0.05), 300).windows
    assert edges(window) == (parse_time("2026-02-10T00:15Z"), parse_time("2026-02-10T02:00Z"))


def test_no_window_has_an_hour_that_was_never_counted_and_the_nearest_miss_is_named():
    found = plan("2026-02-10T00:00Z", [100, 100, 900, 700, 1100, 0, 0], Closure(500, 2 * HOUR_S, 0.05), unknown=[1])
    assert found.windows == [] and found.near_miss == (parse_time("2026-02-10T02:00Z"), 900)


@given(arrays(np.int64, (3, 9), elements=st.integers(0, 20)), st.integers(6, 20), st.integers(0, 5), st.integers(0, 15))
def test_the_first_long_queue_is_the_one_that_counting_each_vehicle_finds(arrivals, capacity, drop, longest):
    def slowly(path, start):
        waiting = 0
        for at in range(start, len(path)):
            leaving = capacity - drop if waiting or path[at] > capacity else capacity
            if (waiting := max(waiting + path[at] - leaving, 0)) > longest:
                return at
        return len(path)

    expected = [[slowly(path, start) for start in range(9)] for path in arrivals.tolist()]
    assert first_long_queues(arrivals.astype(float), capacity, capacity - drop, longest).tolist() == expected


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
        ({"capacity": 900, "max_queue": 800}, "must be a distance such as"),
        ({"capacity": 900, "lorries": 12}, "must be from 0 to 1"),
        ({"capacity": 900, "at_least": "8d"}, "longer than"),
        ({"capacity": 900, "ahead": "15d"}, "at most 14 days"),
        ({"capacity": 900, "variable": "speed"}, "has no flows"),
        ({"capacity": {"S1": 900}}, "S2 flow: `capacity` gives none"),
    ],
)
def test_a_wrong_request_is_refused_with_its_cause(options, complaint, fleet):
    with pytest.raises(KerbcastError, match=complaint):
        kerbcast_tools.closures(fleet[0], bundles=fleet[1], **options)


def test_the_drop_is_applied_unless_it_is_set_and_lengths_come_when_asked_for(fleet):
    given = {"history": fleet[0], "bundles": fleet[1], "only": "S1", "capacity": 1200, "at_least": "6h", "ahead": "2d"}
    usual, without = kerbcast_tools.closures(**given), kerbcast_tools.closures(**given, capacity_drop=0, queue_lanes=1)
    assert usual["start"].equals(without["start"]) and usual["over_2h_queue"][0] > without["over_2h_queue"][0] + 100
    assert without.columns[: usual.width] == usual.columns and without.width == usual.width + 12
    assert without["over_2h_queue_km"][0] == pytest.approx(without["over_2h_queue"][0] * 0.0075, abs=0.06)
    assert kerbcast_tools.closures(**given, max_queue="0.75 mi")["hours"][0] > usual["hours"][0]


def two_lanes(days):
    history = series.history().between(series.CUT - days * DAY_S, series.CUT)
    lane = pl.DataFrame({"time": history.times, "station": 7, "flow": history.values})
    return pl.concat(lane.with_columns(lane=number) for number in (1, 2))


@pytest.mark.filterwarnings("ignore:.*too short")
def test_lanes_are_planned_together_unless_one_is_named():
    lanes, given = two_lanes(14), {"timezone": "UTC", "at_least": "6h", "ahead": "2d"}
    whole = lanes.group_by("time", "station", maintain_order=True).agg(pl.sum("flow"))
    found = kerbcast_tools.closures(lanes, capacity=2400, **given)
    assert len(found) and found.drop("station").equals(
        kerbcast_tools.closures(whole, capacity=2400, **given).drop("station")
    )
    assert set(kerbcast_tools.closures(lanes, capacity={"7-1": 1200, "7-2": 900}, **given)["station"]) == {"7-1", "7-2"}


@pytest.mark.parametrize("days", [2, 7, 14, 28])
def test_a_short_history_offers_its_nights_with_a_caution_and_no_wild_tail(days):
    counts = two_lanes(days + 3).filter(pl.col("time") < series.CUT - 3 * DAY_S, lane=1).drop("lane")  # until a Friday
    with pytest.warns(UserWarning) as said:
        windows = kerbcast_tools.closures(counts, timezone="UTC", capacity=1500, at_least="4h", ahead="5d")
    assert any("lean on what other roads show" in str(each.message) for each in said) and windows["hours"].max() >= 8
    assert any("no readings on weekends" in str(each.message) for each in said) == (days == 2)
    with pytest.warns(UserWarning):
        rows = kerbcast_tools.forecast(counts, timezone="UTC", quantiles=[0.999])
    nights = counts.filter(pl.col("time") % DAY_S // HOUR_S == 3)["flow"]
    assert rows.filter(pl.col("time").dt.hour() == 3)["q0.999"].max() < (3 if days > 2 else 8) * nights.max()


@pytest.mark.parametrize(
    "text",
    [
        "time,site,lane,flow,speed\n{0},A,1,30,100\n{0},A,2,10,60\n{0},A,3,0,",
        "time,site,flow,speed\n{0},A lane 1,30,100\n{0},A lane 2,10,60",
    ],
)
def test_any_command_can_add_lanes_up(text, tmp_path):
    header, _, rows = text.partition("\n")
    lines = [rows.format(f"2026-01-13 0{hour}:00") for hour in range(4)]
    (path := tmp_path / "lanes.csv").write_text(
        "\n".join([header, *lines, rows.format("2026-01-13 04:00").split("\n")[0]])
    )
    read = kerbcast_tools.read(path, timezone="UTC", add_lanes=True)
    assert read.select("station", "variable", "value").rows() == [("A", "flow", 40)] * 4 + [("A", "speed", 90)] * 4
    assert kerbcast_tools.read(path, timezone="UTC")["station"].n_unique() > 1


def test_a_lane_that_is_the_others_total_is_not_counted_twice():
    lanes = two_lanes(1).with_columns(pl.col("lane").cast(pl.String))
    with_total = pl.concat(
        [lanes, lanes.filter(lane="1").with_columns(pl.col("flow") * 2, lane=pl.lit("0")).select(lanes.columns)]
    )
    assert kerbcast_tools.read(with_total, timezone="UTC", add_lanes=True)["value"].sum() == lanes["flow"].sum()
