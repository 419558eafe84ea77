import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from kerbcast.compiler import extension
from tests.support import series

REPLAY = """
import json, sys
from kerbcast.cli import main
from kerbcast.compiler import extension, registry
main(["replay", "--bundles", "bundles", "live.jsonl"])
print(json.dumps([extension.backend(), sys.argv[1] in sys.modules, registry.faults]))
"""
MODELS = ("auto", "knn", "trajectories", "lokrr", "gbrt-nn-s")


def replay(folder, environment, watched="numba"):
    command = [sys.executable, "-c", REPLAY, watched]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
    return [json.loads(line) for line in done.stdout.splitlines()]


@pytest.fixture
def folder(tmp_path):
    if not shutil.which("gcc") and not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    (tmp_path / "bundles").mkdir()
    (tmp_path / "live.jsonl").write_text("\n".join(series.payload(*pair, station="S1") for pair in series.live(120)))
    return tmp_path


@pytest.mark.parametrize("model", MODELS)
def test_compiled_kernels_need_no_numba_and_give_the_jit_s_forecasts(folder, ahead, model):
    (folder / "bundles" / "a.kcb").write_bytes(series.bundle(model=model))
    *messages, facts = replay(folder, ahead)
    assert extension.backend() == "jit" and facts == ["compiled", False, []]
    assert messages == series.feed(series.machine(series.bundle(model=model)), series.live(120))


def test_a_module_compiled_from_other_source_gives_way_to_the_jit(folder, ahead):
    (folder / "bundles" / "a.kcb").write_bytes(series.bundle())
    (seal,) = Path(shutil.copytree(ahead["KERBCAST_COMPILED"], folder / "stale")).glob("*.seal")
    seal.write_text(seal.read_text().replace(extension.fingerprint(), "0" * 16))
    *messages, (backend, _, faults) = replay(folder, ahead | {"KERBCAST_COMPILED": str(folder / "stale")})
    assert backend == "jit" and "stale" in faults[0]
    assert messages == series.feed(series.machine(), series.live(120))


def test_a_warm_cache_serves_without_loading_numba_s_compiler(folder):
    (folder / "bundles" / "a.kcb").write_bytes(series.bundle())
    expected = series.feed(series.machine(), series.live(120))
    *messages, facts = replay(folder, None, watched="numba.np.linalg")
    assert facts == ["jit", False, []]
    assert messages == expected
