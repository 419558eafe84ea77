import os
import shutil
import subprocess
import sys

import pytest

from kerbcast.box.local_socket import starting_note
from tests.support import series
from tests.support.command import kerbcast

REPLAY = [sys.executable, "-m", "kerbcast", "replay", "--bundles", ".", "live.jsonl"]


@pytest.mark.slow
def test_whatever_runs_first_compiles_what_it_does_not_need_too(tmp_path, monkeypatch):
    series.machine()
    cache = shutil.copytree(os.environ["KERBCAST_CACHE"], tmp_path / "cache")
    for folder in cache.glob("*/repeats_*/"), cache.glob("*/matrix_profile_*/"):
        for path in list(folder):
            shutil.rmtree(path)
    monkeypatch.setenv("KERBCAST_CACHE", str(cache))
    (tmp_path / "S1.kcb").write_bytes(series.bundle())
    (tmp_path / "live.jsonl").write_text(series.payload(series.CUT, 33, station="S1"))
    first, second = (subprocess.run(REPLAY, cwd=tmp_path, capture_output=True, text=True) for _ in range(2))
    assert first.stderr.count("compiling numba kernels") == 1 and "compiling" not in second.stderr
    assert first.stdout == second.stdout and list(cache.glob("*/matrix_profile_*/seal"))


def test_status_says_that_a_service_is_compiling_only_while_it_is(tmp_path):
    with starting_note(tmp_path) as note:
        note("compiling its kernels, 3 of 20 done")
        done = kerbcast("status", "--state", tmp_path)
        assert (done.code, done.out) == (1, "starting: compiling its kernels, 3 of 20 done\n")
    (tmp_path / "starting").write_text("left by a crash")
    assert "no service is running" in kerbcast("status", "--state", tmp_path).err
