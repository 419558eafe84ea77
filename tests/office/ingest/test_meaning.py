"""Local time, missing values, aggregation, and the cases that must be asked about."""

import re

import pytest

HALF_HOURS = [f"{hour:02}:{minute}" for hour in range(5) for minute in ("00", "30")]


def table(stamps, values=None, header="time,flow"):
    return [header, *(f"{stamp},{value}" for stamp, value in zip(stamps, values or range(1, 999), strict=False))]


def on(date, clocks=HALF_HOURS):
    return [f"{date} {clock}" for clock in clocks]


def test_the_repeated_autumn_hour_is_resolved_by_order(ingest):
    rows, _ = ingest(table(on("2025-10-26", HALF_HOURS[:6] + HALF_HOURS[4:])), zone="Europe/Berlin")
    assert [(time[11:], value) for time, _, _, value in rows[4:9]] == [
        ("00:00", 5),
        ("00:30", 6),
        ("01:00", 7),
        ("01:30", 8),
        ("02:00", 9),
    ]


def test_rows_in_the_missing_spring_hour_are_dropped_and_counted(ingest):
    rows, said = ingest(table(on("2025-03-30")), zone="Europe/Berlin")
    assert [row[3] for row in rows] == [1, 2, 3, 4, 7, 8, 9, 10]
    assert "2 dropped: in the hour that the clocks skip" in said and "line 6" in said


def test_missing_is_never_zero(ingest):
    rows, said = ingest(table(on("2025-01-20"), ["0", "NULL", "-1", "", "n/a", "oops", "7", "8", "9", "10"]))
    assert [row[3] for row in rows] == [0, 7, 8, 9, 10] and "1 dropped: not a number" in said


def test_midnight_can_end_its_date(ingest):
    clocks = ["9:00 PM", "10:00 PM", "11:00 PM", "Midnight"]
    lines = table(on("01/20/2025", clocks) + on("01/21/2025", ["1:00 AM", "2:00 AM"]))
    assert "add --stamp end" in ingest(lines, code=1)[1]
    assert ingest(lines, "--stamp", "end")[0][3] == ("2025-01-20T23:00", "site", "flow", 4)


def test_the_first_of_conflicting_duplicates_stands(ingest):
    rows, said = ingest([*table(on("2025-01-20")), "2025-01-20 01:00,99"])
    assert rows[2][3] == 3 and "1 dropped: conflicts with an earlier row" in said and "line 12" in said


def test_a_coarser_interval_adds_whole_counts_and_weights_speeds(ingest):
    lines = table(on("2025-01-20"), ["30,100", "10,60", "5,50", ",70", *["1,1"] * 6], "time,flow,speed")
    rows = {(row[0][11:], row[2]): row[3] for row in ingest(lines, "--interval", "1h")[0]}
    assert (rows["00:00", "flow"], rows["00:00", "speed"], rows["01:00", "speed"]) == (40, 90, 60)
    assert ("01:00", "flow") not in rows


def test_irregular_samples_are_averaged_once_told_over_what(ingest):
    lines = table(on("2025-01-20", [f"08:{m:02}" for m in (1, 9, 13, 22, 33, 40, 46, 59)]), None, "time,travel time")
    assert "--interval" in ingest(lines, code=1)[1]
    assert [row[3] for row in ingest(lines, "--interval", "30m")[0]] == [2.5, 6.5]


@pytest.mark.parametrize(
    ("lines", "asked", "flags", "first"),
    [
        (table(on("01/02/2025")), "line 2: '01/02/2025 00:00' could be", ["--day-first"], ("2025-02-01", 1)),
        (table(on("01/02/2025")), "--month-first", ["--month-first"], ("2025-01-02", 1)),
        (
            table(on("2025-01-20"), ["1,2"] * 10, "time,count,volume"),
            "--column flow=HEADER",
            ["--column", "flow=volume"],
            ("2025-01-20", 2),
        ),
        (table(on("2025-01-20"), ["1.234"] * 10), "--decimal", ["--decimal", "comma"], ("2025-01-20", 1234)),
        (table(on("2025-01-20"), None, "time,value"), "--variable", ["--variable", "speed"], ("2025-01-20", 1)),
    ],
)
def test_what_could_go_two_ways_is_asked_about(ingest, lines, asked, flags, first):
    rows, said = ingest(lines, code=1)
    assert not rows and asked in said and "site" in said
    row = ingest(lines, *flags)[0][0]
    assert (row[0][:10], row[3]) == first


