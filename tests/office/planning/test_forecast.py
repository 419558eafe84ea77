"""``kerbcast forecast`` and ``kerbcast_tools.forecast``, on synthetic files."""

import csv
import io
import json
from dataclasses import replace

import pandas as pd
import polars as pl
import pytest

import kerbcast_tools
from kerbcast import Forecaster, KerbcastError, load_bundle
from kerbcast.clock import DAY_S, parse_time
from kerbcast.series import SeriesId
from tests.support import series
from tests.support.command import kerbcast

LONDON = ("--timezone", "Europe/London")
COLUMNS = ["time", "station", "variable", "value", "lower", "upper", "usual"]


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def values(rows):
    return [float(row["value"]) for row in rows]


@pytest.fixture
def bundles(tmp_path):
    (folder := tmp_path / "bundles").mkdir()
    for variable in ("flow", "speed"):
        (folder / f"S1.{variable}.kcb").write_bytes(series.bundle(variable))
    return folder


def file_until(tmp_path, until, *variables):
    histories = (series.history(variable).between(0, until) for variable in variables or ["flow"])
    return series.write_csv(tmp_path / "history.csv", *histories)


def test_a_file_gives_the_outlook_of_its_bundle(tmp_path):
    done = kerbcast("forecast", file_until(tmp_path, series.CUT), *LONDON, "--ahead", "7d", "--quantiles", "0.1,0.9")
    rows = rows_of(done.out)
    assert done.code == 0 and list(rows[0]) == [*COLUMNS, "q0.1", "q0.9"]
    assert rows[0]["time"] == "2026-02-09T00:00:00+00:00"
    assert values(rows) == series.machine().outlook(7 * DAY_S).value.tolist()


def test_bundles_take_in_the_newer_readings_and_train_nothing(tmp_path, bundles, monkeypatch):
    monkeypatch.setattr("kerbcast_tools.train.assemble.train_bundle", None)
    until = parse_time("2026-03-28T11:00Z")
    done = kerbcast("forecast", file_until(tmp_path, until, "flow", "speed"), "--bundles", bundles, "--jobs", 1)
    flows, speeds = (rows := rows_of(done.out))[:96], rows[96:]
    assert done.code == 0 and list(rows[0]) == [*COLUMNS, "chance"] and len(speeds) == 96
    assert [flows[i]["time"] for i in (0, -1)] == ["2026-03-28T11:00:00+00:00", "2026-03-29T11:45:00+01:00"]
    assert {row["chance"] for row in flows} == {""} and all(0 <= float(row["chance"]) < 0.1 for row in speeds)
    box = Forecaster(load_bundle(bundles / "S1.flow.kcb"))
    for reading in series.history().between(series.CUT, until).readings():
        box.feed(*reading)
    assert values(flows) == pytest.approx(values(box.outlook(DAY_S)), rel=0.01)


