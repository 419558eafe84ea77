import csv
import os
import shutil
import signal
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.ports import reserved_port
from kerbcast.bundle import load_bundle
from kerbcast.errors import KerbcastError
from kerbcast_tools.demo import synthetic
from kerbcast_tools.train import fleet as fleet_module
from kerbcast_tools.train import workers
from kerbcast_tools.train.starter import FLEET_SERIES
from kerbcast_tools.train.starter_file import Starter, packaged_starters, write_starters
from kerbcast_tools.train.workers import run_jobs
from tests.support import series
from tests.support.box import wait_for
from tests.support.command import kerbcast

ZONE = ("--timezone", "Europe/London")


def stations(count, days=5):
    return [synthetic.station(f"S{i}", days=days, seed=i) for i in range(count)]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.kcb")}


def test_a_build_says_whether_its_models_are_good_and_inspect_explains_its_letters(tmp_path):
    def built(name, history):
        return kerbcast("build", series.write_csv(tmp_path / f"{name}.csv", history), "-o", tmp_path / name, *ZONE).err

    usual = synthetic.station("S1", days=21)
    said = built("usual", usual)
    with (tmp_path / "usual" / "index.csv").open() as file:
        (row,) = csv.DictReader(file)
    gain = 1 - float(row["validation_mae"]) / float(row["naive_mae"])
    assert f"The model is good: on days held back from training, its error was {gain:.0%} lower" in said
    assert "the K moments that are most alike" in kerbcast("inspect", tmp_path / "usual" / "S1.flow.kcb").out
    wandering = 2000 + np.cumsum(np.random.default_rng(0).normal(0, 20, len(usual.times))).round()
    said = built("wandering", series.with_values(usual, wandering))
    assert "The model is poor" in said and "No better than repeating the last reading: S1 flow." in said
    assert "too little history to say" in built("short", synthetic.station("S1", days=1))


def test_a_short_series_fails_alone_and_the_index_lists_all(tmp_path):
    odd = synthetic.station("=A/../b", "speed", days=3, interval_s=300)
    history = series.write_csv(tmp_path / "h.csv", *stations(1), odd, synthetic.station("new", days=1))
    flags = ("--jobs", 1, "--horizons", "15m,2h", "--model", "auto:without=trees")  # plain auto takes any length
    done = kerbcast("build", history, "-o", tmp_path / "out", *ZONE, *flags)
    assert (
        (done.code, done.out) == (1, "") and "error: new flow: too short" in done.err and "validation MAE" in done.err
    )
    task = load_bundle(tmp_path / "out" / "%3DA%2F%2E%2E%2Fb.speed.kcb").task
    assert (task.series.station, task.calendar.interval_s, task.horizons_s) == ("=A/../b", 300, (900, 7200))
    with (tmp_path / "out" / "index.csv").open() as file:
        index = {row["station"]: row for row in csv.DictReader(file)}
    assert index.keys() == {"'=A/../b", "S0", "new"} and "too short" in index["new"]["error"]
    assert 0 < float(index["S0"]["validation_mae"]) < float(index["S0"]["naive_mae"])


def test_a_rebuild_skips_only_what_is_unchanged(tmp_path, monkeypatch):
    def rebuilt(histories, *flags):
        before = {path.name: path.stat().st_ino for path in tmp_path.glob("*.kcb")}
        history = series.write_csv(tmp_path / "h.csv", *histories)
        assert kerbcast("build", history, "-o", tmp_path, *ZONE, "--jobs", 1, *flags).code == 0
        return sorted(path.name[:2] for path in tmp_path.glob("*.kcb") if path.stat().st_ino != before.get(path.name))

    assert rebuilt(stations(2)) == ["S0", "S1"]
    assert rebuilt(stations(2)) == []
    longer = [stations(1)[0], stations(2, days=6)[1]]
    assert rebuilt(longer) == ["S1"]
    os.truncate(tmp_path / "S0.flow.kcb", 100)
    rebuilt(longer)
    assert load_bundle(tmp_path / "S0.flow.kcb").task.level == 0.95
    assert rebuilt(longer, "--level", 0.9) == ["S0", "S1"]
    assert rebuilt(longer) == []
    monkeypatch.setattr(fleet_module, "builder_digest", lambda: "an edit to the trainer, under the same version")
    assert rebuilt(longer) == ["S0", "S1"]