def test_one_late_date_settles_the_order_for_the_whole_file(ingest):
    assert ingest(table(on("01/02/2025") + on("13/02/2025")))[0][0][0] == "2025-02-01T00:00"


@pytest.mark.parametrize("year", [1900, 2015, 2999])
def test_a_stray_stamp_is_dropped_and_named(ingest, year):
    rows, said = ingest([*table(on("2025-01-20")), f"{year}-01-20 00:00,5"])
    assert len(rows) == 10 and "1 dropped: stamped" in said and "line 12" in said


def test_a_column_that_parts_the_rows_is_a_station_whatever_its_name(ingest):
    clashing = table(on("2025-01-20") * 2, ["elm,1"] * 10 + ["oak,2"] * 10, "time,tree,flow")
    in_turn = table(on("2025-01-20") + on("2025-01-21"), ["elm,1"] * 10 + ["oak,2"] * 10, "time,tree,flow")
    for lines in (clashing, in_turn):
        assert {(row[1], row[3]) for row in ingest(lines)[0]} == {("elm", 1), ("oak", 2)}
    assert {row[1] for row in ingest(in_turn, "--station", "one")[0]} == {"one"}


def test_counters_constants_and_totals_are_not_series(ingest):
    cells = [f"{i + 1},7,{i % 3 + 2},{i % 4},{i % 3 + 2 + i % 4}" for i in range(10)]
    rows, _ = ingest(table(on("2025-01-20"), cells, "time,n,code,Elm,Oak,Both"), "--variable", "flow")
    assert {row[1] for row in rows} == {"Elm", "Oak"}


def test_a_count_that_looks_like_an_hourly_rate_is_warned_of(ingest):
    clocks = [f"{minute // 60:02}:{minute % 60:02}" for minute in range(0, 200, 5)]
    assert "--unit flow=veh/h" in ingest(table(on("2025-01-20", clocks), [12 * (i + 9) for i in range(40)]))[1]
    assert "veh/h" not in ingest(table(on("2025-01-20", clocks), [i + 9 for i in range(40)]))[1]


def test_one_cause_gives_one_message_and_the_rest_are_read(ingest):
    odd = on("2025-01-20", [f"08:{m:02}" for m in (1, 9, 13, 22, 33, 40, 46, 59)])
    lines = [f"{time},S{n},3" for n in range(6) for time in odd] + [f"{time},good,4" for time in on("2025-01-20")]
    rows, said = ingest(["time,station,flow", *lines], code=1)
    assert {row[1] for row in rows} == {"good"} and said.count("--vehicles") == 1 and "--show-layout" in said


QUARTERS = [f"{minute // 60:02}:{minute % 60:02}" for minute in range(0, 600, 15)]
ORDINARY = [20 + 7 * i % 41 for i in range(len(QUARTERS))]


def with_every_tenth(value, others=ORDINARY):
    return [value if i % 10 == 3 else other for i, other in enumerate(others)]


@pytest.mark.parametrize(
    ("variable", "code"),
    [("flow", 99), ("flow", 255), ("flow", 9999), ("speed", 255), ("speed", 99.9), ("travel_time", 65535)],
)
def test_a_code_for_no_value_is_missing_though_a_road_could_reach_it(ingest, variable, code):
    rows, said = ingest(table(on("2025-01-20", QUARTERS), with_every_tenth(code), f"time,{variable}"))
    assert [row[3] for row in rows] == [value for value in with_every_tenth(None) if value]
    assert f"4 with no value ({code}, a code far above every reading)" in said and "line 5" in said


@pytest.mark.parametrize(
    ("variable", "values"),
    [
        ("flow", with_every_tenth(255, [4 * value + 1 for value in ORDINARY])),  # a busy road gets near it
        ("flow", with_every_tenth(260)),  # a crowd
        ("flow", [255, *ORDINARY[1:]]),  # once may be chance
        ("occupancy", with_every_tenth(99)),  # a queue stands on the loop
    ],
)
def test_a_high_reading_is_not_taken_for_a_code(ingest, variable, values):
    assert [row[3] for row in ingest(table(on("2025-01-20", QUARTERS), values, f"time,{variable}"))[0]] == values


