"""Frames as people really hold them, on synthetic readings."""

from datetime import UTC, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest

from kerbcast import KerbcastError
from kerbcast_tools import IncompleteError, read

ZONE = "Europe/London"
TIMES = pd.date_range("2026-03-27", periods=120, freq="h", tz=ZONE)  # over a change of the clocks
COUNTS = np.random.default_rng(0).poisson(300, len(TIMES))
FLOW = pd.Series(COUNTS, TIMES, name="flow")
LONG = pd.DataFrame({"time": TIMES, "flow": COUNTS})
NAIVE = TIMES.tz_localize(None)


def instants(table):
    column = table["time"]
    return [int(time.timestamp()) for time in column]


ONE_STATION = {
    "a series": FLOW,
    "a named index": FLOW.rename_axis("when").to_frame(),
    "an index that is a column too": LONG.set_index("time", drop=False),
    "an unnamed index that is a column too": LONG.set_index(TIMES).rename(columns={"time": "stamp"}),
    "shuffled rows": LONG.sample(frac=1, random_state=0),
    "labelled rows": LONG.set_index(pd.Index([f"r{i}" for i in range(len(LONG))])),
    "periods": FLOW.set_axis(NAIVE.to_period("h")),
    "a column of periods": LONG.assign(time=NAIVE.to_period("h")),
    "local times with no zone": FLOW.set_axis(NAIVE),
    "UTC": FLOW.tz_convert(UTC),
    "a fixed offset": FLOW.tz_convert(timezone(timedelta(hours=5, minutes=30))),
    "another place's zone": FLOW.tz_convert(ZoneInfo("Asia/Tokyo")),
    "dateutil's zone": FLOW.tz_convert("dateutil/Europe/London"),
    "times in seconds": FLOW.set_axis(TIMES.as_unit("s")),
    "an index of text": FLOW.set_axis([time.isoformat() for time in TIMES]),
    "datetimes with two offsets": LONG.assign(time=[time.fromisoformat(time.isoformat()) for time in TIMES]),
    "a date and an hour": pd.DataFrame({"date": NAIVE.normalize(), "hour": NAIVE.hour, "flow": COUNTS}),
    "nullable types": LONG.convert_dtypes(),
    "objects": LONG.astype(object),
    "text": LONG.astype(str).astype("string"),
    "float32": LONG.astype({"flow": "float32"}),
    "unsigned": LONG.astype({"flow": "UInt16"}),
    "categories": LONG.astype("category"),
    "lists beside them": LONG.assign(notes=[[1]] * len(LONG)),
    "a header that pandas missed": pd.DataFrame(
        [["time", "flow"], *zip(map(str, NAIVE), map(str, COUNTS), strict=True)], columns=["Report", "Unnamed: 1"]
    ),
    "polars": pl.DataFrame({"time": TIMES.to_pydatetime().tolist(), "flow": COUNTS}),
    "lazy polars": pl.LazyFrame({"time": NAIVE.to_numpy(), "flow": COUNTS.astype(np.float32)}),
    "a list of frames": [LONG[:50], LONG[50:]],
}


@pytest.mark.parametrize("kind", ONE_STATION)
def test_every_way_to_hold_one_station_reads_alike(kind):
    table = read(ONE_STATION[kind], timezone=ZONE)
    assert list(table.columns) == ["time", "station", "variable", "value"]
    assert isinstance(table, pl.DataFrame if "polars" in kind else pd.DataFrame)
    assert instants(table) == instants(LONG) and list(table["value"]) == COUNTS.tolist()
    assert str(table["time"][0].tzinfo) == ZONE and set(table["variable"]) == {"flow"}


@pytest.mark.parametrize("zone", [ZONE, ZoneInfo(ZONE), "dateutil/Europe/London"], ids=str)
def test_a_place_s_zone_need_not_be_given(zone):
    assert str(read(FLOW.tz_convert(zone))["time"].dt.tz) == ZONE


def two(ids, **columns):
    return pd.concat([LONG.assign(station=own, flow=COUNTS + 7 * i, **columns) for i, own in enumerate(ids)])


NIXTLA = {"station": "unique_id", "time": "ds", "flow": "y"}
TWO_STATIONS = {
    "numbers": two([0, 202]),
    "nullable numbers": two([0, 202]).astype({"station": "Int32"}),
    "floats": two([0.0, 202.0]),
    "categories of numbers": two([0, 202]).astype({"station": "category"}),
    "text that looks like numbers": two(["007", "7"]),
    "text that a reader would tidy": two(["'t Zand ", "=B2"]),
    "Nixtla's names": two([0, 202], rain=np.linspace(0, 1, len(LONG))).rename(columns=NIXTLA),
    "two levels of index": two([0, 202]).set_index(["station", "time"]),
    "the keys of concat": pd.concat({0: FLOW, 202: FLOW + 7}),
    "a column each": two([0, 202]).pivot(index="time", columns="station", values="flow"),
    "two levels of columns": two([0, 202]).pivot(index="time", columns="station", values=["flow"]),
}


