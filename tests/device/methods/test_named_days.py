"""Days with names, on synthetic roads."""

from datetime import date
from functools import cache

import numpy as np
import pytest

from kerbcast.bundle import read_bundle, version_of, write_bundle
from kerbcast.bundle.archive import Parts
from kerbcast.bundle.day_names import UNNAMED, DayNames, Event
from kerbcast.clock import DAY_S, HOUR_S, parse_time
from kerbcast_tools.demo import synthetic
from tests.support import series

FIRST_DATE = date(2026, 1, 5).toordinal()
MATCH_DAYS = (5, 9, 19, 22, 33, 38, 47, 51, 62, 65, 72, 75, 78)  # after the first date; the last three are to come
MATCHES = tuple(Event(FIRST_DATE + day, FIRST_DATE + day, "Match") for day in MATCH_DAYS)
CUT = synthetic.START + 70 * DAY_S


@cache
def stadium_road():
    plain = series.history(days=80)
    day, hour = np.divmod((plain.times - synthetic.START) / HOUR_S, 24)
    crowds = 900 * (np.exp(-0.5 * ((hour - 18.5) / 0.8) ** 2) + np.exp(-0.5 * ((hour - 22) / 0.5) ** 2))
    return series.with_values(plain, plain.values + np.round(crowds) * np.isin(day, MATCH_DAYS))


def match_day_errors(**options):
    """An hour ahead, and from the end of the history."""
    subject, truth = series.machine(series.train(stadium_road().between(0, CUT), **options)), stadium_road()
    readings, outlook = dict(truth.readings()), subject.outlook(10 * DAY_S)
    messages = series.of_kind(series.feed(subject, truth.between(CUT, CUT + 10 * DAY_S).readings()), "forecast")
    near = [(parse_time(m["forecasts"][-1]["time"]), m["forecasts"][-1]["value"]) for m in messages]
    return [
        np.mean([abs(value - readings[t]) for t, value in pairs if (t - synthetic.START) // DAY_S in MATCH_DAYS])
        for pairs in (near, zip(outlook.times.tolist(), outlook.value, strict=True))
    ]


def test_a_calendar_at_least_halves_the_error_on_match_days():
    (near, far), (near_without, far_without) = match_day_errors(calendar=MATCHES), match_day_errors()
    assert far < 0.5 * far_without and near < 0.5 * near_without


def test_a_box_derives_the_profile_that_the_office_does():
    subject = series.machine(series.train(stadium_road().between(0, CUT), calendar=MATCHES))
    series.feed(subject, stadium_road().between(CUT, CUT + 6 * DAY_S).readings())
    bank = subject.model.bank
    live = bank.tracks[:3, : bank.head + 1].copy()
    bank.rederive(bank.margin)
    np.testing.assert_array_equal(bank.tracks[:3, : bank.head + 1], live)


def test_each_holiday_and_date_at_the_year_s_end_is_as_it_was_last_year():
    """Veterans Day is as busy as ever, and Christmas Eve, which is no holiday, is quiet."""
    zone, start = "America/Phoenix", parse_time("2024-10-28T00:00-07:00")
    plain = synthetic.station("S1", "flow", 430, HOUR_S, start=start, timezone=zone)
    dates = np.datetime64("2024-10-28") + (plain.times - start) // DAY_S
    quiet = "2024-11-28 2024-12-24 2024-12-25 2025-01-01 2025-05-26 2025-07-04 2025-09-01 2025-11-27 2025-12-24"
    road = series.with_values(
        plain, np.round(plain.values * np.where(np.isin(dates, np.array(quiet.split(), "M8[D]")), 0.4, 1))
    )
    cut = parse_time("2025-11-03T00:00-07:00")
    subject = series.machine(series.train(road.between(0, cut), timezone=zone, holidays="US"))
    for day in ("2025-11-11", "2025-12-24"):
        midnight = parse_time(f"{day}T00:00-07:00")
        series.feed(subject, road.between(subject.time + 1, midnight - 3 * DAY_S).readings())
        forecast = subject.outlook(4 * DAY_S).value[-24:].sum()
        assert forecast == pytest.approx(road.between(midnight, midnight + DAY_S).values.sum(), rel=0.2)


def test_the_shortest_event_names_a_day():
    christmas = date(2026, 12, 25).toordinal()
    own = (Event(christmas - 6, christmas + 10, "School holidays"), Event(christmas - 5, christmas - 5, "Match"))
    names = DayNames.of(own, [Event(christmas, christmas, "Christmas Day")])
    before, school, match, school_again, _, _, eve, day = names.at(np.arange(christmas - 7, christmas + 1)).tolist()
    assert before == UNNAMED and school == school_again and len({school, match, eve, day}) == 4
    assert names.at(np.array([christmas - 1 - 365])).tolist() == [eve] and names.own_events() == own


def test_only_a_user_s_calendar_needs_a_new_format_and_older_boxes_have_vectors_of_their_own():
    named = read_bundle(series.train(stadium_road().between(0, CUT), calendar=MATCHES), "test").parts
    assert version_of(named) == 3 and version_of(read_bundle(series.bundle(), "test").parts) < 3
    assert not np.allclose(named["vectors"].arrays["forecasts"], named["named_vectors"].arrays["forecasts"])
    as_an_older_box_reads_it = Parts({name: part for name, part in named.items() if name != "names"})
    assert series.machine(write_bundle(as_an_older_box_reads_it)).time == CUT - 900