@pytest.mark.parametrize("other", ["truck_count", "HGV volume", "Heavy vehicles"])
def test_one_class_s_count_beside_another_s_is_not_taken_for_the_flow(ingest, other):
    lines = table(on("2025-01-20", QUARTERS), [f"{n},{n % 9}" for n in ORDINARY], f"time,car_count,{other}")
    assert f"'car_count', '{other}' could each be the flow" in ingest(lines, code=1)[1]
    assert [row[3] for row in ingest(lines, "--column", "flow=car_count")[0]] == ORDINARY
    assert [row[3] for row in ingest([lines[0].replace("car_", "total "), *lines[1:]])[0]] == ORDINARY


@pytest.mark.parametrize(("header", "stated"), [("duration", 5), ("Interval (s)", 300), ("Dauer", 60)])
def test_counts_that_last_another_time_than_they_are_apart_are_asked_about(ingest, header, stated):
    lines = table(on("2025-01-20", QUARTERS), [f"{n},{stated}" for n in ORDINARY], f"time,flow,{header}")
    assert "but they are 15m apart" in ingest(lines, code=1)[1]
    assert [row[3] for row in ingest(lines, "--ignore-column", header)[0]] == ORDINARY


@pytest.mark.parametrize("stated", [15, 900, 900_000, 0.25, "15 min", "00:15:00"])
def test_a_duration_that_fits_in_some_unit_raises_no_question(ingest, stated):
    lines = table(on("2025-01-20", QUARTERS), [f"{n},{stated}" for n in ORDINARY], "time,flow,duration")
    assert [row[3] for row in ingest(lines)[0]] == ORDINARY


def test_short_counts_among_whole_ones_are_asked_about_and_the_advice_leaves_them_out(ingest, tmp_path):
    lasting = with_every_tenth(410, [899, 900, 900, 901, 900] * 8)
    lines = table(on("2025-01-20", QUARTERS), map("{},{}".format, ORDINARY, lasting), "time,flow,duration")
    said = ingest(lines, code=1)[1]
    assert "'duration' is 900 in most rows, but as little as 410 in 4" in said
    (tmp_path / "own.toml").write_text(re.search(r"missing_if = \[.*\]", said)[0])
    rows, _ = ingest(lines, "--layout", tmp_path / "own.toml")
    assert [row[3] for row in rows] == [value for value in with_every_tenth(None) if value]
    assert len(ingest(lines, "--ignore-column", "duration")[0]) == len(ORDINARY)


def test_a_column_that_numbers_the_intervals_is_no_duration(ingest):
    lines = table(on("2025-01-20", QUARTERS), [f"{n},{i + 1}" for i, n in enumerate(ORDINARY)], "time,flow,interval")
    assert [row[3] for row in ingest(lines)[0]] == ORDINARY


def test_a_unit_in_full_width_letters_is_the_same_unit(ingest):
    units = ["\uff4b\uff4d\uff0f\uff48", *["km/h"] * 39]
    lines = table(on("2025-01-20", QUARTERS), map("{},{}".format, ORDINARY, units), "time,speed,unit")
    rows, said = ingest(lines)
    assert len(rows) == len(ORDINARY) and "15m, km/h" in said


@pytest.mark.parametrize("header", ["MR,PW,LW,Total", "K1,K2,K3,Yhteensä"])
def test_classes_that_add_up_to_another_column_are_its_parts(header, ingest):
    cells = [f"{i % 2},{40 + i},{i % 4},{i % 2 + 40 + i + i % 4}" for i in range(10)]
    lines = table(on("2025-01-20"), cells, f"time,{header}")
    rows, said = ingest(lines, "--variable", "flow")
    assert [row[3] for row in rows] == [int(each.split(",")[3]) for each in cells] and "columns not used" in said
    assert {row[1] for row in ingest(lines, "--variable", "flow", "--wide")[0]} == set(header.split(",")[:3])


def test_each_of_two_totals_stands_for_the_classes_beside_it(ingest):
    cells = [f"{40 + i},{i % 3},{40 + i + i % 3},{70 - i},{i % 4},{70 - i + i % 4}" for i in range(10)]
    rows, _ = ingest(
        table(on("2025-01-20"), cells, "time,PW Bern,LW Bern,Bern,PW Thun,LW Thun,Thun"), "--variable", "flow"
    )
    assert {row[1] for row in rows} == {"Bern", "Thun"}
