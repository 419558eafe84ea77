"""One small synthetic table, saved in the many ways that people and programs save it, must always read the same."""

import gzip
import io
import json
import zipfile
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl
import pytest
import xlsxwriter

from tests.support.command import kerbcast

ZONE = "Europe/Berlin"
TIMES = [datetime(2026, 1, 12, 22) + timedelta(minutes=15 * i) for i in range(60)]
ROWS = [
    (time, name, 990 + 7 * i + k, 80.5 + i % 7)
    for i, time in enumerate(TIMES)
    for k, name in enumerate(("Nord", "Süd"))
]


def utc(time):
    return time.replace(tzinfo=ZoneInfo(ZONE)).astimezone(UTC)


EXPECTED = {
    (f"{utc(time):%Y-%m-%dT%H:%M:%SZ}", station, variable): value
    for time, station, *values in ROWS
    for variable, value in zip(("flow", "speed"), values, strict=True)
}


def text(stamp="{:%Y-%m-%d %H:%M}".format, number=str, sep=",", header="time,station,flow,speed", rows=ROWS):
    lines = [sep.join([stamp(time), station, number(flow), number(speed)]) for time, station, flow, speed in rows]
    return "\n".join([header.replace(",", sep), *lines]) + "\n"


def read(path, *flags):
    done = kerbcast("ingest", path, "--timezone", ZONE, *flags)
    assert done.code == 0, done.err
    return {row[:3]: row[3] for row in pl.read_csv(done.out.encode()).rows()}


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/data.csv", content)
        archive.writestr("README.txt", "About this export")
    return buffer.getvalue()


def workbook(typed):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"default_date_format": "yyyy-mm-dd hh:mm"}) as book:
        book.add_worksheet("About").write(0, 0, "Synthetic")
        sheet = book.add_worksheet("Data")
        sheet.write(0, 0, "Counts by station")
        sheet.write_row(2, 0, ["Time", "Station", "Flow", "Speed"])
        for line, row in enumerate(ROWS, 3):
            sheet.write_row(line, 0, row if typed else [f"{row[0]:%d/%m/%Y %H:%M}", *map(str, row[1:])])
    return buffer.getvalue()


def parquet():
    buffer = io.BytesIO()
    pl.DataFrame(ROWS, ["time", "station", "flow", "speed"], orient="row").write_parquet(buffer)
    return buffer.getvalue()


FILES = {
    "plain": text(),
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16": text(sep="\t").encode("utf-16"),
    "utf-16 with no mark": text().encode("utf-16-be"),
    "windows-1252": text().encode("cp1252"),
    "crlf": text().replace("\n", "\r\n"),
    "cr": text().replace("\n", "\r"),
    "no last newline": text().rstrip(),
    "semicolons and decimal commas": text(number=german, sep=";"),
    "quoted thousands": text(number='"{:,}"'.format),
    "spaced thousands": text(number=lambda value: f"{value:,}".replace(",", "\xa0")),
    "full-width digits": text().translate({ord("0") + i: 0xFF10 + i for i in range(10)}),
    "bars": text(sep="|"),
    "spaces after commas": text(sep=", "),
    "capitals": text(header="TIME,STATION,FLOW,SPEED"),
    "other names": text(header="Timestamp,Site ID,Total Volume,Avg Speed"),
    "title rows": "Traffic report\nFrom 12/01/2026,to 13/01/2026\n\n" + text(),
    "blank rows and a footer": text().replace("\n2026-01-13 02", "\n\n,,,\n2026-01-13 02") + "\nEnd of report\n",
    "trailing separators": text().replace("\n", ",\n"),
    "quoted stamps": text('"{:%Y-%m-%dT%H:%M:%S}"'.format),
    "day first": text("{:%d/%m/%Y %H:%M}".format),
    "month first, twelve hours": text("{:%m/%d/%Y %I:%M:%S %p}".format),
    "dotted, short year": text("{:%d.%m.%y %H:%M}".format),
    "month names": text("{:%d-%b-%Y %H:%M}".format),
    "offsets": text(lambda time: time.replace(tzinfo=ZoneInfo(ZONE)).isoformat()),
    "unix seconds": text(lambda time: str(int(utc(time).timestamp()))),
    "unix milliseconds": text(lambda time: str(int(utc(time).timestamp() * 1000))),
    "date and time apart": text("{:%Y-%m-%d,%H:%M}".format, header="date,time,station,flow,speed"),
    "serial dates": text(
        lambda time: f"{(time - datetime(1899, 12, 30)).days},{time:%H:%M}", header="date,time,station,flow,speed"
    ),
    "last-minute stamps": text(lambda time: f"{time + timedelta(minutes=14):%Y-%m-%d %H:%M}"),
    "end stamps and 24:00": text(
        lambda time: f"{time:%Y-%m-%d} {time + timedelta(minutes=15):%H:%M}".replace("00:00", "24:00"),
        header="period end,station,flow,speed",
    ),
    "unsorted and repeated": text(rows=ROWS[::-2] + ROWS[::2] + ROWS[:9]),
    "gzip": gzip.compress(text().encode()),
    "zip": zipped(text()),
    "xlsx": workbook(True),
    "xlsx of text": workbook(False),
    "parquet": parquet(),
    "json lines": "".join(
        json.dumps({"time": str(time), "station": name, "flow": flow, "speed": speed}) + "\n"
        for time, name, flow, speed in ROWS
    ),
}


@pytest.mark.parametrize("kind", FILES)
def test_it_reads_like_the_clean_file(tmp_path, kind):
    content = FILES[kind]
    (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert read(tmp_path / "data") == EXPECTED


@pytest.mark.parametrize(
    ("sep", "encoding", "number"), [(",", "utf-8", str), (";", "cp1252", german), ("\t", "utf-16", str)]
)
def test_one_column_a_station(tmp_path, sep, encoding, number):
    lines = [
        sep.join([f"{a[0]:%d.%m.%Y %H:%M}", number(a[3]), number(b[3]), "checked"])
        for a, b in zip(ROWS[::2], ROWS[1::2], strict=True)
    ]
    (tmp_path / "wide.csv").write_text(
        "\n".join(["Speeds", "", sep.join(["Tidspunkt", "Nord", "Süd", "Note"]), *lines]), encoding
    )
    assert read(tmp_path / "wide.csv", "--variable", "speed") == {k: v for k, v in EXPECTED.items() if k[2] == "speed"}


def test_overlapping_files_whose_headers_differ_are_merged(tmp_path):
    (tmp_path / "in" / "old").mkdir(parents=True)
    (tmp_path / "in" / "old" / "a.csv").write_text(text(rows=ROWS[:80]))
    (tmp_path / "in" / "b.TSV").write_text(text(sep="\t", header="Date Time,Site,Volume,Speed", rows=ROWS[60:]))
    (tmp_path / "in" / "notes.pdf").write_bytes(b"%PDF")
    assert read(tmp_path / "in") == read(tmp_path / "in" / "**" / "*.?[sS][vV]") == EXPECTED


def test_its_own_output_reads_back_and_is_safe_in_a_spreadsheet(tmp_path):
    (tmp_path / "a.csv").write_text(text().replace("Nord", "=cmd()"))
    assert kerbcast("ingest", tmp_path / "a.csv", "--timezone", ZONE, "-o", tmp_path / "b.csv").code == 0
    assert ",'=cmd()," in (tmp_path / "b.csv").read_text() and read(tmp_path / "b.csv") == read(tmp_path / "a.csv")