@pytest.mark.parametrize("kind", TWO_STATIONS)
def test_stations_come_back_as_they_went_in(kind):
    frame = TWO_STATIONS[kind]
    table, given = read(frame, variable="flow"), frame.get("station", frame.get("unique_id"))
    ids = [0, 202] if given is None else given.unique().tolist()
    assert table.groupby("station", observed=True)["value"].sum().to_dict() == {
        own: COUNTS.sum() + 7 * i * len(COUNTS) for i, own in enumerate(ids)
    }
    assert table["station"].dtype == (np.int64 if given is None else given.dtype)
    assert read(frame, variable="flow", only=ids[0])["station"].unique().tolist() == ids[:1]


@pytest.mark.parametrize("kind", [pl.Int16, pl.Categorical, pl.Enum(["202", "0"])], ids=str)
def test_a_polars_result_joins_to_its_history(kind):
    one = pl.DataFrame({"time": TIMES.to_pydatetime().tolist(), "flow": COUNTS})
    frame = pl.concat(one.with_columns(station=pl.lit(own)) for own in ("0", "202")).cast({"station": kind})
    joined = frame.join(read(frame), on=["station", "time"])
    assert len(joined) == len(frame) and (joined["value"] == joined["flow"]).all()


def test_one_of_nixtla_s_stations_keeps_its_name():
    assert set(read(two(["north"]).rename(columns=NIXTLA), variable="flow")["station"]) == {"north"}


def test_missing_values_of_every_type_are_gaps():
    for kind in ("Int64", "Float32", "float64", object, "string"):
        flow = FLOW.astype(kind).mask(TIMES.hour == 3)
        assert instants(read(flow)) == instants(LONG[TIMES.hour != 3])


def test_durations_are_travel_times():
    durations = pd.Series(pd.to_timedelta(COUNTS, unit="s"), TIMES)
    for history in (durations, pl.DataFrame({"time": NAIVE.to_numpy(), "y": durations.to_numpy()})):
        table = read(history, timezone=ZONE)
        assert set(table["variable"]) == {"travel_time"} and list(table["value"]) == COUNTS.tolist()
    assert list(read(durations, unit={"travel_time": "min"})["value"]) == pytest.approx(COUNTS / 60)


def test_a_float32_speed_keeps_its_digits():
    assert read(pd.Series(np.float32(65.3), TIMES, name="speed"))["value"][0] == 65.3


def test_the_frame_is_left_as_it_was():
    frame = TWO_STATIONS["two levels of index"].copy()
    read(frame)
    pd.testing.assert_frame_equal(frame, TWO_STATIONS["two levels of index"])


@pytest.mark.parametrize(
    ("history", "options", "complaint"),
    [
        (
            LONG.assign(time=["x"] * 3 + ["01/02/2026 08:00"] * 117),
            {},
            "history: row 3: .* day_first=True or month_first=True",
        ),
        (LONG.assign(flow=LONG.flow.astype(object).mask(LONG.index >= 90, "?!")), {}, "first: history row 90"),
        ([LONG, LONG.rename(columns={"flow": "n"})], {}, r"history\[1\]: .* one `variable`"),
        (two([1, 2]), {"only": 3}, "`only` '3' is not a station; there are '"),
        (LONG[:0], {}, "history: has no rows"),
        ({"time": []}, {}, "history must be a path, or a pandas or polars frame, and not a dict"),
        ([], {}, "history is an empty list"),
        (LONG, {"interval": 15}, "`interval` 15 has no unit"),
        (LONG, {"interval": timedelta(minutes=7)}, "`interval` must be one of 1m"),
        (LONG, {"unit": {"speed": "knots"}}, "`unit` for speed must be one of"),
        (LONG, {"wide": "no"}, "`wide` takes True or False"),
        (LONG, {"timezone": "London"}, "`timezone` 'London' is not a time zone"),
        (FLOW.tz_convert(UTC), {"timezone": None}, 'as in timezone="Europe/London"'),
        (LONG, {"time_colum": "time"}, "read has no argument 'time_colum'; did you mean time_column"),
    ],
)
def test_an_error_names_the_argument_and_the_row(history, options, complaint):
    with pytest.raises(KerbcastError, match=complaint) as raised:
        read(history, **{"timezone": ZONE} | options)
    assert "--" not in str(raised.value) and "/tmp" not in str(raised.value)


def test_what_could_be_read_comes_with_the_error():
    with pytest.raises(IncompleteError) as raised:
        read(pd.concat([two([1]), two([2]).assign(flow=-1)]), only=[1, 2])
    assert len(raised.value.failures) == 1 and set(raised.value.result["station"]) == {1}


def test_naive_times_can_come_back_as_they_went_in():
    given = pd.DataFrame(
        {"unique_id": "A", "ds": pd.date_range("2026-07-01", periods=30, freq="h"), "y": np.arange(30) % 7}
    )
    back = read(given, timezone="Europe/London", variable="flow", naive_times=True)
    joined = given.merge(back, left_on="ds", right_on="time")
    assert len(joined) == 30 and (joined["y"] == joined["value"]).all()
