"""Weather files, and their effect on a synthetic cycle counter that rain keeps people from."""

import json
from datetime import date, timedelta
from functools import cache

import numpy as np
import pandas as pd
import pytest

import kerbcast_tools
from kerbcast.clock import DAY_S
from kerbcast_tools.demo import synthetic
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


def test_rain_lowers_its_day_and_a_day_with_no_weather_is_plain(tmp_path, caplog, recwarn):
    kerbcast_tools.build(path := counts(tmp_path), timezone="UTC", output=tmp_path / "b")
    caplog.set_level("INFO", "kerbcast")
    ratios = by_day(path, bundles=tmp_path / "b", weather=weather()) / by_day(path, bundles=tmp_path / "b")
    assert ratios[1] / ratios[2] == pytest.approx(13**-0.15, abs=0.06) and ratios[3:].tolist() == [1, 1]
    assert "10 mm of rain: " in caplog.text and "% fewer" in caplog.text
    assert "has no rain for 2 days ahead" in str(recwarn[0].message) and "goes best" not in str(recwarn[-1].message)


@pytest.mark.parametrize(("days_late", "day"), [(1, "before"), (-1, "after")])
def test_rain_that_is_dated_a_day_out_is_warned_of(days_late, day, tmp_path):
    misdated = weather().assign(RSK=weather()["rain"].shift(days_late))
    with pytest.warns(UserWarning, match=f"rain goes best with the traffic of the day {day}"):
        by_day(counts(tmp_path), timezone="UTC", weather=misdated, weather_column={"rain": "RSK"})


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
