"""The result is the whole file, or there is a question. Every file here is synthetic."""

import random
import re
import shlex

import pytest

from tests.support.command import kerbcast

HOURS = [f"2025-06-{17 + hour // 24} {hour % 24:02}:00" for hour in range(48)]


def counts(scale=1.0):
    return [round(scale * (100 + 7 * number % 90)) for number in range(len(HOURS))]


def lines(header, *columns):
    return [header, *(",".join(map(str, cells)) for cells in zip(*columns, strict=False))]


def advised(said, flag):
    """The flags of the first remedy that has this one."""
    return shlex.split(re.search(rf"{flag} [^;\n]*", said)[0])


def folder_of(tmp_path, **files):
    for name, rows in files.items():
        (tmp_path / f"{name}.csv").write_text("\n".join(rows) + "\n")
    return lambda *flags: kerbcast("ingest", tmp_path, "--timezone", "UTC", *flags)


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda row: row.replace("2025", "20x5"), "no readable time"),
        (lambda row: row.replace(row[:16], "NULL"), "no readable time"),
        (lambda row: row + ",9", "more cells than the header"),
        (lambda row: row + "k", "not a number"),
        (lambda row: f"{row}\n{row}0", "conflicts with an earlier row"),
    ],
)
def test_more_than_a_trace_of_lost_rows_is_a_question_until_it_is_accepted(ingest, tmp_path, spoil, reason):
    header, *rows = lines("time,flow", HOURS, counts())
    few, many = ([header, *(spoil(row) if i % every == 5 else row for i, row in enumerate(rows))] for every in (24, 6))
    assert reason in ingest(few)[1]
    said = ingest(many, code=1)[1]
    assert reason in said and re.search("line [78]", said) and "--accept-dropped" in said
    (tmp_path / "own.toml").write_text("accept_dropped = true")
    accepted = ingest(many, "--accept-dropped")[0]
    assert len(accepted) >= 40 and ingest(many, "--layout", tmp_path / "own.toml")[0] == accepted


def test_totals_footers_and_repeated_headers_are_no_lost_rows(ingest):
    header, *rows = lines("time,flow", HOURS, counts())
    pages = [line for at in range(0, 48, 6) for line in (header, *rows[at : at + 6], "Total,900", f"Page {at} of 9")]
    assert [row[3] for row in ingest(pages)[0]] == counts()


def test_vehicles_with_unreadable_times_are_a_question(ingest):
    stamps = [f"2025-06-17 07:{n // 4:02}:{n % 4 * 15:02}" if n % 6 else "2025-06-17 07:??" for n in range(120)]
    said = ingest(["time,speed", *(f"{at},50" for at in stamps)], "--vehicles", "--interval", "15m", code=1)[1]
    assert "20 rows dropped: no readable time" in said


def test_files_that_overlap_must_nearly_agree(tmp_path):
    first = lines("time,station,flow", HOURS, ["S1"] * 48, counts())
    near = folder_of(tmp_path, a=first, b=lines("time,station,flow", HOURS, ["S1"] * 48, counts(1.03)))()
    assert near.code == 0 and [int(row.split(",")[3]) for row in near.out.split()[1:]] == counts()
    read = folder_of(tmp_path, b=lines("time,station,flow", HOURS, ["S1"] * 48, counts(1.3)))
    assert read().code == 1 and "48 dropped: conflicts with an earlier file" in read().err and "b.csv" in read().err
    assert read("--accept-dropped").out == near.out


def test_two_counters_logs_of_the_same_hours_are_not_one_counter_s(tmp_path):
    def log(second):
        return ["time,station", *(f"2025-06-17 07:{minute:02}:{second},S1" for minute in range(60))]

    flags = ("--vehicles", "--interval", "15m")
    assert folder_of(tmp_path, a=log(10), b=log(10))(*flags).out.count(",15\n") == 4
    assert "within the time of an earlier file" in (done := folder_of(tmp_path, b=log(40))(*flags)).err and done.code


