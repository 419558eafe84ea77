"""Weather in the forms that people download, all made up."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from kerbcast import KerbcastError
from kerbcast.errors import worded
from kerbcast_tools.ingest.hints import Hints
from kerbcast_tools.ingest.side_files.weather_file import read_weather

DAYS = pd.date_range("2026-03-13", periods=40)
RAIN = np.tile([0, 12.0, 0, 3.0, 0.6], 8)


@pytest.fixture
def read(tmp_path):
    """Gives the weather, what was said of it, and the cautions."""

    def read(text, encoding="utf-8", zone="Europe/Berlin", **named):
        (tmp_path / "w.csv").write_text(text, encoding)
        said = []
        found, cautions = read_weather(tmp_path / "w.csv", Hints(zone), named, said.append)
        return found, " ".join(said), " ".join(map(worded, cautions))

    return read


def rain_of(found):
    return found.on(np.array([day.toordinal() for day in DAYS]))[:, 0]


def rows(line, times=DAYS, amounts=RAIN):
    pairs = zip(times, amounts, strict=True)
    return "".join(line.format(t=time, mm=round(mm, 3), tenths=f"{10 * mm:.0f}") + "\n" for time, mm in pairs)


def hourly(zone=None):
    """Each day's rain falls unevenly, from 06:00 to 10:00."""
    times = pd.date_range(DAYS[0], DAYS[-1] + pd.Timedelta("23h"), freq="h", tz=zone)
    shares = pd.Series({6: 0.2, 7: 0.4, 8: 0.1, 9: 0.3}).reindex(times.hour, fill_value=0).to_numpy()
    return pd.Series(pd.Series(RAIN, DAYS)[times.tz_localize(None).normalize()].to_numpy() * shares, times)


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
        "time,weather_code,rain,sunrise,temp\n2026-03-13,0,T,2026-03-12T22:10,4.5\n2026-03-14,61,2.5,2026-03-13T22:08,-1\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_ordinary_file_reads_like_a_clean_one(text, encoding, read):
    found, _, cautions = read(text, encoding)
    assert found.first_date == date(2026, 3, 13).toordinal() and found.values.tolist() == [[0, 4.5], [2.5, -1]]
    assert [(each.unit, each.is_amount) for each in found.measures] == [("mm", True), ("", False)] and not cautions


@pytest.mark.parametrize("zone", ["America/Denver", "Pacific/Auckland"])
@pytest.mark.parametrize(
    ("header", "line", "named"),
    [
        ("date,rain", "{t:%F} 00:00:00+00:00,{mm}", {}),
        ("date,rain", "{t:%F}T00:00:00+13:00,{mm}", {}),
        ("date,rain", "{t:%F}T00:00:00-05:00,{mm}", {}),
        (
            "timezone,elevation\nGMT,20\n\ntime,precipitation_probability (%),precipitation (mm)",
            "{t:%F},{tenths},{mm}",
            {},
        ),
        (
            "Station,Year,Month,Day,Rainfall (mm),Period over which rainfall was measured",
            "9,{t:%Y,%m,%d},{mm},{tenths}",
            {},
        ),
        ("STATIONS_ID;MESS_DATUM;QN_4; RSK;RSKF;eor", " 9;{t:%Y%m%d}; 3; {mm};{tenths};eor", {}),
        ("# RH = rain, in tenths\n#\n# STN,YYYYMMDD,  TG,  RH\n#", " 260,{t:%Y%m%d}, {tenths}, {mm}", {"rain": "RH"}),
        ("POSTE;AAAAMMJJ;RR", "75114001;{t:%Y%m%d};{mm}", {"time": "AAAAMMJJ", "rain": "RR"}),
    ],
)
def test_a_day_s_rain_stays_on_its_date(header, line, named, zone, read):
    assert rain_of(read(f"{header}\n{rows(line)}", zone=zone, **named)[0]).tolist() == RAIN.tolist()


@pytest.mark.parametrize(
    ("header", "stated"),
    [
        ("utc_offset_seconds,timezone\n0,GMT\n\ntime,rain", "UTC"),
        ("time (UTC),rain", "UTC"),
        ("Time zone: America/Denver\ntime,rain", "America/Denver"),
    ],
)
def test_a_zone_that_the_file_states_is_heeded(header, stated, read):
    hours = hourly("Pacific/Auckland").tz_convert(stated)
    found, said, _ = read(f"{header}\n{rows('{t:%FT%H:%M},{mm}', hours.index, hours)}", zone="Pacific/Auckland")
    assert rain_of(found) == pytest.approx(RAIN)
    assert (
        "40 days from Friday 13 March 2026" in said and "124.8 mm in all, and the most was 12 mm on Saturday 14" in said
    )


