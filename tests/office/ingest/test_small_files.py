"""Calendars, lists of stations, and roads."""

import json
import re
from datetime import date

import pytest

from kerbcast import KerbcastError
from kerbcast_tools.ingest.side_files.calendar_file import read_calendar
from kerbcast_tools.ingest.side_files.map_files import read_roads, read_stations

ZONE = "Europe/Berlin"
EVENTS = [("2026-02-16", "2026-02-20", "Ferien, Köln"), ("2026-03-01", "2026-03-01", "Match")]


def written(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "file.csv").write_bytes(text.encode(encoding))
    return path


def days(path):
    return [
        (*(date.fromordinal(day).isoformat() for day in event[:2]), event.name) for event in read_calendar(path, ZONE)
    ]


def icalendar(*events):
    bodies = (f"BEGIN:VEVENT\nUID:{number}\n{event}\nEND:VEVENT\n" for number, event in enumerate(events))
    return f"BEGIN:VCALENDAR\nVERSION:2.0\n{''.join(bodies)}END:VCALENDAR\n".replace("\n", "\r\n")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('from,to,name\n2026-02-16,2026-02-20,"Ferien, Köln"\n2026-03-01,2026-03-01,Match\n', "utf-8-sig"),
        ("Termine\r\n\r\nName;From;To\r\nMatch;01.03.2026;\r\n;;\r\nFerien, Köln;16.02.2026;20.02.2026", "cp1252"),
        ("FROM\tTO\tNAME\n2/16/2026\t2/20/2026\tFerien,  Köln\n3/1/2026\t\tMatch\n", "utf-16"),
        (
            icalendar(
                "DTSTART;VALUE=DATE:20260216\nDTEND;VALUE=DATE:20260221\nSUMMARY:Ferien\\, Kö\n ln",
                "DTSTART:20260228T233000Z\nDTEND:20260301T233000Z\nSUMMARY:Match",
                "DTSTART;VALUE=DATE:20260305\nSTATUS:CANCELLED\nSUMMARY:Match",
            ),
            "utf-8",
        ),
    ],
)
def test_calendars_of_every_spelling_read_alike(text, encoding, tmp_path):
    assert days(written(tmp_path, text, encoding)) == EVENTS


def test_a_repeating_event_is_followed_but_for_its_exceptions(tmp_path):
    market = "DTSTART;VALUE=DATE:20260307\nRRULE:FREQ=MONTHLY;BYDAY=1SA\nEXDATE;VALUE=DATE:20260404\nSUMMARY:Market"
    found = days(written(tmp_path, icalendar(market)))
    assert [first for first, *_ in found[:2]] == ["2026-03-07", "2026-05-02"] and len(found) > 100


MATCH = "DTSTART;VALUE=DATE:20260301\nSUMMARY:Match"
ALL_DAY = "X-MICROSOFT-CDO-ALLDAYEVENT:TRUE\nSUMMARY:Match\nDTSTART{0}:2026{1}\nDTEND{0}:2026{2}"
WEEKLY = "DTSTART:20260301T090000\nSUMMARY:Match\nRRULE:FREQ=WEEKLY;COUNT="


def with_one_uid(text):
    return re.sub(r"UID:\d+", "UID:1", text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (icalendar(MATCH, "DTSTART;VALUE=DATE:20260302"), {1: "Match", 2: "untitled event"}),
        (icalendar(MATCH + "x" * 300), {1: "Match" + "x" * 195}),
        (icalendar(f"{MATCH}\nCREATED:00001231T000000Z\nSEQUENCE:first\nGEO:here\nstray words"), {1: "Match"}),
        (icalendar(f"{WEEKLY}2;BYHOUR=9;BYMINUTE=0;BYSECOND=0"), {1: "Match", 8: "Match"}),
        (icalendar(f"{WEEKLY}4;BYHOUR=9,15"), {1: "Match", 8: "Match"}),
        (icalendar(ALL_DAY.format(";TZID=America/Los_Angeles", "0301T000000", "0302T000000")), {1: "Match"}),
        (icalendar(ALL_DAY.format(";TZID=Tokyo Standard Time", "0301T000000", "0302T000000")), {1: "Match"}),
        (icalendar(ALL_DAY.format("", "0228T220000Z", "0301T220000Z")), {1: "Match"}),
        (with_one_uid(icalendar(MATCH, MATCH.replace("01", "04"))), {1: "Match", 4: "Match"}),
        (with_one_uid(icalendar(MATCH, MATCH.replace("01", "04") + "\nSEQUENCE:1")), {4: "Match"}),
        (
            with_one_uid(
                icalendar(f"{WEEKLY}2", "RECURRENCE-ID:20260308T090000\nDTSTART:20260309T090000\nSUMMARY:Late")
            ),
            {1: "Match", 9: "Late"},
        ),
        (
            re.sub(r"UID:.*\n", "", icalendar(MATCH, MATCH.replace("01", "04") + "\nSEQUENCE:1")),
            {1: "Match", 4: "Match"},
        ),
        (icalendar(MATCH) + icalendar("DTSTART;VALUE=DATE:20260302\nSUMMARY:Fair"), {1: "Match", 2: "Fair"}),
        (icalendar(MATCH, *["DTSTART:19900101T090000Z\nRRULE:FREQ=DAILY\nSTATUS:CANCELLED"] * 500), {1: "Match"}),
    ],
    ids=range(14),
)
def test_calendars_as_real_programs_write_them(text, expected, tmp_path):
    assert days(written(tmp_path, text)) == [(*[f"2026-03-{day:02}"] * 2, name) for day, name in expected.items()]


