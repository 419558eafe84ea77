import os
import resource
import shutil
import sqlite3
import stat
from pathlib import Path

import pytest

import kerbcast
from tests.support import series
from tests.support.box import COMPILING_S
from tests.support.series import CUT, STEP

HARMS = {
    "zero-filled": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "truncated": lambda path: os.truncate(path, path.stat().st_size // 3),
}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_damaged_state_is_set_aside_and_seq_never_repeats(real_broker, new_box, new_client, harm, ending):
    box, client = new_box(real_broker.url).start(), new_client(real_broker)
    client.feed(series.live(20))
    box.until_seq(25)
    box.stop()
    client.feed(series.live(40)[20:])
    box.start().until(lambda status: status["series"][0]["seq"] >= 50 and not status["outbox"]["depth"])
    getattr(box, ending)()
    for path in box.state.glob("state.sqlite3*"):
        HARMS[harm](path)
    box.start().until_fault("was damaged")
    client.feed(series.live(41)[40:])
    assert client.forecast_from(CUT + 40 * STEP)["seq"] > 50
    assert (box.state / "state.sqlite3.damaged").exists()
    assert len(client.messages()) > 50  # which also checks that no seq came twice with two meanings


@pytest.mark.parametrize("harm", HARMS)
def test_with_every_state_file_damaged_forecasts_flow(broker, new_box, new_client, harm):
    box, client = new_box(broker.url).start(), new_client(broker)
    client.feed(series.live(4))
    box.until_seq(5)
    box.stop()
    for path in filter(Path.is_file, box.state.rglob("*")):
        HARMS[harm](path)
    assert sum("damaged" in fault for fault in box.start().status()["faults"]) == 4
    client.feed(series.live(5)[4:])
    assert client.forecast_from(CUT + 4 * STEP)["reason"] == "gap"


def test_one_damaged_snapshot_costs_no_reading_and_no_other_series(broker, new_box, new_client):
    box, client = new_box(broker.url), new_client(broker)
    box.install(series.renamed(series.bundle(), "S2"))
    box.start()
    for station in ("S1", "S2"):
        client.feed(series.live(3), f"kerbcast/v1/stations/{station}/reading")
    client.expect(3, "S2")
    box.stop()
    with sqlite3.connect(box.state / "state.sqlite3") as database:
        database.execute("UPDATE snapshots SET content = zeroblob(500) WHERE series = 'S2/flow'")
    database.close()
    status = box.start().until_fault("the saved state of S2 flow")
    assert [entry["origin"][11:16] for entry in status["series"]] == ["00:30", "00:30"]  # from its log


def test_state_of_a_newer_format_is_left_alone(broker, new_box):
    box = new_box(broker.url).start()
    box.stop()
    database = sqlite3.connect(box.state / "state.sqlite3")
    database.execute("PRAGMA user_version = 99")
    database.close()
    box.spawn()
    assert box.process.wait(60) == 1 and "format version 99" in box.log
    assert not list(box.state.glob("*damaged*"))


@pytest.mark.parametrize("harm", HARMS)
def test_a_damaged_cache_and_compiled_module_are_reported(broker, new_box, new_client, harm):
    box, client = new_box(broker.url), new_client(broker)
    for name in ("KERBCAST_CACHE", "KERBCAST_COMPILED"):
        box.environment[name] = str(shutil.copytree(box.environment[name], box.folder / name))
    modules = list(box.folder.glob("KERBCAST_COMPILED/*.so"))  # none where there is no C compiler
    for path in [*box.folder.glob("KERBCAST_CACHE/*/profile_follow-*/*/*.nb?"), *modules]:
        HARMS[harm](path)
    status = box.start().until_fault("damaged numba cache")
    assert status["kernels"] == "jit" and ("run `kerbcast compile` again" in str(status["faults"])) == bool(modules)
    client.feed(series.live(1))
    assert client.expect(1) == series.feed(series.machine(), series.live(1))


def test_a_read_only_install_with_no_cache_runs_and_reports_it(broker, new_box, new_client):
    """Root ignores permissions, so the cache is also put where no one can make a folder: under a file."""
    box, client = new_box(broker.url), new_client(broker)
    source = Path(kerbcast.__file__).parent
    install = shutil.copytree(source, box.folder / "site" / "kerbcast", ignore=shutil.ignore_patterns("__pycache__"))
    files = sorted(install.rglob("*"))
    for path in (*files, install):
        path.chmod(path.stat().st_mode & ~(stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH))
    box.environment |= {"PYTHONPATH": str(install.parent), "PYTHONDONTWRITEBYTECODE": "1"}
    box.environment |= {"KERBCAST_CACHE": str(box.config / "cache"), "KERBCAST_COMPILED": str(box.config / "none")}
    box.start(seconds=COMPILING_S).until_fault("the numba cache cannot be written")
    client.feed(series.live(1))
    assert client.expect(1) == series.feed(series.machine(), series.live(1))
    assert sorted(install.rglob("*")) == files


def test_a_full_disk_stops_no_forecast_and_state_is_saved_once_it_clears(real_broker, new_box, new_client):
    """A limit on file size fails writes as a full disk does, and needs no privilege."""
    box, client = new_box(real_broker.url).start(), new_client(real_broker)
    expected = series.feed(series.machine(), series.live(120))
    client.feed(series.live(20))
    client.expect(25)
    resource.prlimit(box.process.pid, resource.RLIMIT_FSIZE, (4096, resource.RLIM_INFINITY))
    client.feed(series.live(80)[20:])
    assert client.expect(100) == expected[:100]
    box.until_fault("state cannot be saved")
    resource.prlimit(box.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    box.until(lambda status: status["ok"])
    box.kill()
    box.start()
    client.feed(series.live(120)[80:])
    assert client.expect(len(expected)) == expected


def test_a_restart_on_a_full_disk_keeps_what_was_saved_and_repeats_no_seq(real_broker, new_box, new_client):
    box, client, readings = new_box(real_broker.url).start(), new_client(real_broker), series.live(41)
    client.feed(readings[:20])
    client.expect(25)
    resource.prlimit(box.process.pid, resource.RLIMIT_FSIZE, (4096, 4096))
    client.feed(readings[20:40])
    client.expect(50)
    box.kill()
    box.command = ["prlimit", "--fsize=4096", *box.command]
    assert box.start().until_warning("seq skipped ahead")["series"][0]["origin"] >= "2026-02-09T04:45:00Z"
    client.feed(readings[40:])
    assert client.forecast_from(readings[40][0])["seq"] > 50 and len(client.messages()) > 50


def test_a_state_folder_that_cannot_be_made_stops_no_forecast(broker, new_box, new_client):
    box, client = new_box(broker.url), new_client(broker)
    box.state.write_text("a file is in the way")
    box.start().until_fault("state cannot be saved")
    client.feed(series.live(4))
    assert client.expect(5) == series.feed(series.machine(), series.live(4))