@pytest.mark.parametrize(("warmest", "is_warned_of"), [(15, False), (22, True)])
def test_times_that_are_not_local_show_in_the_temperature(warmest, is_warned_of, read):
    times = hourly().index
    text = "valid,temp\n" + rows("{t},{mm}", times, 5 * np.cos((times.hour - warmest) * np.pi / 12))
    assert ("add (UTC)" in read(text)[2]) == is_warned_of


@pytest.mark.parametrize("reset", ["each midnight", "at 12:00", "never"])
def test_a_running_total_is_undone_and_a_forecast_after_it_is_not(reset, read):
    hours = hourly()
    since = {"each midnight": hours.index.date, "at 12:00": (hours.index - pd.Timedelta("12h")).date}
    totals = hours.groupby(since.get(reset, np.zeros(len(hours)))).cumsum()
    if reset == "each midnight":
        totals[-120:] = hours[-120:]
    found, _, cautions = read("time,rain\n" + rows("{t},{mm}", hours.index, totals))
    assert rain_of(found) == pytest.approx(RAIN) and "running total" in cautions


@pytest.mark.parametrize("is_airport", [True, False])
def test_reports_that_repeat_their_hour_are_not_added_up_and_half_hours_are(is_airport, read):
    hours = hourly()
    routine, early = hours.shift(53, "min"), hours.shift(23, "min") / 2
    reports = pd.concat([routine, early[early > 0]] if is_airport else [routine / 2, early]).sort_index()
    found, _, cautions = read("station,valid,p01\n" + rows("X,{t},{mm}", reports.index, reports), rain="p01")
    assert rain_of(found) == pytest.approx(RAIN) and not cautions


def test_a_blank_is_not_a_dry_hour_and_rain_is_an_amount_however_often_it_falls(read):
    hours = hourly() + 0.5
    hours[30:36] = np.nan
    found = rain_of(read("time,rain\n" + rows("{t},{mm}", hours.index, hours).replace("nan", "M"))[0])
    assert np.isnan(found[1]) and np.delete(found, 1) == pytest.approx(np.delete(RAIN, 1) + 12)


def test_years_of_two_digits_from_before_1970_are_not_taken_for_days_ahead(read):
    days = pd.date_range("1924-01-01", DAYS[-1])
    found, _, _ = read("date,rain\n" + rows("{t:%d/%m/%y},{mm}", days, [*[-1] * (len(days) - 40), *RAIN]))
    assert rain_of(found).tolist() == RAIN.tolist() and np.nansum(found.values) == pytest.approx(RAIN.sum())
    assert found.first_date + len(found.values) - 1 == DAYS[-1].toordinal()


def test_the_counts_are_no_weather_and_what_may_be_rain_is_asked_about(read):
    found, _, cautions = read("time,flow,RR,temp\n" + rows("{t},{tenths},{mm},{mm}"))
    assert [each.name for each in found.measures] == ["temp"]
    assert "if one of 'flow', 'RR' is, add --weather-column rain=HEADER" in cautions


def test_impossible_values_and_unused_columns_are_named_and_left_out(read):
    lines = [f"{day:%F},{-i % 3},{i % 9},dry\n" for i, day in enumerate(pd.date_range("2026-01-05", periods=200))]
    lines[7], lines[9], lines[11] = "2026-01-12,9831,-273,dry\n", "2026-01-14,-9999,,dry\n", "2026-01-16,lots,1,dry\n"
    found, said, cautions = read("time,Rain (in),temperature,sky\n" + "".join(lines))
    assert np.isnan(found.values[[7, 9]]).all() and np.isnan(found.values).sum() == 5 and found.measures[0].unit == "in"
    assert "such as -273 at line 9" in said and "not used: 'sky'" in said and "line 13: 'lots'" in cautions


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("rain,wind\n1,2\n", "no column holds dates .* --weather-column time=HEADER"),
        ("time,rain\n", "has no rows"),
        (
            "time,rain\n2026-03-13,0\n2026-03-14,1\n" + "soon,2\n" * 3 + "2026-03-15,0\n2026-03-16,0\n",
            "too many .* line 4: 'soon'",
        ),
        ("time,rain\n01/02/2026,0\n02/02/2026,2\n", "line 2: '01/02/2026' could be day-first"),
        ("station,date,rain\nA,2026-03-13,0\nA,2026-03-14,1\nB,2026-03-14,2\n", "line 3: rows with the same time have"),
        ("time,sky\n2026-03-13,dry\n2026-03-14,wet\n", "needs from 1 to 12 columns .* --weather-column"),
        ("time,rain\n" + rows("{t},{mm}") + "\ntime,temp\n" + rows("{t},1")[:66], "line 43 is a header that differs"),
    ],
)
def test_a_bad_file_is_refused_with_its_line_and_cause(text, complaint, read):
    with pytest.raises(KerbcastError, match=f"w.csv: {complaint}"):
        read(text)
