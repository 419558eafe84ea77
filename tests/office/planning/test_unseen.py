"""Unusual weeks and calendars, and what the outlook admits that it has never seen. All roads are synthetic."""

import json
import warnings
from datetime import date
from pathlib import Path

import holidays
import numpy as np
import pandas as pd
import pytest

import kerbcast_tools
from kerbcast import Forecaster, KerbcastError, load_bundle
from kerbcast.box.status import outlived_bundles
from kerbcast.bundle import version_of
from kerbcast.bundle.day_names import DayNames, Event
from kerbcast.clock import DAY_S, HOLIDAY, Calendar
from kerbcast_tools.train.holiday_dates import working_year
from tests.support import series
from tests.support.command import kerbcast

RUSH, DAY_OFF, NIGHT = 960, 60, 30  # at 08:00 on a working day, at 08:00 on a day off, and at 03:00


def road(start, end, zone="Europe/London", weekend=(5, 6), off=(), worked=()):
    times = pd.date_range(start, end, freq="h", tz=zone, inclusive="left", name="time")
    hours, dates = times.hour.to_numpy(), pd.Index(times.date)
    works = (~times.day_of_week.isin(weekend) & ~dates.isin(list(off))) | dates.isin(list(worked))
    working = np.interp(hours, [5, 8, 11, 17, 23], [NIGHT, RUSH, 400, 800, NIGHT])
    resting = np.interp(hours, [5, 8, 14, 23], [NIGHT, DAY_OFF, 450, NIGHT])
    return pd.Series(np.random.default_rng(1).poisson(np.where(works, working, resting)), times, name="flow")


