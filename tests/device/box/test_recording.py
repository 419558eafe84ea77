"""``kerbcast replay`` on the plain CSV forms."""

import json

import pytest

import kerbcast_tools
from kerbcast.clock import format_time
from kerbcast.csv_files import ReadingsCsv
from kerbcast.series import SeriesId
from tests.support import series
from tests.support.command import kerbcast

STATION = "=Süd; 1"
READINGS = [(format_time(time), None if i == 2 else value) for i, (time, value) in enumerate(series.live(6, "speed"))]


def rows(form, separator=",", mark="."):
    cells = ((time, "" if value is None else str(value).replace(".", mark)) for time, value in READINGS)
    return "".join(form.format(time=time, value=value).replace("|", separator) + "\r\n" for time, value in cells)


FORMS = {
    "a column a variable": ("time,station,speed\n" + rows("{time}|=Süd; 1|{value}"), "utf-8"),
    "as export prints it": ("time,station,variable,value\n" + rows("{time}|'=Süd; 1|speed|{value}"), "utf-8-sig"),
    "with no station": ("Time, Speed, Weather\n" + rows("{time}| {value}|dry"), "utf-8"),
    "from a spreadsheet": (
        'Export;;\n\n"Station";"Time";"Speed"\n' + rows('"=Süd; 1"|{time}|{value}', ";", ","),
        "cp1252",
    ),
    "with tabs": ("time\tstation\tspeed\n" + rows("{time}|=Süd; 1|{value}", "\t") + "\t\t\n", "utf-16"),
}


@pytest.fixture
def replay(tmp_path):
    (tmp_path / "a.kcb").write_bytes(series.renamed(series.bundle("speed"), STATION))

    def run(text, encoding="utf-8", is_told=True):
        (tmp_path / "live").write_bytes(text.encode(encoding))
        named = ("--encoding", encoding) if encoding == "cp1252" and is_told else ()
        return kerbcast("replay", "--bundles", tmp_path, tmp_path / "live", *named)

    return run


@pytest.mark.parametrize("form", FORMS)
def test_csv_gives_the_messages_that_json_does(replay, form):
    lines = (series.json.dumps({"time": time, "station": STATION, "speed": value}) for time, value in READINGS)
    expected, done = replay("\n".join(lines)).out, replay(*FORMS[form])
    assert expected.count('"forecast"') == 6 and (done.code, done.out) == (0, expected) and "refused" not in done.err


def test_a_name_in_a_code_page_is_refused_with_the_flag_that_reads_it(replay):
    done = replay(*FORMS["from a spreadsheet"], is_told=False)
    assert done.code == 1 and "line 4: the station's name cannot be read" in done.err and "--encoding" in done.err


def test_a_bad_row_is_named_and_the_next_is_served(replay):
    first, second = (time for time, _ in READINGS[:2])
    done = replay(f'time,speed\n{first},1,5\n{first},"1,234"\n09/02/2026 00:00,80\n{second},80\n')
    assert done.out.count('"forecast"') == 1
    for complaint in ("line 2: the row has more cells", "line 3: speed must be a number", "line 4: time '09/02"):
        assert complaint in done.err


def test_a_table_that_is_not_plain_is_refused_whole(replay, tmp_path):
    done = replay("Date,Volume\n2026-02-09 00:00,3\n")
    assert done.code == 1 and "line 1: is neither a JSON reading nor a header" in done.err
    (tmp_path / "b.kcb").write_bytes(series.bundle())
    assert "has no column called station" in replay(FORMS["with no station"][0]).err


def test_the_unit_that_export_writes_is_converted(tmp_path):
    (tmp_path / "a.kcb").write_bytes(series.bundle("speed"))
    (tmp_path / "r.csv").write_text(f"time,station,variable,value,unit\n{READINGS[0][0]},S1,speed,50,mph\n")
    first = json.loads(kerbcast("replay", "--bundles", tmp_path, tmp_path / "r.csv").out.splitlines()[0])
    assert first["unit"] == "km/h" and first["observed"] == pytest.approx(80.47, abs=0.01)


@pytest.mark.parametrize("station", ["'s-Gravenweg", '"Old" road, east', "=1+1", "-12", "''t Zand", "O'Neill"])
def test_replay_and_ingest_read_back_any_name_that_export_writes(station, tmp_path):
    (tmp_path / "a.kcb").write_bytes(series.renamed(series.bundle(), station))
    table = ReadingsCsv({(name := SeriesId(station, "flow")): ""})
    (path := tmp_path / "live.csv").write_text(table.header() + table.rows(name, "", series.live(8)))
    messages = map(json.loads, kerbcast("replay", "--bundles", tmp_path, path).out.splitlines())
    assert [each["station"] for each in series.of_kind(messages, "forecast")] == [station] * 8
    assert kerbcast_tools.read(path, timezone="UTC")["station"].unique().to_list() == [station]


def frigate_messages(fps):
    """Three hours in which a car passes in every fifth quarter, with Frigate's statistics every minute."""
    for at in range(series.CUT, series.CUT + 3 * 3600 + 120, 60):
        cameras = {"S1": {"camera_fps": fps, "detection_enabled": True}, "yard": {"camera_fps": 5}}
        yield "frigate/stats", {"cameras": cameras, "service": {"last_updated": at}}, at
        if (at - series.CUT) % 4500 == 420:
            car = {"id": str(at), "camera": "S1", "label": "car", "false_positive": False, "position_changes": 1}
            yield "frigate/events", {"after": car | {"start_time": at - 3, "frame_time": at}}, at


@pytest.mark.parametrize("with_times", [False, True])
@pytest.mark.parametrize(("fps", "counts"), [(5.1, [1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0]), (0, [])])
def test_saved_messages_go_through_a_mapping_and_a_working_camera_s_empty_intervals_are_0(
    fps, counts, with_times, tmp_path
):
    (tmp_path / "S1.flow.kcb").write_bytes(series.bundle())
    (tmp_path / "box.toml").write_text('bundles = "."\n[[input]]\ntopic = "frigate/events"\npreset = "frigate"')
    lines = [
        json.dumps({"tst": format_time(at) + "+0000", "topic": topic, "payload": json.dumps(message)})
        if with_times
        else f"{topic} {json.dumps(message)}"
        for topic, message, at in frigate_messages(fps)
    ]
    (tmp_path / "saved").write_text("\n".join([*lines, "frigate/available online"]))
    done = kerbcast("replay", "--config", tmp_path / "box.toml", tmp_path / "saved")
    forecasts = series.of_kind(map(json.loads, done.out.splitlines()), "forecast")
    assert [each["observed"] for each in forecasts if fps or each["observed"] == 0] == counts
    assert "1 messages gave no reading" in done.err
