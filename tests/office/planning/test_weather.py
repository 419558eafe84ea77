"""Weather files, and their effect on a synthetic cycle counter that rain keeps people from."""

import json
from datetime import date, timedelta
from functools import cache

import numpy as np
import pandas as pd
import pytest

import kerbcast_tools
from kerbcast import KerbcastError
from kerbcast.clock import DAY_S
from kerbcast_tools.demo import synthetic
from kerbcast_tools.ingest.side_files.weather_file import read_weather
from tests.support import series
from tests.support.command import kerbcast

LONDON, FIRST, DAYS = ("--timezone", "UTC"), date(2026, 1, 5), 120


@cache
def weather():
    random = np.random.default_rng(3)
    rain = np.round(random.exponential(6, DAYS + 3) * (random.random(DAYS + 3) < 0.45), 1)
    rain[DAYS:] = 0, 12, 0
    dates = [FIRST + timedelta(day) for day in range(DAYS + 3)]
    return pd.DataFrame({"time": dates, "rain": rain, "pressure": random.normal(1010, 8, DAYS + 3).round()})


def counts(path, harm=0.15):
    plain = series.history(days=DAYS, interval_s=3600, timezone="UTC")
    kept = (1 + weather()["rain"].to_numpy()[(plain.times - synthetic.START) // DAY_S]) ** -harm
    return series.write_csv(path / "h.csv", series.with_values(plain, np.round(plain.values * kept)))


def by_day(path, **options):
    return kerbcast_tools.forecast(path, ahead="5d", per="day", **options)["value"].to_numpy()


def test_rain_lowers_its_day_and_a_day_with_no_weather_is_plain(tmp_path, caplog):
    kerbcast_tools.build(path := counts(tmp_path), timezone="UTC", output=tmp_path / "b")
    caplog.set_level("INFO", "kerbcast")
    ratios = by_day(path, bundles=tmp_path / "b", weather=weather()) / by_day(path, bundles=tmp_path / "b")
    assert ratios[1] / ratios[2] == pytest.approx(13**-0.15, abs=0.06) and ratios[3:].tolist() == [1, 1]
    assert "10 mm of rain: " in caplog.text and "% fewer" in caplog.text and "2 days with no weather" in caplog.text


@pytest.mark.parametrize(("harm", "days", "why"), [(0, DAYS, "no clear difference"), (0.15, 30, "of 42 needed")])
def test_weather_is_not_used_where_the_history_shows_no_gain(harm, days, why, tmp_path):
    weather()[-days:].to_csv(tmp_path / "w.csv", index=False)
    kerbcast("build", path := counts(tmp_path, harm), *LONDON, "-o", tmp_path / "b")
    ask = ("forecast", path, "--bundles", tmp_path / "b", "--ahead", "3d")
    done = kerbcast(*ask, "--weather", tmp_path / "w.csv")
    assert done.out == kerbcast(*ask).out and why in done.err


def test_a_backtest_gains_from_weather_without_seeing_later_readings(tmp_path):
    weather().to_csv(tmp_path / "w.csv", index=False)
    ask = ("backtest", counts(tmp_path), *LONDON, "--no-lightgbm", "--weather", tmp_path / "w.csv")
    ask += ("--test-from", "2026-04-13")
    found = json.loads(kerbcast(*ask, "--json", "-o", tmp_path / "long.csv").out)["series"][0]["weather"]
    assert found["mae"] < 0.8 * found["mae_without"]
    done = kerbcast(*ask, "--test-days", 8, "-o", tmp_path / "short.csv")
    assert done.out.startswith("Kerbcast's short-term error was") and "vehicles an hour with the weather" in done.out
    long, short = (pd.read_csv(tmp_path / name).query("kind == 'outlook'") for name in ("long.csv", "short.csv"))
    both = short.query("model == 'auto'").merge(long, on=["origin", "time", "model"])
    assert len(both) == 8 * 168 and (both["value_x"] == both["value_y"]).all()


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "w.csv").write_text(text, encoding)
    said = []
    return read_weather(tmp_path / "w.csv", "Europe/Berlin", None, said.append), " ".join(said)


@pytest.mark.parametrize(
    "text",
    [
        "time,rain,temp\n2026-03-13,0,4.5\n2026-03-14,2.5,-1\n",
        "Weather at the airport\n\nDate;Rain;Temp;Sky\n14.03.2026;2,5;-1;wet\n\n13.03.2026;0;4,5;dry\n",
        "date,time,rain,temp\n3/13/2026,06:00,0,3\n3/13/2026,18:00,0,6\n3/14/2026,03:00,1,-1\n3/14/2026,21:00,1.5,-1\n",
        "time,rain,temp\n2026-03-12T23:00Z,0,4.5\n2026-03-13T22:00Z,0,4.5\n2026-03-14,2.5,-1\n",
        "time,rain,temp\n2026-03-13,0,4.5\n2026-03-13,0,4.5\n2026-03-14,2.5,-1\n",
        "date,hour,rain,temp\n2026-03-13,0,0,3\n2026-03-13,18.0,0,6\n2026-03-14,3,1,-1\n2026-03-14,23,1.5,-1\n",
        "date,hour,rain,temp\n2026-03-13,1,0,3\n2026-03-13,24,0,6\n2026-03-14,1,1,-1\n2026-03-14,24,1.5,-1\n",
        "date,time,rain,temp\n2026-03-13,0030,0,3\n2026-03-13,1830,0,6\n2026-03-14,30,1,-1\n2026-03-14,2330,1.5,-1\n",
        "date,year,month,day,rain,temp\n2026-03-13,2026,3,13,0,4.5\n2026-03-14,2026,3,14,2.5,-1\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_ordinary_file_reads_like_a_clean_one(text, encoding, tmp_path):
    found, _ = read(tmp_path, text, encoding)
    assert found.first_date == date(2026, 3, 13).toordinal() and found.values.tolist() == [[0, 4.5], [2.5, -1]]
    assert [(each.unit, each.is_amount) for each in found.measures] == [("mm", True), ("", False)]


def test_impossible_values_and_unused_columns_are_named_and_left_out(tmp_path):
    rows = [f"{FIRST + timedelta(day)},{day % 3},{day % 9},dry\n" for day in range(200)]
    rows[7], rows[9] = f"{FIRST + timedelta(7)},9831,-273,dry\n", f"{FIRST + timedelta(9)},-9999,,dry\n"
    found, said = read(tmp_path, "time,Rain (in),temperature,sky\n" + "".join(rows))
    assert np.isnan(found.values[[7, 9]]).all() and np.isnan(found.values).sum() == 4 and found.measures[0].unit == "in"
    assert "such as -273 at line 9" in said and "did not use 'sky'" in said


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("rain,wind\n1,2\n", "has no header such as"),
        ("time,rain\n", "needs rows"),
        ("time,rain\n2026-03-13,0\nsoon,2\n", "line 3: 'soon' is not a date"),
        ("time,rain\n01/02/2026,0\n02/02/2026,2\n", "line 2: '01/02/2026' could be day-first"),
        ("time,rain\n2026-03-13,0\n2026-03-14,2\n2026-03-15,lots\n", "line 4: rain must be a number"),
        ("date,Stunde,rain\n2026-03-13,6,0\n2026-03-14,6,0\n2026-03-14,18,2\n", "line 3: rows with the same time have"),
        ("time,sky\n2026-03-13,dry\n2026-03-14,wet\n", "has 0 columns of numbers"),
    ],
)
def test_a_bad_file_is_refused_with_its_line_and_cause(text, complaint, tmp_path):
    with pytest.raises(KerbcastError, match=f"w.csv: {complaint}"):
        read(tmp_path, text)