def forecast(history, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = kerbcast_tools.forecast(history, **options).set_index("time")
    return table, " ".join(str(each.message) for each in caught if each.category is UserWarning)


def named(name, *days):
    return pd.DataFrame({"from": days, "name": name})


def test_an_ordinary_history_gives_no_caution_and_no_column():
    table, said = forecast(road("2026-01-05", "2026-02-02"), ahead="7d", holidays="GB-ENG")
    assert said == "" and "known" not in table


@pytest.mark.parametrize(("first", "last"), [(7, 19), (6, 22), (15, 20)])
def test_hours_that_were_never_counted_are_admitted(first, last):
    whole = road("2026-01-05", "2026-02-05")
    counted = whole[(whole.index.hour >= first) & (whole.index.hour < last)][:"2026-02-01"]
    table, said = forecast(counted, ahead="3d")
    unseen = table[~table["known"]]
    assert f"on working days from {last}:00 to {first:02}:00" in said and table["known"].sum() == 3 * (last - first) + 1
    truth = whole[unseen.index].clip(upper=counted.max())
    assert ((unseen["lower"] <= truth) & (truth <= unseen["upper"] + 1)).all()


def test_a_history_of_weekdays_says_nothing_of_a_sunday():
    whole = road("2026-01-05", "2026-02-06")
    weekdays = whole[whole.index.day_of_week < 5]
    table, said = forecast(weekdays, ahead="3d")
    sunday = table.loc["2026-02-08 08:00"]
    assert "no readings on weekends and holidays." in said and not sunday["known"] and sunday["lower"] <= DAY_OFF
    forecaster = Forecaster(*kerbcast_tools.build(weekdays).values())
    assert [row.get("known") for row in forecaster.outlook("2d")] == [None] * 24 + [False] * 24
    assert np.quantile(forecaster.paths("3d")[:, 48:].sum(axis=1), 0.05) < whole["2026-02-01"].sum()


@pytest.mark.parametrize("times_before", [1, 3])
def test_a_named_closure_is_forecast_as_closed(times_before):
    closed = ["2026-01-14", "2026-01-21", "2026-01-28"][-times_before:]
    flow = road("2026-01-05", "2026-02-02")
    flow[pd.Index(flow.index.date.astype(str)).isin(closed)] = 0
    table, said = forecast(flow, ahead="4d", calendar=named("Street closed", *closed, "2026-02-04"))
    assert table.loc["2026-02-04", "value"].max() < 5 and said == ""
    assert table.loc["2026-02-05 08:00", "value"] == pytest.approx(RUSH, rel=0.1)


def test_zeros_are_still_a_fault_on_a_named_day_that_has_had_traffic():
    matches = tuple(Event(day, day, "Match") for day in (date(2026, 1, 20).toordinal(), date(2026, 2, 10).toordinal()))
    subject = series.machine(series.train(series.history().between(0, series.CUT), calendar=matches))
    readings = [(time, 0 if time > series.CUT + 1.4 * DAY_S else value) for time, value in series.live(96 + 60)]
    assert series.of_kind(series.feed(subject, readings), "forecast")[-1]["reason"] == "zeros"


def test_a_name_that_has_never_been_read_is_admitted():
    _, said = forecast(road("2026-01-05", "2026-01-26"), ahead="3d", calendar=named("Marathon", "2026-01-27"))
    assert 'Tuesday 27 January 2026 is named "Marathon", but no such day has been read' in said


def test_a_holiday_is_held_against_the_country_s_own_weekend():
    table, _ = forecast(road("2025-08-17", "2025-09-21", "Asia/Riyadh", (4, 5)), ahead="7d", holidays="SA")
    at_eight = table.at_time("08:00")["value"].tolist()  # from Sunday, with National Day on the Tuesday
    assert at_eight == pytest.approx([RUSH, RUSH, DAY_OFF, RUSH, RUSH, DAY_OFF, DAY_OFF], rel=0.2)


def test_a_weekend_day_that_is_worked_is_forecast_as_a_working_day():
    flow = road("2025-08-18", "2025-09-25", "Asia/Shanghai", off=holidays.CN(years=2025))
    table, _ = forecast(flow, ahead="4d", holidays="CN")
    assert table.at_time("08:00")["value"].tolist() == pytest.approx([RUSH, RUSH, DAY_OFF, RUSH], rel=0.2)


@pytest.mark.parametrize("weekend", [(5, 6), (4, 5), (4,), (4, 6), (6,), (3, 4)])
def test_any_weekend_comes_last_in_the_working_week(weekend):
    monday = date(2026, 1, 5).toordinal()
    calendar = Calendar("UTC", 3600, holidays=frozenset([monday + 7]), weekend=weekend)
    kinds = [calendar.kind(monday + weekday) for weekday in range(7)]
    assert sorted(kinds) == list(range(7)) and {kinds[day] for day in weekend} == set(range(7 - len(weekend), 7))
    assert calendar.kind(monday + 7) == HOLIDAY and (weekend != (5, 6) or kinds == list(range(7)))


@pytest.mark.parametrize(
    ("place", "day"),
    [
        ("DE-Augsburg", date(2026, 8, 8)),
        ("ch-stadt zurich", date(2026, 4, 3)),
        ("GB-Scotland", date(2026, 1, 2)),
        ("SE", date(2026, 6, 19)),  # Midsummer Eve
    ],
)
def test_a_region_is_found_however_it_is_spelled(place, day):
    assert day.toordinal() in {each.first for each in working_year(place.upper(), 2026, day).holidays}


def test_a_country_whose_holidays_lie_in_its_regions_gives_a_hint(tmp_path):
    assert "Easter Monday" in (said := forecast(road("2026-01-05", "2026-01-14"), holidays="GB")[1])
    assert 'holidays="GB-ENG"' in said
    new = ("new", "S1", "-o", tmp_path, "--variable", "flow", "--interval", "1h", "--timezone", "UTC", "--holidays")
    assert "Thanksgiving" in kerbcast(*new, "CA").err and "warning" not in kerbcast(*new, "FR").err
    with pytest.raises(KerbcastError, match="GB has the regions ENG, NIR"):
        kerbcast_tools.forecast("h.csv", timezone="UTC", holidays="GB-KENT")


def test_dates_that_have_run_out_are_warned_of():
    first = date(2026, 3, 7).toordinal()
    matches = tuple(Event(day, day, "Match") for day in (first, first + 14, first + 42))
    names = DayNames.of(matches, [Event(first, first, "Holiday")])
    assert names.outlived_by(first + 70) == [] and DayNames.of(matches[:1], []).outlived_by(first + 999) == []
    assert "names no day after 2026-04-18" in names.outlived_by(first + 71)[0]
    assert "its holidays end with 2026" in names.outlived_by(date(2027, 1, 1).toordinal())[0]


def test_a_box_and_a_forecast_both_say_when_a_calendar_has_run_out():
    days = [date(2026, 1, 20).toordinal(), date(2026, 1, 27).toordinal()]
    content = series.train(series.history().between(0, series.CUT), calendar=tuple(Event(d, d, "Fair") for d in days))
    boxes = [series.machine(content), series.machine(series.renamed(content, "S2"))]
    assert outlived_bundles(boxes) == []
    for each in boxes:
        series.feed(each, series.live(1, start=series.CUT + 3 * DAY_S))
    assert [text[:50] for text in outlived_bundles(boxes)] == ["S1 flow and 1 more: its calendar names no day afte"]
    _, said = forecast(road("2026-01-05", "2026-02-16"), calendar=named("Fair", "2026-01-13", "2026-01-20"))
    assert "its calendar names no day after 2026-01-20" in said


def test_a_released_bundle_with_a_week_of_its_own_opens_whole():
    sample = Path(__file__).parents[2] / "released" / "week-4"
    bundle, expected = load_bundle(sample / "S1.flow.kcb"), json.loads((sample / "next.json").read_text())
    found = [row["value"] for row in Forecaster(bundle).outlook("7d") if row["time"] in expected]
    assert version_of(bundle.parts) == 4 and found == pytest.approx(list(expected.values()), rel=0.1)