def test_a_rebuild_keeps_each_bundle_s_settings_unless_a_flag_changes_them_and_says_so(tmp_path):
    def build(station, *flags):
        history = series.write_csv(tmp_path / "h.csv", *(synthetic.station(name, "speed", 4) for name in station))
        done = kerbcast("build", history, "-o", tmp_path / "out", *ZONE, "--jobs", 1, *flags)
        assert done.code == 0
        return done.err

    def settings(station):
        bundle = load_bundle(tmp_path / "out" / f"{station}.speed.kcb")
        task, about = bundle.task, bundle.parts["about"].settings
        return about["holidays"], task.level, task.calendar.interval_s, task.horizons_s, task.unit, about["model"]

    flags = ("--holidays", "GB-ENG", "--level", 0.9, "--interval", "30m", "--horizons", "1h,2h", "--unit", "speed=mph")
    build("A", *flags, "--model", "knn")
    said = build("AB")
    assert settings("A") == ("GB-ENG", 0.9, 1800, (3600, 7200), "mph", "knn")
    assert settings("B") == ("", 0.95, 900, (900, 1800, 2700, 3600), "", "auto")
    assert "unchanged" in said and "kept from the earlier bundles of 1 series: --holidays GB-ENG --horizons" in said
    build("A", "--holidays", "none", "--interval", "15m", "--horizons", "default")
    assert settings("A") == ("", 0.9, 900, (900, 1800, 2700, 3600), "mph", "knn")


def test_a_rebuild_keeps_a_starter_that_was_given(tmp_path):
    part = packaged_starters()["flow"].part
    other = Starter(replace(part, arrays=part.arrays | {"gains": part.arrays["gains"] * 1.01}))
    (tmp_path / "own.kcs").write_bytes(write_starters({"flow": other}))
    build = ("build", series.write_csv(tmp_path / "h.csv", *stations(1)), "-o", tmp_path / "out", *ZONE)
    kerbcast(*build, "--starter", tmp_path / "own.kcs")
    (tmp_path / "own.kcs").unlink()
    assert "--starter" in kerbcast(*build, "--force").err
    assert load_bundle(tmp_path / "out" / "S0.flow.kcb").parts["starter"].settings["id"] == other.id


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--timezone", "Narnia"], "not a time zone"),
        ([*ZONE, "--holidays", "US-ZZ"], "has the regions"),
        ([*ZONE, "--model", "magic"], "is not one of auto"),
        ([*ZONE, "--model", "trajectories:distance=far"], "must be one of weighted"),
        ([*ZONE, "--interval", "7m"], "--interval must be one of"),
        ([*ZONE, "--level", "95"], "--level must be"),
        ([], "--timezone"),
    ],
)
def test_wrong_usage_exits_2_and_says_what_is_allowed(tmp_path, flags, cause):
    done = kerbcast("build", tmp_path / "h.csv", "-o", tmp_path, *flags)
    assert done.code == 2 and cause in done.err


@pytest.fixture
def fleet(tmp_path):
    history = series.write_csv(tmp_path / "h.csv", *stations(FLEET_SERIES, days=8))
    assert kerbcast("build", history, "-o", tmp_path / "serial", *ZONE, "--jobs", 1).code == 0
    return [
        sys.executable,
        Path(__file__).parents[3] / "tools" / "build_bundle",
        history,
        "-o",
        tmp_path / "out",
        *ZONE,
    ]


