"""The functions, beside the commands that call them, on synthetic files."""

import ast
import inspect
import io
import json
import pickle
import re
import subprocess
import sys
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import kerbcast_tools
from kerbcast import Forecaster, KerbcastError
from kerbcast.clock import DAY_S
from kerbcast.errors import Flag, worded
from kerbcast.series import SeriesId
from kerbcast_tools import IncompleteError, backtest, build, closures, forecast, read
from tests.support import series
from tests.support.command import kerbcast

ZONE = "Europe/London"
OFFICE = Path(kerbcast_tools.__file__).parent
END = series.CUT - 27 * DAY_S  # eight days, which build in a moment


@pytest.fixture
def path(tmp_path):
    flow, speed = (series.history(variable).between(0, END) for variable in ("flow", "speed"))
    return series.write_csv(tmp_path / "h.csv", flow, replace(speed, series=SeriesId("202", "speed")))


def same_rows(printed, table):
    times = [name for name, kind in table.schema.items() if kind == pl.Datetime]
    found = pl.read_csv(io.StringIO(printed), schema={**table.schema, **dict.fromkeys(times, pl.String)})
    assert len(table)
    assert_frame_equal(found.with_columns(pl.col(times).str.to_datetime("%+", time_zone=ZONE)), table, check_exact=True)


def test_ingest_and_read_give_the_same_rows(path):
    same_rows(kerbcast("ingest", path, "--timezone", ZONE).out, read(path, timezone=ZONE))
    printed = kerbcast("ingest", path, "--timezone", ZONE, "--only", 202, "--interval", "1h").out
    same_rows(printed, table := read([path], timezone=ZONE, only=202, interval=timedelta(hours=1)))
    assert set(table["station"]) == {"202"}


def test_forecast_gives_the_same_rows_both_ways(path):
    printed = kerbcast("forecast", path, "--timezone", ZONE, "--ahead", "2d", "--quantiles", "0.1,0.3", "--jobs", 1).out
    same_rows(
        printed, forecast(path, timezone=ZONE, ahead=np.timedelta64(2, "D"), quantiles=np.array([0.1, 0.1 + 0.2]))
    )


def test_build_gives_the_same_bundles_both_ways(path, tmp_path):
    (calendar := tmp_path / "days.csv").write_text("from,to,name\n2026-01-08,,Fair\n2026-02-16,2026-02-20,Half term\n")
    flags = ("--horizons", "15m,1h", "--calendar", calendar, "--warn-below", "speed=50", "--jobs", 1)
    assert kerbcast("build", path, "--timezone", ZONE, "-o", tmp_path / "a", *flags).code == 0
    days = pd.read_csv(calendar, parse_dates=["from", "to"])
    options = {"horizons": ["15m", pd.Timedelta("1h")], "calendar": days, "warn_below": {"speed": 50}}
    for bundles in (
        build(path, timezone=ZONE, **options),
        build(path, timezone=ZONE, output=tmp_path / "b", **options),
    ):
        assert list(bundles) == [("202", "speed"), ("S1", "flow")] and bundles["S1", "flow"].task.horizons_s == (
            900,
            3600,
        )
        for bundle in bundles.values():
            assert bundle.content == (tmp_path / "a" / bundle.task.series.file_name).read_bytes()
    assert (tmp_path / "b" / "index.csv").read_text() == (tmp_path / "a" / "index.csv").read_text()


def test_backtest_gives_the_same_rows_and_scores_both_ways(path, tmp_path):
    flags = ("--test-from", "2026-01-11", "--no-lightgbm", "--json", "--jobs", 1, "--report", tmp_path / "a.html")
    printed = json.loads(kerbcast("backtest", path, "--timezone", ZONE, "-o", tmp_path / "rows.csv", *flags).out)
    result = backtest(path, timezone=ZONE, test_from=np.datetime64("2026-01-11T00:00:00"), no_lightgbm=True)
    same_rows((tmp_path / "rows.csv").read_text(), result.rows)
    assert (printed["verdict"], printed["series"]) == (result.verdict, result.series)
    scores = result.scores.filter(station="S1", model="auto")
    assert scores["mae"].item() == printed["series"][1]["models"]["auto"]["overall"]["mae"]
    assert repr(result) == result.verdict and "short-term error was" in result._repr_html_()
    result.write_report(tmp_path / "b.html")
    assert (tmp_path / "b.html").read_text() == (tmp_path / "a.html").read_text()


def test_ids_that_are_numbers_name_the_bundles_and_the_scores(path):
    frame = pd.read_csv(path).query("station == '202'").assign(station=0)
    assert Forecaster(build(frame, timezone=ZONE)[0, "speed"]).outlook("1h")
    result = backtest(frame, timezone=ZONE, test_from=date(2026, 1, 12), no_lightgbm=True)
    assert set(result.scores["station"]) == set(result.rows["station"]) == {0}


def test_a_calendar_may_have_prophet_s_columns_and_its_errors_name_the_row(path):
    days = pl.DataFrame({"holiday": ["Fair", "Fair"], "ds": [date(2026, 1, 8), date(2026, 1, 13)]})
    bundle = build(path, timezone=ZONE, only="S1", calendar=days)["S1", "flow"]
    assert Forecaster(bundle).explain()["forecasts"][0]["named_day"] == "Fair"
    with pytest.raises(KerbcastError, match="calendar: row 1: it ends before it begins"):
        build(path, timezone=ZONE, calendar=days.with_columns(to=date(2026, 1, 9)))


def test_a_calendar_whose_last_days_have_another_header_is_not_read_as_single_days(path):
    days = pl.DataFrame({"name": ["Fair"], "from": [date(2026, 1, 8)], "until": [date(2026, 1, 13)]})
    with pytest.raises(KerbcastError, match="calendar: has dates in 'until'; rename that column to 'to'"):
        build(path, timezone=ZONE, calendar=days)


