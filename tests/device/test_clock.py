from datetime import UTC, datetime, timedelta, timezone
from functools import cache
from urllib.parse import unquote
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from kerbcast.bank.bank import Bank
from kerbcast.bundle import Task, read_bundle
from kerbcast.clock import DAY_S, Calendar, default_horizons, format_time, load_zone, parse_time
from kerbcast.errors import ReadingError, UsageError
from kerbcast.series import SeriesId, encode_name
from tests.support import series

TIMES = st.integers(1_300_000_000, 2_000_000_000)
ZONES = st.sampled_from(
    ["Europe/London", "America/Los_Angeles", "America/Santiago", "Asia/Kathmandu", "Australia/Lord_Howe", "UTC"]
)
INTERVALS = st.sampled_from([300, 600, 900, 1800])


@given(TIMES, st.integers(-720, 840))
def test_a_time_survives_being_written_with_any_offset(time, minutes):
    written = datetime.fromtimestamp(time, timezone(timedelta(minutes=minutes))).isoformat()
    assert parse_time(written) == parse_time(format_time(time)) == parse_time(str(time)) == time


@pytest.mark.parametrize("stamp", ["2026-03-02T08:00:00", "noon", True, None, -1, 1e13, float("nan"), [1]])
def test_a_stamp_that_is_not_a_moment_is_refused(stamp):
    with pytest.raises(ReadingError):
        parse_time(stamp)


@given(TIMES, ZONES, INTERVALS)
@example(1_774_746_000, "Europe/London", 900)
@example(1_792_890_000, "Europe/London", 900)
@example(1_788_667_200, "America/Santiago", 900)
def test_local_days_tile_the_grid_and_slots_follow_the_wall_clock(time, zone, interval_s):
    calendar = Calendar.around(time, zone, interval_s)
    bank = Bank(Task(SeriesId("S1", "flow"), "", calendar, (interval_s,), 0.95), _settings())
    times = calendar.floor(time) + np.arange(-DAY_S, DAY_S, interval_s)
    bank.put_many(times, np.ones(len(times)))
    positions = np.array([bank.position_at(at) for at in times.tolist()])
    walls = [datetime.fromtimestamp(at, ZoneInfo(zone)) for at in times.tolist()]
    slots = [(wall.hour * 3600 + wall.minute * 60) / interval_s for wall in walls]
    assert (np.diff(positions) == 1).all() and [bank.time_of(at) for at in positions] == times.tolist()
    assert bank.slots_of(positions).tolist() == slots == [bank.slot_of(at) for at in positions]


@cache
def _settings():
    return read_bundle(series.bundle(), "").parts["bank"]


def test_default_horizons_are_whole_intervals():
    assert [default_horizons(size) for size in (360, 900, 3600)] == [
        (360, 1800, 3600),
        (900, 1800, 2700, 3600),
        (3600,),
    ]


@pytest.mark.parametrize("name", ["Mars/Olympus", "../../etc/passwd", "Europe", ""])
def test_an_unknown_zone_is_a_usage_error(name):
    with pytest.raises(UsageError, match="not a time zone"):
        load_zone(name)


@given(st.text())
def test_a_name_is_one_safe_level_and_can_be_read_back(name):
    assert unquote(encode_name(name)) == name and not set(encode_name(name)) & set("/+#.$\\\0 ")


@given(st.integers(0, 7_258_118_399))
def test_a_time_is_written_as_the_standard_library_writes_it(time):
    assert format_time(time) == datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