@pytest.mark.slow
def test_a_killed_parallel_build_resumes_to_the_same_bytes(fleet, tmp_path, ahead):
    with subprocess.Popen([*fleet, "--jobs", "2"], env=ahead, start_new_session=True) as build:
        wait_for(lambda: contents(tmp_path / "out"))
        os.killpg(build.pid, signal.SIGKILL)
    assert contents(tmp_path / "out").items() < contents(tmp_path / "serial").items()
    done = subprocess.run([*fleet, "--jobs", "2"], env=ahead, capture_output=True, text=True, check=True)
    assert "unchanged" in done.stderr and contents(tmp_path / "out") == contents(tmp_path / "serial")


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_bytes(fleet, tmp_path, ahead):
    port, local = reserved_port(), ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    address, dask = f"tcp://127.0.0.1:{port}", [sys.executable, "-m", "dask"]
    worker = [*dask, "worker", address, *local, "--nthreads", "1", "--no-nanny"]
    commands = [[*dask, "scheduler", "--port", str(port), *local], worker, worker]
    processes = [subprocess.Popen(command, env=ahead, cwd=tmp_path, stderr=subprocess.DEVNULL) for command in commands]
    try:
        with subprocess.Popen([*fleet, "--scheduler", address], env=ahead) as build:
            wait_for(lambda: len(contents(tmp_path / "out")) >= 2)
            processes[1].kill()
            assert len(contents(tmp_path / "out")) < FLEET_SERIES and build.wait(120) == 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert contents(tmp_path / "out") == contents(tmp_path / "serial")


@pytest.mark.slow
def test_a_fleet_s_starter_is_kept_and_reused_until_told_otherwise(fleet, tmp_path):
    def starter_of(*flags):
        assert kerbcast("build", tmp_path / "h.csv", "-o", tmp_path / "serial", *ZONE, "--jobs", 1, *flags).code == 0
        return load_bundle(tmp_path / "serial" / "S0.flow.kcb").parts["starter"].settings["id"]

    first = starter_of()
    assert first != packaged_starters()["flow"].id and list((tmp_path / "serial").glob("*.kcs"))
    series.write_csv(tmp_path / "h.csv", *stations(FLEET_SERIES, days=9))
    assert starter_of() == first != starter_of("--retrain-starter")


def test_a_job_that_kills_its_worker_fails_alone():
    results = dict(run_jobs(signal.raise_signal, [signal.SIGCONT, signal.SIGKILL, signal.SIGWINCH], 2))
    assert isinstance(results.pop(signal.SIGKILL), KerbcastError) and list(results.values()) == [None, None]


def test_jobs_are_drawn_only_a_little_ahead():
    drawn = []
    for done, _ in enumerate(run_jobs(abs, (drawn.append(i) or i for i in range(1, 40)), 2)):
        assert len(drawn) - done <= 4
    assert len(drawn) == 39


@pytest.mark.parametrize("edited", ["kerbcast/variables.py", "kerbcast/standstill.py", "kerbcast_tools/history.py"])
def test_an_edit_to_any_code_that_the_trainer_uses_changes_its_digest(edited, tmp_path, monkeypatch):
    installed, ignore = workers.source_digest(), shutil.ignore_patterns("__pycache__")
    copies = [shutil.copytree(package, tmp_path / package.name, ignore=ignore) for package in workers._PACKAGES]
    monkeypatch.setattr(workers, "_PACKAGES", copies)
    assert workers.source_digest.__wrapped__() == installed
    (tmp_path / edited).write_text((tmp_path / edited).read_text() + "\n")
    assert workers.source_digest.__wrapped__() != installed


def test_the_holidays_are_listed_and_their_package_s_warning_is_not_shown(tmp_path):
    history = series.write_csv(tmp_path / "h.csv", series.history(days=9))
    with warnings.catch_warnings(action="error"):
        said = kerbcast("build", history, "--timezone", "UTC", "--holidays", "IN", "-o", tmp_path / "b").err
    assert "holidays of IN in 2026: " in said and "Republic Day (Mon 26 Jan)" in said and "error:" not in said


def test_ctrl_c_while_workers_start_prints_no_traceback(tmp_path):
    script = (
        "import os, signal, time; from kerbcast_tools.train.workers import _Pool\n"
        "signal.signal(signal.SIGINT, lambda *_: None); future = _Pool(1).submit(time.sleep, 60)\n"
        "while not future.done(): time.sleep(0.02); os.killpg(0, signal.SIGINT)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, start_new_session=True)
    assert done.returncode == 0 and "KeyboardInterrupt" not in done.stderr