@pytest.mark.parametrize("overlap", [48, 0])
def test_sites_that_only_an_unknown_column_tells_apart_are_not_merged(tmp_path, overlap):
    later = [hour.replace("-06-", "-07-") for hour in HOURS]
    read = folder_of(
        tmp_path,
        a=lines("punkt,station,time,flow", ["11V22,N"] * 48, HOURS, counts()),
        b=lines("punkt,station,time,flow", ["99V88,N"] * 48, HOURS if overlap else later, counts(1.01)),
    )
    assert read().code == 1
    parted = read(*advised(read().err, "--station-column")).out.split()[1:]
    assert {row.split(",")[1] for row in parted} == {"11V22-N", "99V88-N"}


def test_a_lane_that_ends_early_is_not_dropped_as_a_trace_of_conflicts(ingest):
    hours = [f"2025-06-{1 + hour // 24:02} {hour % 24:02}:00" for hour in range(600)]
    rows = [*lines("time,felt,flow", hours, [1] * 600, range(600)), *(f"{hour},2,900" for hour in hours[:4])]
    said = ingest(rows, code=1)[1]
    assert "'felt' tells apart rows" in said
    assert sum(row[1] == "2" for row in ingest(rows, *advised(said, "--station-column"))[0]) == 4


def test_channels_of_a_log_are_added_up_only_at_the_user_s_word(ingest):
    rows = ["time,kanal,class", *(f"2025-06-17 07:{n // 8:02}:{n % 8 * 7:02},{n % 2},{n % 3}" for n in range(120))]
    flags = ("--vehicles", "--interval", "15m")
    said = ingest(rows, *flags, code=1)[1]
    assert "'kanal' tells apart" in said and "'class'" not in said
    assert [row[3] for row in ingest(rows, *flags, *advised(said, "--station-column"))[0]] == [60, 60]
    assert [row[3] for row in ingest(rows, *flags, *advised(said, "--ignore-column"))[0]] == [120]


@pytest.mark.parametrize(
    ("sound", "off"), [(["1"], "0"), (["100.0", "99.2", "97.5"], "0.0"), (["virkar"], "bilun"), (["7"], "")]
)
def test_a_column_that_marks_where_the_counts_are_0_is_a_question_in_any_language(ingest, sound, off):
    is_off = [20 <= number < 26 for number in range(48)]
    flows, marks = (0 if out else n for out, n in zip(is_off, counts(), strict=True)), (sound * 48)[:48]
    rows = lines(
        "time,flow,hlutfall", HOURS, flows, (off if out else mark for out, mark in zip(is_off, marks, strict=True))
    )
    said = ingest(rows, code=1)[1]
    assert len(ingest(rows, *advised(said, "--missing-if"))[0]) == 42
    assert len(ingest(rows, *advised(said, "--ignore-column"))[0]) == 48


