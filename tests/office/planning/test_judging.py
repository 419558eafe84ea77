"""The office judges a file as a box would."""

import csv
import json
import random

import numpy as np
import pytest

from kerbcast.clock import DAY_S, HOUR_S, format_time, parse_time
from kerbcast_tools.demo import synthetic
from tests.support import series
from tests.support.command import kerbcast
from tests.support.series import CUT, STEP

FLAGS = ("--timezone", "Europe/London", "--jobs", 1)


def next_week(done):
    return np.mean([float(row["value"]) for row in csv.DictReader(done.out.splitlines())])


@pytest.mark.parametrize("factor", [4, 0.004])
def test_a_file_that_ends_in_a_fault_gets_a_warning_from_forecast_and_build(factor, tmp_path):
    past = synthetic.with_incident(series.history().between(0, CUT), CUT - 5 * DAY_S, 5 * DAY_S, factor)
    file = series.write_csv(tmp_path / "h.csv", past)
    for done in (kerbcast("forecast", file, *FLAGS), kerbcast("build", file, "-o", tmp_path / "b", *FLAGS)):
        assert done.code == 0 and "warning: S1 flow: its readings since 2026-02-0" in done.err


def test_a_fault_that_has_been_mended_is_left_out_of_the_forecast(tmp_path):
    clean = series.history().between(0, CUT)
    spoilt = synthetic.with_incident(clean, CUT - 5 * DAY_S, 4.4 * DAY_S, 4)
    ours, theirs = (
        kerbcast("forecast", series.write_csv(tmp_path / "h.csv", each), *FLAGS, "--ahead", "7d")
        for each in (spoilt, clean)
    )
    assert "were not used" in ours.err and "warning" not in theirs.err
    assert next_week(ours) == pytest.approx(next_week(theirs), rel=0.05)


def test_a_series_that_ended_long_before_the_others_is_named(tmp_path):
    stations = synthetic.station("early", days=8), synthetic.station("late", days=8, start=synthetic.START + 70 * DAY_S)
    done = kerbcast("forecast", series.write_csv(tmp_path / "h.csv", *stations), *FLAGS)
    assert "warning: early flow: its readings stop 70 days before" in done.err and "warning: late" not in done.err


def backtest(tmp_path, history, *flags):
    done = kerbcast("backtest", series.write_csv(tmp_path / "h.csv", history), *FLAGS, "--test-days", 7, *flags)
    return done, json.loads(done.out)["series"][0] if "--json" in flags else None


@pytest.mark.slow
@pytest.mark.parametrize("reads", [[0], [0, 0, 1, 2]])
def test_a_dead_detector_s_days_are_left_out_of_a_backtest(reads, tmp_path):
    clean, dice, dies = series.history().between(0, CUT + 7 * DAY_S), random.Random(0), CUT + 4 * DAY_S + 9 * HOUR_S
    dead = series.with_values(clean, np.array([dice.choice(reads) if at >= dies else y for at, y in clean.readings()]))
    done, summary = backtest(tmp_path, dead, "--json")
    assert "warning: S1 flow:" in done.err and "were not scored" in done.err
    assert dies - 2 * HOUR_S <= parse_time(summary["left_out"]["from"]) <= dies
    assert summary["left_out"]["to"] == format_time(CUT + 7 * DAY_S - STEP)
    ours, theirs = (summary["models"][name]["overall"] for name in ("auto", "lightgbm"))
    assert ours["mae"] < min(theirs["mae"], 30) and ours["count"] == theirs["count"] < 4 * 96 * 4.4


def test_a_test_that_is_all_one_fault_has_no_score(tmp_path):
    dead = synthetic.with_incident(series.history().between(0, CUT + 7 * DAY_S), CUT, 7 * DAY_S, 0)
    done, _ = backtest(tmp_path, dead, "--no-lightgbm")
    assert done.code == 1 and "no data" in done.out and "read only zeros" in done.err


def test_a_backtest_scores_unusual_conditions_apart(tmp_path):
    road = series.history("speed", load=0.7).between(0, CUT + 7 * DAY_S)
    jammed = synthetic.with_incident(road, CUT + 2 * DAY_S + 10 * HOUR_S, 3 * HOUR_S, 0.3)
    model = backtest(tmp_path, jammed, "--json", "--no-lightgbm")[1]["models"]["auto"]
    ordinary, unusual, lasting = model["by_condition"]
    assert (unusual["count"], lasting["count"]) == (4 * 12, 4 * 8) and unusual["mae"] > 3 * ordinary["mae"]
    assert ordinary["count"] + unusual["count"] == model["overall"]["count"]
    assert "In unusual conditions (48 forecasts)" in backtest(tmp_path, jammed, "--no-lightgbm")[0].out


def test_a_file_s_speeds_of_zero_are_read_as_a_box_reads_them(tmp_path):
    rows = [(104, 300)] * 20 + [(0, 0), (0, 0), (103, 280), (0, 500), (101, 310), (9, 40), (0, 0), (0, 0), (98, 400)]
    rows += [(0, 2), (0, 0), (102, 300)]
    lines = [f"{format_time(CUT + i * STEP)},S1,{speed},{flow}\n" for i, (speed, flow) in enumerate(rows)]
    (tmp_path / "h.csv").write_text("time,station,speed,flow\n" + "".join(lines))
    done = kerbcast("ingest", tmp_path / "h.csv", "--timezone", "Europe/London", "--variable", "speed")
    read = {parse_time(row["time"]): float(row["value"]) for row in csv.DictReader(done.out.splitlines())}
    assert [(time - CUT) // STEP for time, value in read.items() if value == 0] == [26, 27, 29, 30]
    assert len(read) == len(rows) - 3
