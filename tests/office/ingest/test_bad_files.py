import gzip
import io
import random
import subprocess
import sys
import zipfile

import pytest
import xlsxwriter

from tests.support.command import kerbcast

TEXT = "time,station,flow\n" + "".join(
    f"2025-01-{1 + i // 24:02} {i % 24:02}:00,S1,{i * 37 % 91}\n" for i in range(600)
)


def workbook(far_corner=False):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as book:
        sheet = book.add_worksheet()
        for number, line in enumerate(TEXT.splitlines()):
            sheet.write_row(number, 0, line.split(","))
        if far_corner:
            sheet.write(1_000_000, 16_000, "x")
    return buffer.getvalue()


BAD = {
    "empty": (b"", "is empty"),
    "header only": (b"time,station,flow\n", "no rows of data"),
    "binary": (random.Random(0).randbytes(5000), "is not text"),
    "prose": (b"Dear colleague,\nthe counts follow,\nregards\n", "no header row"),
    "cut text": (TEXT[:-12].encode(), "line 601: the file ends in the middle of a row"),
    "cut gzip": (gzip.compress(TEXT.encode())[:-200], "damaged or cut short"),
    "cut xlsx": (workbook()[:-300], "damaged or cut short"),
    "cut parquet": (b"PAR1" + bytes(500), "damaged"),
    "XML": (b'<?xml version="1.0"?>\n<counts>\n<count time="2025-01-01 00:00">3</count>\n</counts>\n', "is XML"),
    "JSON array": (b"[" * 30_000, "is one JSON document"),
    "deep JSON": (b'{"time": ' + b"[" * 30_000 + b"\n", "line 1: not a JSON object"),
    "cut xls": (b"\xd0\xcf\x11\xe0" + bytes(600), "is damaged, encrypted"),
    "zero-filled end": (TEXT.encode() + bytes(50) + b"\n", "zero bytes"),
    "open quote": (TEXT.replace(",S1,37\n", ',"S1,37\n', 1).encode(), "line 3"),
}


@pytest.mark.parametrize("kind", BAD)
def test_a_bad_file_is_named_with_its_cause_and_the_others_are_read(tmp_path, kind):
    content, cause = BAD[kind]
    (tmp_path / "bad.csv").write_bytes(content)
    (tmp_path / "good.csv").write_text(TEXT.replace("S1", "S2"))
    done = kerbcast("ingest", tmp_path, "--timezone", "UTC")
    assert done.code == 1 and cause in next(line for line in done.err.splitlines() if "bad.csv" in line)
    assert done.out.count(",S2,") == 600 and ",S1," not in done.out
    assert ("layout" in done.err) == (kind == "prose")  # no layout could mend the others


def gzip_bomb():
    return gzip.compress(TEXT.encode()) + gzip.compress(b"2025-02-01 00:00,S1,0\n" * 1_000_000) * 200


def zip_bomb():
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", b"0" * 100_000_000)
    return buffer.getvalue()


@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_bombs_are_refused_within_a_gigabyte(tmp_path, limit):
    for name, content in (("a.csv.gz", gzip_bomb()), ("b.zip", zip_bomb()), ("c.xlsx", workbook(True))):
        (tmp_path / name).write_bytes(content)
    (tmp_path / "d.csv").write_text(TEXT + "1900-01-01 00:00,S1,1\n2999-01-01 00:00,S1,1\n")
    capped = f"import resource as r; r.setrlimit(r.{limit}, (10**9,) * 2); from kerbcast.cli import main; exit(main())"
    command = [sys.executable, "-c", capped, "ingest", tmp_path, "--timezone", "UTC"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr.count("which is the limit"), done.stdout.count(",S1,")) == (1, 3, 600), (
        done.stderr
    )