def test_a_measure_that_is_0_whenever_the_road_is_empty_is_no_question(ingest):
    dice, flows = random.Random(0), [0 if number % 24 < 5 else n for number, n in enumerate(counts())]
    speeds, lorries = [flow and dice.randint(25, 70) for flow in flows], [flow // 130 for flow in flows]
    assert len(ingest(lines("time,flow,hradi,trukkar", HOURS, flows, speeds, lorries))[0]) == 48


def test_columns_that_share_a_header_are_not_one(ingest, tmp_path):
    rows = lines("time,volume,volume", HOURS, counts(), counts(2))
    assert "--column flow=2" in ingest(rows, code=1)[1]
    assert (
        "columns 2 ('volume') and 3 ('volume') would be one" in ingest(rows, "--wide", "--variable", "flow", code=1)[1]
    )
    assert [row[3] for row in ingest(rows, "--column", "flow=3")[0]] == counts(2)


def test_hourly_rows_among_quarter_hours_are_a_question(ingest):
    quarters = [f"2025-06-19 {n // 4:02}:{n % 4 * 15:02}" for n in range(96)]
    assert "48 rows are 1h apart, and others 15m" in ingest(lines("time,flow", HOURS + quarters, range(999)), code=1)[1]


@pytest.mark.parametrize(
    ("head", "first"),
    [
        ("UTC Time,flow", "00:00"),
        ("time_utc,flow", "00:00"),
        ("Date (GMT+2),flow", "22:00"),
        ("All times in UTC\ntime,flow", "00:00"),
        ("Outcome time,flow", "23:00"),
    ],
)
def test_a_header_s_zone_goes_before_the_station_s(ingest, head, first):
    assert ingest(lines(head, HOURS, counts()), zone="Europe/London")[0][0][0][11:] == first


def test_samples_within_one_second_are_all_averaged(ingest):
    seconds = random.Random(0).sample(range(900), 30)
    rows = [
        f"2025-06-17 07:{at // 60:02}:{at % 60:02}.{part},{speed}"
        for at in seconds
        for part, speed in ((1, 30), (3, 60))
    ]
    assert [row[3] for row in ingest(["time,speed", *rows], "--interval", "15m")[0]] == [45]


def test_every_question_is_asked_in_one_run_and_none_for_a_flag_that_was_given(ingest):
    stamps = [hour.replace("2025-06-17", "01/02/2025").replace("2025-06-18", "02/02/2025") for hour in HOURS]
    rows = lines("time,count,volume,thekking", stamps, [0] * 6 + counts(), counts(), [0] * 6 + [1] * 48)
    said = ingest(rows, code=1)[1]
    assert all(flag in said for flag in ("--column flow=", "--day-first", "--missing-if"))
    said = ingest(lines("day,flow", ["2025-06-17"] * 9, counts()), "--time-column", "day", "--interval", "1h", code=1)[
        1
    ]
    assert "--time-column" not in said and "--interval" not in said


def test_a_coverage_is_not_taken_for_a_station_of_a_wide_table(ingest):
    flows, coverage = [0] * 6 + counts(), [0] * 6 + [100] * 48
    rows = lines("time,Elm,Oak,dekning", HOURS, flows, [2 * flow for flow in flows], coverage)
    said = ingest(rows, "--variable", "flow", code=1)[1]
    found = ingest(rows, "--variable", "flow", *advised(said, "--missing-if"))[0]
    assert {row[1] for row in found} == {"Elm", "Oak"} and len(found) == 2 * 42


def varied(low, high):
    dice = random.Random(0)
    return [dice.randint(low, high) for _ in HOURS]


@pytest.mark.parametrize("hours_between_resets", [24, 48])
def test_a_running_total_is_not_taken_for_counts(tmp_path, hours_between_resets):
    each = varied(20, 90)
    totals = [sum(each[i - i % hours_between_resets : i + 1]) for i in range(len(each))]
    read = folder_of(tmp_path, loop=lines("time,count", HOURS, totals))
    asked = read()
    assert asked.code == 1 and "running total" in asked.err and ",flow," not in asked.out
    assert read(*advised(asked.err, "--unit")).out.count(",flow,") == len(HOURS)


def test_values_of_which_many_are_impossible_are_a_question_unless_those_are_one_code(tmp_path):
    asked = folder_of(tmp_path, loop=lines("time,occupancy", HOURS, varied(10, 400)))()
    assert asked.code == 1 and "loop.csv line 2: " in asked.err and "another unit" in asked.err
    coded = folder_of(tmp_path, loop=lines("time,occupancy", HOURS, [255] * 20 + varied(5, 40)))()
    assert coded.code == 0 and coded.out.count(",occupancy,") == len(HOURS) - 20


@pytest.mark.parametrize(("zones", "first"), [(["UTC"] * 48, "T00:00"), (["GMT"] * 47 + ["BST"], "T23:00")])
def test_a_column_that_says_utc_throughout_gives_the_stamps_zone(tmp_path, zones, first):
    read = folder_of(tmp_path, loop=lines("time,zone,flow", HOURS, zones, counts()))
    assert first in read("--timezone", "Europe/London").out.splitlines()[1]


def test_a_column_of_units_is_heeded(tmp_path):
    quarters = [f"2025-06-17 {number // 4:02}:{number % 4 * 15:02}" for number in range(48)]
    rates = folder_of(tmp_path, loop=lines("time,flow,Unit", quarters, counts(), ["veh/h"] * 48))()
    assert rates.out.splitlines()[1].endswith(",flow,25")
    read = folder_of(tmp_path, loop=lines("time,speed,Speed unit", HOURS, varied(40, 70), ["mph"] * 40 + ["km/h"] * 8))
    assert "gives the speed more than one" in read().err and read("--unit", "speed=mph").code == 0
    read = folder_of(tmp_path, loop=lines("time,what,value,unit", quarters, ["flow"] * 48, counts(), ["veh/h"] * 48))
    assert read().out == rates.out


@pytest.mark.parametrize("flags", [(), ("--variable", "flow")])
def test_a_column_whose_cells_name_variables_is_no_station(tmp_path, flags):
    rows = lines("time,parameter,value", HOURS * 2, ["Volume"] * 48 + ["Travel time"] * 48, counts() + varied(40, 70))
    done = folder_of(tmp_path, loop=rows)(*flags)
    assert done.code == 0 and done.out.count(",loop,flow,") == done.out.count(",flow,") == 48
    assert done.out.count(",loop,travel_time,") == (0 if flags else 48)


@pytest.mark.parametrize(
    ("between", "said"),
    [
        (["time,speed,flow"], "line 27 is a header that differs"),
        (["", "Site: 202", "time,flow,speed"], "line 28 names another site"),
        (["", "Page 2", "Site: 101", "Time,Flow,Speed"], ""),
    ],
)
def test_a_second_table_is_a_question_unless_it_goes_on_with_the_first(tmp_path, between, said):
    header, *rows = lines("time,flow,speed", HOURS, counts(), varied(40, 70))
    summary = ["", "time,total,mean", "all,5000,55"]
    done = folder_of(tmp_path, loop=["Site: 101", header, *rows[:24], *between, *rows[24:], *summary])()
    assert (done.code, done.out.count(",101,flow,")) == ((1, 0) if said else (0, 48)) and said in done.err


@pytest.mark.parametrize(("minute", "code"), [("15", 1), ("59", 0)])
def test_rows_that_end_early_are_not_taken_for_whole_intervals(tmp_path, minute, code):
    read = folder_of(tmp_path, loop=lines("start,end,flow", HOURS, [each[:-2] + minute for each in HOURS], counts()))
    assert read().code == code
    if code:
        assert "rows last 15m, but they are 1h apart" in read().err and read("--ignore-column", "end").code == 0


def test_the_time_at_which_a_row_was_written_gives_way_to_any_other(tmp_path):
    days, hours = zip(*((each[:10], int(each[11:13])) for each in HOURS), strict=True)
    written = [each.replace("-06-", "-07-") for each in HOURS]
    both = folder_of(tmp_path, loop=lines("updated at,date,hour,flow", written, days, hours, counts()))()
    assert both.out.splitlines()[1].startswith("2025-06-17T00:00")
    alone = folder_of(tmp_path, loop=lines("updated at,flow", written, counts()))()
    assert alone.out.splitlines()[1].startswith("2025-07-17T00:00")


@pytest.mark.parametrize("stations", ["A", "AB"])
def test_a_date_that_closes_with_zero_oclock_has_stamps_that_may_be_ends(tmp_path, stations):
    ends = [f"{each[:11]}{(int(each[11:13]) + 1) % 24:02}:00" for each in HOURS]
    outputs = []
    for stamps, flags in ((HOURS, ()), (ends, ("--stamp", "end"))):
        rows = [f"{stamp},{name},{count}" for stamp, count in zip(stamps, counts(), strict=True) for name in stations]
        read = folder_of(tmp_path, loop=["time,station,flow", *rows])
        outputs.append(read(*flags).out)
    assert "add --stamp end" in read().err and outputs[0] == outputs[1] and outputs[0].count(",A,") == 48


def test_a_title_may_say_that_flows_are_hourly_rates(tmp_path):
    rows = lines("time,flow", [f"2025-06-17 {number // 4:02}:{number % 4 * 15:02}" for number in range(48)], counts())
    for title, first in (("Flow in vehicles per hour", "25"), ("Peak: 750 veh/h", "100")):
        assert folder_of(tmp_path, loop=[title, *rows])().out.splitlines()[1].endswith(f",flow,{first}")