def test_a_line_may_be_folded_inside_a_character(tmp_path):
    (path := tmp_path / "c.ics").write_bytes(icalendar(MATCH + " Köln").encode().replace(b"\xc3", b"\xc3\r\n "))
    assert days(path)[0][2] == "Match Köln"


def test_roads_may_be_on_one_long_line(tmp_path):
    line = [[7 + i / 700_001, 51 + i / 700_003] for i in range(160_000)]
    text = json.dumps({"type": "LineString", "coordinates": line})
    assert len(text) > 6e6 and len(read_roads(written(tmp_path, text))[0]) == len(line)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("from,to,name\n01/02/2026,,Match\n", "line 2: '01/02/2026' could be day-first or month-first"),
        ("from,to,name\n\n2026-02-30,,Match\n", "line 3: '2026-02-30' is not a local date"),
        ("from,to,name\n2026-02-03,2026-02-01,Match\n", "line 2: it ends before it begins"),
        ("from,to,name\n2026-02-03,2036-02-03,Match\n", "line 2: it lasts more than 366 days"),
        ("from,to,name\n2026-02-03,,\n", "line 2: a name has 1 to 200"),
        ("from,to,name\n2026-02-03,,Us, them\n", "line 2: the row has more cells than the header"),
        ('from,to,name\n2026-02-03,,"Us\n2026-02-04,,Them\n', "line 2: a quote is not closed"),
        ("from,to,name\n", "has no events"),
        ("", "is neither iCalendar nor"),
        (icalendar("DTSTART:soon\nSUMMARY:Match"), "Match"),
        (icalendar("DTSTART:20260101T000000Z\nRRULE:FREQ=SECONDLY\nSUMMARY:Tick"), "repeats within a day"),
        (icalendar(f"{WEEKLY}9\nEXRULE:FREQ=MONTHLY;BYDAY=1SU"), "has an EXRULE"),
        (icalendar(f"{MATCH}\nDTEND:later"), "its DTEND cannot be read"),
        (icalendar(*[f"{MATCH}\nRRULE:FREQ=DAILY"] * 9), "has more than 5,000 events"),
        ("BEGIN:VCALENDAR\nBEGIN:VEVENT\n", "is not sound iCalendar"),
    ],
)
def test_a_bad_calendar_is_refused_with_its_place_and_cause(text, complaint, tmp_path):
    with pytest.raises(KerbcastError, match=f"file.csv: .*{re.escape(complaint)}"):
        read_calendar(written(tmp_path, text), ZONE)


def test_stations_may_lack_a_name_or_a_position(tmp_path):
    places = read_stations(written(tmp_path, "Lon;Lat;Station;Name\n7,63;51,96;007;Süd\n;;8;\n", "cp1252"), ZONE)
    assert places == {"007": ("Süd", (7.63, 51.96)), "8": ("8", None)}


@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        ("S1,A,-121.9,37.3", "line 2: .* not a latitude"),
        ("S1,A,37.3,", "line 2"),
        ("S1,A,,\nS1,B,,", "line 3: .* again"),
    ],
)
def test_a_bad_station_is_refused(row, complaint, tmp_path):
    with pytest.raises(KerbcastError, match=complaint):
        read_stations(written(tmp_path, f"station,name,latitude,longitude\n{row}\n"), ZONE)


def test_roads_are_the_lines_of_any_geojson_in_degrees(tmp_path):
    shapes = [
        {"type": "MultiLineString", "coordinates": [[[1, 2, 9], [3, 4, 9]]]},
        {"type": "Point", "coordinates": [0, 0]},
        None,
    ]
    features = {"type": "FeatureCollection", "features": [{"type": "Feature", "geometry": each} for each in shapes]}
    assert read_roads(written(tmp_path, json.dumps(features))) == [[(1, 2), (3, 4)]]
    in_metres = json.dumps({"type": "LineString", "coordinates": [[530000, 180000]]})
    for text, complaint in [(in_metres, "WGS 84"), ("[" * 100_000, "not GeoJSON"), ("{\n,", "line 2: is not JSON")]:
        with pytest.raises(KerbcastError, match=complaint):
            read_roads(written(tmp_path, text))
