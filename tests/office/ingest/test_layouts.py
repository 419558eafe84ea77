"""Agencies' layouts, with synthetic values."""

from kerbcast.bundle import load_bundle
from kerbcast.clock import format_time
from tests.support import series
from tests.support.command import kerbcast

MINUTES = range(0, 60, 5)


def test_a_pems_report_drops_what_was_not_observed(ingest):
    header = "5 Minutes\tLane 1 Flow (Veh/5 Minutes)\tFlow (Veh/5 Minutes)\tSpeed (mph)\t# Lane Points\t% Observed"
    rows, said = ingest([header, *(f"03/20/2017 8:{m:02}\t9\t{100 + m}\t61.5\t4\t{100 * (m != 10)}" for m in MINUTES)])
    assert [value for _, _, variable, value in rows if variable == "flow"] == [100 + m for m in MINUTES if m != 10]
    assert "PeMS report" in said and "mph" in said and "1 dropped: imputed by the agency" in said and "line 4" in said


def test_the_clearinghouse_needs_no_header(ingest):
    lines = [f"03/04/2017 08:{m:02}:00,400001,4,101,N,ML,.4,50,100,{200 + m},.061,64.2,10,50,.05,66,1" for m in MINUTES]
    rows, said = ingest(lines, zone="America/Los_Angeles")
    assert [row for row in rows if row[0] == "2017-03-04T16:05"] == [
        ("2017-03-04T16:05", "400001", variable, value)
        for variable, value in (("flow", 205), ("occupancy", 0.061), ("speed", 64.2))
    ]
    assert "station_5min" in said


def test_webtris_stamps_the_last_minute(ingest):
    header = "Site Name,Report Date,Time Period Ending,Time Interval,0 - 520 cm,0 - 10 mph,Avg mph,Total Volume"
    lines = [f"M1/1A,20/03/2020 00:00:00,{i // 4:02}:{i % 4 * 15 + 14}:00,{i},5,,60,{70 + i}" for i in range(12)]
    rows, _ = ingest([header, *lines], zone="Europe/London")
    assert rows[1] == ("2020-03-20T00:15", "M1/1A", "flow", 71) and len(rows) == 24


def test_scats_has_one_row_a_day(ingest):
    header = "NB_SCATS_SITE,QT_INTERVAL_COUNT,NB_DETECTOR," + ",".join(f"V{i:02}" for i in range(96))
    lines = [f"100,2024-06-0{day},{loop}," + ",".join(map(str, range(-1, 95))) for day in (3, 4) for loop in (1, 2)]
    rows, _ = ingest([header, *lines], zone="Australia/Melbourne")
    assert rows[:2] == [("2024-06-02T14:15", "100-1", "flow", 0), ("2024-06-02T14:30", "100-1", "flow", 1)]
    assert len(rows) == 4 * 95
    assert ingest([",".join(line.split(",")[::-1]) for line in (header, *lines)], zone="Australia/Melbourne")[0] == rows


def test_a_unit_in_the_file_reaches_the_messages(tmp_path):
    rows = [f"{format_time(time)},{value}" for time, value in series.history("speed", 3).readings()]
    (tmp_path / "S1.csv").write_text("\n".join(["time,Speed (mph)", *rows]))
    assert kerbcast("build", tmp_path / "S1.csv", "-o", tmp_path, "--timezone", "UTC").code == 0
    assert load_bundle(tmp_path / "S1.speed.kcb").task.unit == "mph"
    machine = series.machine((tmp_path / "S1.speed.kcb").read_bytes())
    assert series.feed(machine, [(machine.time + 900, 60)])[0]["unit"] == "mph"
