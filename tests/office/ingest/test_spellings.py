"""Headers, dates and ranges as agencies spell them, and the note of what was not used. Every file is synthetic."""

import pytest

from tests.office.ingest.test_every_row import HOURS, counts, folder_of, lines

SPEEDS = [60 + count % 17 for count in counts()]


@pytest.fixture
def read(tmp_path):
    """Reads some lines as a file, with a layout if one is given."""

    def run(rows, *flags, layout=""):
        (folder := tmp_path / "files").mkdir(exist_ok=True)
        (tmp_path / "layout.toml").write_text(layout)
        return folder_of(folder, loop=rows)(*flags, *(["--layout", tmp_path / "layout.toml"] if layout else []))

    return run


def test_every_run_names_the_columns_that_it_did_not_use(read):
    rows = lines("time,flow,speed,nopeus,", HOURS, counts(), SPEEDS, SPEEDS, [""] * 48)
    assert "columns not used: 'nopeus'\n" in read(rows).err
    assert (
        "columns not used: 'flow', 'nopeus'\n"
        in read(lines("time,flow,occupancy,nopeus", HOURS, counts(), SPEEDS, SPEEDS), "--variable", "occupancy").err
    )
    assert "not used" not in read(lines("time,flow", HOURS, counts())).err


@pytest.mark.parametrize(
    "header",
    [
        "timestamp utc,link id,total flow,mean speed",
        "utc time,sensor name,vehicle count,avg speed kmh",
        "end time,site no,traffic volume,speed limit",
        "date time gmt,detector id,flow,wind speed",
    ],
)
def test_headers_that_run_together_read_like_those_with_spaces(read, header):
    spellings = (header, header.replace(" ", ""), header.replace(" ", "").upper())
    rows = (lines(each, HOURS, ["7001"] * 48, counts(), SPEEDS) for each in spellings)
    spaced, *joined = (read(each, "--timezone", "Europe/Stockholm") for each in rows)
    assert spaced.code == 0 and [each.out for each in joined] == [spaced.out] * 2


def test_a_column_headed_0_is_a_station_and_an_empty_one_is_a_note(read):
    done = read(lines("time,0,1,2", HOURS, counts(), [""] * 48, counts(3)), "--variable", "flow", "--wide")
    assert done.code == 0 and {line.split(",")[1] for line in done.out.splitlines()[1:]} == {"0", "2"}
    assert "1 flow: left out, as no row has a value" in done.err
    assert read(lines("time,0,1", HOURS, counts(), [""] * 48), "--variable", "flow", "--wide", "--only", "1").code == 1


def test_a_coverage_of_0_is_noticed_though_a_few_such_rows_counted_something(read):
    flow = [0 if 20 <= hour < 30 or hour == 3 else count for hour, count in enumerate(counts())]
    done = read(lines("time,flow,kattavuus", HOURS, flow, [int(not 19 <= hour < 32) for hour in range(48)]))
    assert done.code == 1 and "--missing-if kattavuus=0" in done.err


@pytest.mark.parametrize("dash", "\u2010\u2011\u2012\u2013\u2014\u2212\uff5e")
def test_any_dash_parts_a_range(read, dash):
    def rows(mark):
        return ["Date: 2025-09-17,", *lines("Period,Total", [f"{h}:00{mark}{h + 1}:00" for h in range(20)], counts())]

    plain = read(rows("-"), "--variable", "flow")
    assert plain.code == 0 and read(rows(dash), "--variable", "flow").out == plain.out


@pytest.mark.parametrize(
    ("language", "spelling"),
    [
        ("fi", "ti {} kesä 2025 {}"),
        ("fi", "{}. kesäkuuta 2025 klo {}"),
        ("es", "mar. {} de junio de 2025 {}"),
        ("fr", "mar. {} JUIN 2025 à {}"),
        ("pt-BR", "terça-feira {} jun. 2025 {}"),
        ("ru", "{} июня 2025 года {}"),
    ],
)
def test_a_layout_names_the_language_of_the_months(read, language, spelling):
    stamps = [spelling.format(hour[8:10], hour[11:]) for hour in HOURS]
    rows = lines("time,flow", stamps, counts())
    assert read(rows, layout=f'language = "{language}"').out == read(lines("time,flow", HOURS, counts())).out
    assert read(rows).code == 1 and "is not the code of a language" in read(rows, layout='language = "xx"').err


@pytest.mark.parametrize(
    ("language", "stamp", "month"),
    [
        (None, "3 septembre 2025 0{}:00", 9),
        (None, "3. marraskuuta 2025 0{}:00", 11),
        ("fi", "3. marraskuuta 2025 0{}:00", 11),
        ("de", "Mo 3. Mrz 2025 0{}:00", 3),
        ("ru", "3 фев 2025 0{}:00", 2),
        ("tr", "3 MAYIS 2025 0{}:00", 5),
        ("tr", "3 NİSAN 2025 0{}:00", 4),
        ("es", "3 de abril de 2025 {}:00 p. m.", 4),
    ],
)
def test_a_month_is_never_taken_for_one_that_begins_like_it(read, language, stamp, month):
    rows = lines("time,flow", [stamp.format(hour) for hour in range(1, 9)], counts())
    done = read(rows, **({"layout": f'language = "{language}"'} if language else {}))
    hour = 16 if "p. m." in stamp else 4
    assert f"2025-{month:02}-03T{hour:02}" in done.out


def test_the_date_in_a_title_may_be_in_that_language(read):
    rows = ["Data: 17 de junho de 2025,", *lines("Hora,flow", [hour[11:] for hour in HOURS[:24]], counts())]
    assert read(rows, layout='language = "pt"').out == read(lines("time,flow", HOURS[:24], counts())).out
    assert "language =" in read(rows).err


@pytest.mark.parametrize("header", ["car count,bus count,Total", "cars,temperature,Yhteensä"])
def test_a_total_is_among_the_choices_for_the_count(read, header):
    done = read(
        lines(f"time,{header}", HOURS, counts(), SPEEDS, map(sum, zip(counts(), SPEEDS, strict=True))),
        "--variable",
        "flow",
    )
    assert done.code == 1 and header.rpartition(",")[2] in done.err and "--column flow=" in done.err