def test_each_flag_is_a_keyword_of_the_command_s_function():
    printing = {"help", "json", "show_layout", "month_first"}
    for name, function in {"ingest": read, "build": build, "forecast": forecast, "backtest": backtest}.items():
        flags = set(re.findall(r"^  (?:-\w(?: \S+)?, )?--([a-z-]+)", kerbcast(name, "--help").out, re.MULTILINE))
        keywords = {flag.replace("-", "_") for flag in flags} - printing
        assert len(keywords) > 15 and keywords <= inspect.signature(function).parameters.keys()
        assert all(f"{keyword}:" in function.__doc__ for keyword in keywords)


def test_the_text_that_a_flag_takes_is_still_a_keyword_s_value(path):
    options = {
        "unit": "speed=mph",
        "warn_below": ["speed=45"],
        "horizons": "15m,1h",
        "level": "0.9",
        "variable": "SPEED",
    }
    table = forecast(path, timezone=ZONE, month_first=True, holidays=False, jobs="1", quantiles=["0.1"], **options)
    assert table.columns[-2:] == ["chance", "q0.1"] and set(table["variable"]) == {"speed"}


def test_station_says_that_it_picks_nothing(path):
    done = kerbcast("ingest", path, "--timezone", ZONE, "--station", "S1")
    assert done.code == 0 and "picks nothing" in done.err and ",202," in done.out
    assert (
        "--only 'S2' is not a station; there are 'S1'"
        in kerbcast("ingest", path, "--timezone", ZONE, "--only", "S2").err
    )


def test_one_failure_keeps_the_other_series(path, tmp_path):
    build(path, timezone=ZONE, only="S1", output=tmp_path / "b")
    with pytest.raises(IncompleteError, match=r"202 speed: .*No such file") as raised:
        forecast(path, bundles=tmp_path / "b")
    assert set(raised.value.result["station"]) == {"S1"}


def test_progress_is_shown_only_if_it_is_asked_for(path, capsys):
    forecast(path, timezone=ZONE)
    assert capsys.readouterr() == ("", "")
    forecast(path, timezone=ZONE, progress=True)
    assert "forecasting: 2 of 2 series" in capsys.readouterr().err


def test_a_warning_points_at_the_caller_s_line(path):
    with pytest.warns(UserWarning, match="under a week of readings") as caught:
        forecast(read(path, timezone=ZONE, only="S1").head(300))
    assert caught[0].filename == __file__


def test_no_message_spells_a_flag_out_and_each_that_it_names_is_a_keyword():
    folders = ("ingest", "train", "interface", "planning", "backtesting")
    trees = [ast.parse(path.read_text()) for folder in folders for path in (OFFICE / folder).rglob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    texts = (re.sub("`+[^`]*`+", "", node.value) for node in nodes if isinstance(getattr(node, "value", None), str))
    assert [text for text in texts if re.search(r"(?<![\w`-])--[a-z]{2}", text)] == []
    calls = (node for node in nodes if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Flag")
    named = {node.args[0].value for node in calls if isinstance(node.args[0], ast.Constant)}
    known = {name for each in (build, forecast, backtest, closures) for name in inspect.signature(each).parameters}
    assert len(named) > 20 and named <= known


@pytest.mark.parametrize(
    ("flag", "typed", "in_python"),
    [
        (Flag("station_column"), "--station-column", "`station_column`"),
        (Flag("wide", True), "--wide", "wide=True"),
        (Flag("unit", ("flow", "veh/h")), "--unit flow=veh/h", 'unit={"flow": "veh/h"}'),
        (Flag("only", ["Süd 1", "--wide"]), "--only 'Süd 1' --only --wide", 'only=["Süd 1", "--wide"]'),
    ],
)
def test_a_remedy_is_worded_for_whoever_reads_it(flag, typed, in_python):
    error = pickle.loads(pickle.dumps(KerbcastError("'--x' is odd; add ", flag)))  # as it comes back from a worker
    assert str(error) == f"'--x' is odd; add {typed}"
    assert worded(error.args, Flag.as_keyword) == f"'--x' is odd; add {in_python}"


_UNTOUCHED = """
import gc, logging, os, random, signal, sys, warnings
import lightgbm, matplotlib, matplotlib.figure, numpy, polars, rich.style, scipy.signal, threadpoolctl
import kerbcast_tools

def process():
    pools = {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
    loggers = [(each.level, list(each.handlers)) for each in map(logging.getLogger, ("", "kerbcast"))]
    settings = dict(os.environ), os.getcwd(), gc.get_threshold(), dict(matplotlib.rcParams.copy()), numpy.geterr()
    return pools, loggers, settings, random.getstate(), numpy.random.get_state()[1].tolist(), signal.getsignal(2)

threadpoolctl.threadpool_limits(2)
sys.modules["argparse"].ArgumentParser = None
before = process()
kerbcast_tools.forecast(sys.argv[1], timezone="Europe/London", plot="p.png")
kerbcast_tools.build(sys.argv[1], timezone="Europe/London")
kerbcast_tools.backtest(sys.argv[1], timezone="Europe/London", only="S1", report="r.html")
assert set(before[0].values()) == {2} and process() == before
assert not any(name.startswith(("kerbcast.cli", "kerbcast_tools.commands")) for name in sys.modules)
"""


@pytest.mark.slow
def test_a_call_uses_no_argparse_and_leaves_the_process_as_it_was(path, tmp_path, ahead):
    done = subprocess.run(
        [sys.executable, "-c", _UNTOUCHED, path], cwd=tmp_path, env=ahead, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