def test_a_calendar_and_a_limit_can_be_laid_over_a_bundle(tmp_path, bundles):
    history = series.history().between(0, series.CUT + 7 * DAY_S)
    doubled = series.with_values(history, history.values + 300 * (history.times // DAY_S == series.CUT // DAY_S + 2))
    path, calendar = series.write_csv(tmp_path / "h.csv", doubled), tmp_path / "days.csv"
    calendar.write_text("from,to,name\n2026-02-11,,Fair\n2026-02-17,,fair\n")
    flags = ("forecast", path, "--bundles", bundles, "--ahead", "2d", "--warn-above", "flow=900")
    plain, named = (rows_of(kerbcast(*flags, *more).out)[96 + 32] for more in ([], ["--calendar", calendar]))
    assert float(named["value"]) > float(plain["value"]) + 150 and float(named["chance"]) > float(plain["chance"])


def test_readings_unlike_the_bundle_s_are_not_forecast_from_in_silence(tmp_path, bundles):
    newer = series.history("speed").between(series.CUT, series.CUT + 3 * DAY_S)
    path = series.write_csv(tmp_path / "h.csv", series.with_values(newer, (newer.values / 1.609).round(1)))
    assert "warning: S1 speed: its readings since" in kerbcast("forecast", path, "--bundles", bundles).err
    with pytest.warns(UserWarning, match="in doubt"):
        kerbcast_tools.forecast(path, bundles=bundles)
    converted = kerbcast("forecast", path, "--bundles", bundles, "--unit", "speed=mph")
    assert "warning" not in converted.err and values(rows_of(converted.out))[0] == pytest.approx(107, abs=3)


def test_a_fleet_goes_through_workers_and_one_failure_stops_no_other(tmp_path, bundles):
    past, name = series.history().between(0, series.CUT), "=<b>S2</b>"
    others = [replace(past, series=SeriesId(station, "flow")) for station in (name, "S3")]
    (bundles / others[0].series.file_name).write_bytes(series.renamed(series.bundle(), name))
    path, page = series.write_csv(tmp_path / "h.csv", past, *others), tmp_path / "page.html"
    done = kerbcast("forecast", path, "--bundles", bundles, "--jobs", 2, "-o", tmp_path / "out.csv", "--plot", page)
    assert done.code == 1 and "S3.flow.kcb: No such file" in done.err and done.out == ""
    assert {row["station"] for row in rows_of((tmp_path / "out.csv").read_text())} == {"S1", f"'{name}"}
    assert page.read_text().count("<img") == 2 and "<b>" not in page.read_text()


def test_it_draws_a_picture(tmp_path, bundles):
    kerbcast("forecast", file_until(tmp_path, series.CUT), "--bundles", bundles, "--plot", tmp_path / "p.PNG")
    assert (tmp_path / "p.PNG").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--ahead", "15d"], "at most 14 days"),
        (["--quantiles", "10,90"], "above 0 and below 1"),
        (["--quantiles", "low"], "takes numbers"),
        (["--plot", "p.pdf"], "must end in .png or .html"),
        (["--holidays", "US"], "no effect with --bundles"),
        (["--timezone", "Europe/Paris"], "is for the zone Europe/London"),
        (["--interval", "1h"], "has 15m intervals"),
        (["--warn-below", "45"], "as in speed=45"),
        (["--warn-below", "speed=slow"], "takes a number above 0"),
        (["-o", "history.csv"], "is one of the files to be read"),
    ],
)
def test_a_wrong_request_is_refused_with_its_cause(flags, complaint, tmp_path, bundles, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = kerbcast("forecast", file_until(tmp_path, series.CUT), "--bundles", bundles, *flags)
    assert done.code and complaint in done.err and done.out == ""


def test_a_frame_comes_back_as_its_own_kind(tmp_path, bundles):
    path = file_until(tmp_path, series.CUT + DAY_S)
    printed = values(rows_of(kerbcast("forecast", path, "--bundles", bundles).out))
    frame = pd.read_csv(path, parse_dates=["time"])
    indexed = frame.set_index(frame["time"].dt.tz_convert("Europe/London").rename(None))["value"].rename("flow")
    for history, kind, options in [
        (path, pl.DataFrame, {}),
        (pl.read_csv(path), pl.DataFrame, {}),
        (frame, pd.DataFrame, {}),
        (indexed, pd.DataFrame, {"station": "S1"}),
    ]:
        table = kerbcast_tools.forecast(history, bundles=bundles, quantiles=[0.25], **options)
        assert (
            isinstance(table, kind) and list(table.columns) == [*COLUMNS, "q0.25"] and list(table["value"]) == printed
        )
        assert table["time"][0].isoformat() == "2026-02-10T00:00:00+00:00"


def test_the_function_raises_what_the_command_would_print(tmp_path):
    with pytest.raises(KerbcastError, match="timezone="):
        kerbcast_tools.forecast(file_until(tmp_path, series.CUT))
    with pytest.raises(KerbcastError, match="history: "):
        kerbcast_tools.forecast(pd.DataFrame({"a": ["x", "y"]}), timezone="UTC")
    with pytest.raises(KerbcastError, match="no argument 'holydays'; did you mean holidays"):
        kerbcast_tools.forecast("h.csv", holydays="US")


def test_a_rebuild_keeps_the_calendar_and_the_limit(tmp_path):
    path, calendar = file_until(tmp_path, series.CUT - 32 * DAY_S), tmp_path / "days.csv"
    calendar.write_text("from,to,name\n2026-02-11,,Fair\n")
    build = ("build", path, "-o", tmp_path / "out", *LONDON)
    assert kerbcast(*build, "--calendar", calendar, "--warn-above", "flow=700").code == 0
    again = kerbcast(*build).err
    assert "unchanged" in again and "--calendar (1 events) --warn-above flow=700" in again
    kerbcast(*build, "--calendar", "none", "--warn-above", "flow=default")
    bundle = load_bundle(tmp_path / "out" / "S1.flow.kcb")
    assert bundle.task.names.own_events() == () and "warning" not in bundle.parts


def test_a_backtest_scores_days_ahead_and_warnings_and_writes_its_rows(tmp_path):
    flags = ("--test-days", 9, "--no-lightgbm", "--json", "-o", tmp_path / "rows.csv", "--report", tmp_path / "r.html")
    found = json.loads(kerbcast("backtest", file_until(tmp_path, series.CUT, "speed"), *LONDON, *flags).out)
    auto, last_week = (found["series"][0]["models"][name] for name in ("auto", "last-week"))
    assert [entry["count"] for entry in auto["by_days_ahead"]] == [96 * days for days in range(8, 1, -1)]
    assert auto["by_days_ahead"][0]["mae"] < last_week["by_days_ahead"][0]["mae"]
    assert 0 < auto["warnings"]["foreseen"] <= auto["warnings"]["jams"] <= 14 and last_week["warnings"] is None
    rows = pl.read_csv(tmp_path / "rows.csv", infer_schema_length=None).filter(model="auto", kind="forecast")
    assert (rows["value"] - rows["observed"]).abs().mean() == pytest.approx(auto["overall"]["mae"], abs=1e-3)
    assert found["verdict"].startswith("Kerbcast's short-term error was")
    assert '</h1>\n<p class="verdict">Kerbcast' in (tmp_path / "r.html").read_text()
