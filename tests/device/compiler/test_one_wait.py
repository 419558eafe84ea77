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
def test_a_first_run_waits_once_and_only_for_the_kernels_that_it_may_call(tmp_path, monkeypatch):
    series.machine()
    cache = shutil.copytree(os.environ["KERBCAST_CACHE"], tmp_path / "cache")
    needed, unneeded = ["stack_usual", "trees_run"], ["matrix_profile_covariates", "lokrr_try_grid"]
    for path in [path for name in needed + unneeded for path in cache.glob(f"*/{name}-*/")]:
        shutil.rmtree(path)
    monkeypatch.setenv("KERBCAST_CACHE", str(cache))
    (tmp_path / "S1.kcb").write_bytes(series.bundle())
    (tmp_path / "live.jsonl").write_text(series.payload(series.CUT, 33, station="S1"))
    first, second = (subprocess.run(REPLAY, cwd=tmp_path, capture_output=True, text=True) for _ in range(2))
    assert first.stderr.count("compiling numba kernels") == 1 and "compiling" not in second.stderr
    assert first.stdout == second.stdout
    assert [name for name in needed + unneeded if list(cache.glob(f"*/{name}-*/seal"))] == needed


def test_status_says_that_a_service_is_compiling_only_while_it_is(tmp_path):
    with starting_note(tmp_path) as note:
        note("compiling its kernels, 3 of 20 done")
        done = kerbcast("status", "--state", tmp_path)
        assert (done.code, done.out) == (1, "starting: compiling its kernels, 3 of 20 done\n")
    (tmp_path / "starting").write_text("left by a crash")
    assert "no service is running" in kerbcast("status", "--state", tmp_path).err
