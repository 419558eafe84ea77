"""``--routes``, on a synthetic corridor."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest

import kerbcast_tools
from kerbcast import KerbcastError, load_bundle
from kerbcast.bundle.route import Section
from kerbcast.clock import DAY_S, HOUR_S, parse_time
from kerbcast.series import SeriesId
from kerbcast_tools.demo.synthetic import START, Crash, with_dropout
from kerbcast_tools.history import History
from kerbcast_tools.ingest.side_files.route_file import read_routes
from kerbcast_tools.ingest.side_files.small_table import table_under_header
from kerbcast_tools.train.route import drive_s, route_history
from tests.support import motorway, route, series
from tests.support.command import kerbcast
from tests.support.route import NAMES
from tests.support.series import CUT, STEP

ZONE, END = "Europe/London", START + 8 * DAY_S
PLACE = ("--timezone", ZONE, "--unit", "speed=km/h", "--jobs", 1)


@pytest.fixture
def history(tmp_path):
    return series.write_csv(tmp_path / "h.csv", *(each.between(0, END) for each in route.stations()))


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "r.csv").write_bytes(text.encode(encoding))
    return read_routes(tmp_path / "r.csv", pytest.fail)


def test_a_route_s_file_may_give_lengths_or_positions_in_either_unit(tmp_path):
    def lengths(text, *encoding):
        return [[round(each.length_km, 3) for each in plan.sections] for plan in read(tmp_path, text, *encoding)]

    assert lengths("route,station,length_mi\nR,A,1\nQ,A,2\nR,B,0.5\n") == [[1.609, 0.805], [3.219]]
    assert lengths("Routes\n\nRoute;Station;Length (km)\nSüd;A;1,5\n", "utf-16") == [[1.5]]
    assert lengths("route,station,position_km\nR,A,10\nR,B,9\nR,C,6\n") == [[0.5, 2.0, 1.5]]
    (plan,) = read(tmp_path, "route,station,length_km,speed_limit_mph,lat,lon\nR,A,1,50,51.5,-0.1\n")
    assert plan.sections == (Section("A", 1, 50 * 1.609344, (-0.1, 51.5)),)


def test_a_speed_limit_under_another_header_is_not_passed_over_in_silence(tmp_path):
    (tmp_path / "r.csv").write_text("route,station,length_km,maxspeed,notes\nR,A,1,50,\n")
    said = []
    read_routes(tmp_path / "r.csv", said.append)
    assert len(said) == 1 and "columns not used: 'maxspeed'; a speed limit is read from speed_limit_kmh" in said[0]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("route,station,length_km\nR,A1,1\nR,A2,1\nR,A1,1\n", "line 4: 'A1' is in the route 'R' already, at line 2"),
        ("route,station,length_km\nR,A1,1\nR,B7,1\n", "line 3: the history has no speed or travel time for 'B7'"),
        ("route,station,length\nR,A1,1\n", "its column length has no unit"),
        ("route,station,length_km,speed_limit\nR,A1,1,60\n", "its column speed_limit has no unit"),
        ("route,station,length_km,speed_limit_kmh\nR,A1,1,60\nR,A2,1,\n", "line 3: needs a real speed limit"),
        ("route,station,length_km\nR,A1,\n", "line 2: length_km must be a number, not blank"),
        ("route,station,length_km\nR,A1,-1\n", "line 2: a length of -1 km"),
        ("route,station,length_km\nR,A1,850\n", "line 2: a length of 850 km"),
        ("route,station,position_km\nR,A1,1\nR,A2,3\nR,A3,2\n", "line 4: the positions must all rise or all fall"),
        ("route,station,length_km\nA1,A1,1\n", "line 2: the route has the name of one of its stations"),
        ("road,detector\nR,A1\n", "has no header such as route,station,length_km"),
    ],
)
def test_a_bad_route_is_refused_before_anything_is_built(text, complaint, history, tmp_path):
    (tmp_path / "r.csv").write_text(text)
    done = kerbcast("build", history, "-o", tmp_path / "out", "--routes", tmp_path / "r.csv", *PLACE)
    assert done.code == 1 and f"r.csv: {complaint}" in done.err and not (tmp_path / "out").exists()


def test_a_speed_with_no_unit_is_refused(history):
    routes = pd.DataFrame({"route": "R", "station": NAMES, "length_km": 1.5})
    with pytest.raises(
        KerbcastError, match=r'routes: row 0: A1 speed has no unit, which a route needs; add unit={"speed'
    ):
        kerbcast_tools.build(history, timezone=ZONE, routes=routes)


def test_build_writes_the_route_and_a_rebuild_and_a_forecast_keep_it(history, tmp_path):
    build = ("build", history, "-o", out := tmp_path / "out", "--only", "R")
    assert kerbcast(*build, "--routes", route.table(tmp_path / "r.csv"), *PLACE).code == 0
    bundle = load_bundle(out / "R.travel_time.kcb")
    assert [each[:4] for each in bundle.task.route.sections] == [each[:4] for each in route.SECTIONS]
    assert "9.0 km, past A1, A2" in kerbcast("inspect", out / "R.travel_time.kcb").out
    assert "unchanged" in kerbcast(*build, "--timezone", ZONE).err
    newer = series.write_csv(tmp_path / "new.csv", *(each.between(END, END + DAY_S) for each in route.stations()))
    table = kerbcast_tools.forecast(newer, bundles=out, only="R")
    assert table["time"][0].timestamp() == END + DAY_S and 290 < table["value"][0] < 320 < 500 < table["value"].max()
    assert "similar days" in kerbcast("explain", newer, "--bundles", out, "--only", "R").out
    (tmp_path / "own.csv").write_text(
        "time,station,travel_time\n" + "".join(f"{END + STEP * i},R,300\n" for i in range(9))
    )
    refused = kerbcast("build", tmp_path / "own.csv", "-o", out, "--timezone", ZONE)
    assert refused.code == 1 and load_bundle(out / "R.travel_time.kcb").id == bundle.id


def test_links_travel_times_make_the_same_route_as_speeds():
    speeds = [each.between(0, END) for each in route.stations()]
    links = [
        replace(each, series=SeriesId(each.series.station, "travel_time"), unit="min", values=90 / each.values)
        for each in speeds
    ]
    from_links, from_speeds = (route_history("R", route.SECTIONS, each, ZONE) for each in (links, speeds))
    assert from_links.values == pytest.approx(from_speeds.values, abs=0.11)
    subject = series.machine(series.train(from_links))
    assert route.hear(subject, [(END, dict.fromkeys(NAMES, 54.0))], unit="s")[0]["observed"] == 324


def test_the_office_makes_a_route_s_history_as_a_box_would_have():
    stations = list(route.stations())
    stations[4] = with_dropout(stations[4], CUT + 30 * STEP, 8 * STEP)
    whole, subject = route_history("R", route.SECTIONS, stations, ZONE), series.machine(route.bundle())
    rounds = [
        (time, speeds | ({"A5": None} if 30 <= i < 38 else {})) for i, (time, speeds) in enumerate(route.live(48))
    ]
    live = [each["observed"] for each in route.hear(subject, rounds)]
    assert live == pytest.approx(whole.between(CUT, CUT + 48 * STEP).values, rel=0.02)


def test_a_drive_meets_each_section_when_it_gets_there():
    times = START + STEP * np.arange(400)
    first, second = np.full(400, 10.0) + np.arange(400) % 2 * 1e-6, np.where(times < START + STEP, 60.0, 20.0)
    stations = [
        History(SeriesId(name, "speed"), "km/h", STEP, times, each + np.arange(400) % 2 * 1e-6)
        for name, each in (("A", first), ("B", second))
    ]
    road = route_history("R", [Section("A", 2.0), Section("B", 6.0)], stations, ZONE)
    # 12 minutes for A; then 3 km of B at 60 km/h until the quarter hour, and 3 km at 20.
    assert drive_s(road, times[[0, -1]]) == pytest.approx([720 + 180 + 540, np.nan], abs=0.1, nan_ok=True)


def test_a_backtest_holds_the_trips_against_the_sign_s_sum(tmp_path):
    history = series.write_csv(tmp_path / "h.csv", *(each.between(0, CUT) for each in route.stations()))
    flags = ("backtest", history, "--routes", route.table(tmp_path / "r.csv"), "--only", "R", "--no-lightgbm", *PLACE)
    done = kerbcast(*flags, "--json", "-o", tmp_path / "rows.csv", "--report", tmp_path / "r.html")
    now, _, later, _ = json.loads(done.out)["series"][0]["models"]["auto"]["trips"]
    assert now["slow"]["mae"] < now["slow"]["sum_mae"] and later["slow"]["mae"] < 0.6 * later["slow"]["sum_mae"]
    rows = pl.read_csv(tmp_path / "rows.csv", infer_schema_length=None).filter(kind="trip").gather_every(4)
    assert (rows["value"] - rows["observed"]).abs().mean() == pytest.approx(now["all"]["mae"], abs=0.01)
    report = (tmp_path / "r.html").read_text()
    assert "a sign that adds up the present speeds" in report and "were not scored" not in report


def test_a_backtest_says_how_many_trips_a_stuck_detector_kept_it_from_scoring(tmp_path):
    first, *others = (each.between(0, CUT) for each in route.stations())
    is_stuck = (first.times >= CUT - 2 * DAY_S) & (first.times < CUT - DAY_S)
    history = series.write_csv(tmp_path / "h.csv", replace(first, values=np.where(is_stuck, 99, first.values)), *others)
    flags = ("--routes", route.table(tmp_path / "r.csv"), "--only", "R", "--test-days", 4, "--no-lightgbm", *PLACE)
    done = kerbcast("backtest", history, *flags)
    left_out, trips = map(int, re.search(r"(\d+) of (\d+) trips were not scored", " ".join(done.out.split())).groups())
    # A stuck detector is known only after an hour, and its last sound reading stands for a little longer.
    assert trips == 4 * DAY_S // STEP and 22 * HOUR_S <= left_out * STEP <= DAY_S


def test_a_backtest_lists_the_incidents_that_a_history_would_have_raised(tmp_path):
    noon, end = motorway.NOON, motorway.CUT + 2 * DAY_S
    road = motorway.histories((Crash(noon, HOUR_S, 4, 0.2), Crash(noon + DAY_S, HOUR_S, 2, 0.0)))
    history = series.write_csv(
        tmp_path / "h.csv", *(each.between(end - 11 * DAY_S, end) for each in (*road["speed"], *road["flow"]))
    )
    rows = "".join(f"R,{name},{motorway.SECTION_KM}\n" for name in motorway.NAMES)
    (tmp_path / "r.csv").write_text("route,station,length_km\n" + rows)
    flags = ("backtest", history, "--routes", tmp_path / "r.csv", "--only", "R", "--test-days", 2, "--no-lightgbm")
    found = json.loads(kerbcast(*flags, *PLACE, "--json", "--report", tmp_path / "r.html").out)["series"][0][
        "incidents"
    ]
    assert [(each["between"], each["blocked"]) for each in found] == [(["M5", "M6"], False), (["M3", "M4"], True)]
    for incident, start in zip(found, (noon, noon + DAY_S), strict=True):
        assert start < parse_time(incident["found"]) <= start + 600 and incident["delay_s"] > 600
        assert start + HOUR_S < parse_time(incident["ended"]) <= start + 3 * HOUR_S
    for text in (" ".join(kerbcast(*flags, *PLACE).out.split()), (tmp_path / "r.html").read_text()):
        assert "2 incidents would have been raised" in text and "2026-01-27 12:" in text and "M3 and M4" in text


def test_a_route_at_a_longer_interval_averages_travel_times_and_not_speeds():
    times = pd.date_range("2026-02-02", periods=8 * 288, freq="5min")
    speeds = np.resize([15.0, 75.0], len(times)) + np.random.default_rng(0).normal(0, 0.3, len(times))
    history = pd.DataFrame({"time": times, "station": "A", "speed (km/h)": speeds})
    plan = pd.DataFrame({"route": ["R"], "station": ["A"], "length_km": [1.0]})
    ahead = kerbcast_tools.forecast(history, timezone=ZONE, routes=plan, only="R", interval="10m", ahead="1h")
    assert ahead["value"].to_numpy() == pytest.approx((240 + 48) / 2, rel=0.05)  # at the mean speed it would be 80


def test_a_route_that_is_asked_for_alone_is_still_told_to_have_stopped_early(tmp_path):
    stations = [each.between(0, END + 8 * DAY_S * (each is route.stations()[5])) for each in route.stations()]
    plan = pd.DataFrame({"route": "R", "station": NAMES[:2], "length_km": 1.5})
    history = series.write_csv(tmp_path / "h.csv", *stations)
    with pytest.warns(UserWarning, match="R travel_time: its readings stop 8 days before"):
        kerbcast_tools.forecast(history, timezone=ZONE, unit={"speed": "km/h"}, routes=plan, only="R", ahead="1h")


def test_a_spreadsheet_s_empty_columns_are_not_kept():
    text = "route,station,length_km" + "," * 16_000 + "\nR,A,1\n"
    assert table_under_header("r.csv", text, ["route"]).rows == {2: ["R", "A", "1"]}
