"""Installs made outside the checkout. These fetch wheels from the package index."""

import json
import platform
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import numpy
import polars
import pytest

from kerbcast import __version__, load_bundle
from kerbcast.compiler.extension import fingerprint
from kerbcast_tools.train.starter_file import packaged_starters
from kerbcast_tools.train.workers import TRAINING_LIBRARIES
from tests.support import series
from tests.support.command import kerbcast

ROOT = Path(__file__).parents[2]
DEVICE = {"kerbcast", "numpy", "numba", "llvmlite", "onnxruntime", "msgspec", "paho_mqtt", "tzdata", "cryptography"}

pytestmark = pytest.mark.slow


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    shutil.copytree(ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "__pycache__", "wheelhouse", "*.so"))
    return tmp_path / "source"


def wheelhouse(source, architecture, *settings):
    version = "{}.{}".format(*sys.version_info)
    run(
        "make",
        "wheelhouse",
        f"BIN={Path(sys.executable).parent}",
        f"BOX_ARCH={architecture}",
        f"BOX_PYTHON={version}",
        *settings,
        cwd=source,
    )
    return source / "wheelhouse"


def test_the_device_s_dependencies_resolve_to_aarch64_wheels(source):
    names = [path.name for path in wheelhouse(source, "aarch64").iterdir()]
    assert all(name.endswith(("aarch64.whl", "none-any.whl")) for name in names)
    packages = {name.partition("-")[0] for name in names}
    assert packages >= DEVICE and not packages & {"scipy", "pandas", "polars", "lightgbm", "pysnmp"}
    pins = (ROOT / "constraints.txt").read_text().replace("-", "_").split()
    assert {"==".join(name.split("-")[:2]) for name in names} - set(pins) == {f"kerbcast=={__version__}"}


def test_the_pins_of_a_box_s_extras_suit_every_release_of_its_python(source):
    wheels = wheelhouse(source, "aarch64", "BOX_EXTRAS=compile,ntcip,dashboard")
    assert {"pysnmp", "starlette"} <= {path.name.partition("-")[0] for path in wheels.iterdir()}


def test_the_install_script_works_offline_and_twice_and_the_box_runs(
    source, tmp_path, ahead, broker, new_box, new_client
):
    wheels, root = wheelhouse(source, platform.machine()), tmp_path / "root"
    (root / "etc" / "mosquitto").mkdir(parents=True)
    # The kernels are the same, so the module that the other tests use spares this one a minute of compiling.
    environment = {key: value for key, value in ahead.items() if key != "PYTHONPATH"}
    environment |= {"DESTDIR": str(root), "PYTHON": sys.executable}
    run(source / "firmware_config" / "install.sh", wheels, env=environment)
    settings = root / "etc" / "kerbcast" / "kerbcast.toml"
    settings.write_text("# edited")
    run(source / "firmware_config" / "install.sh", wheels, env=environment)
    assert settings.read_text() == "# edited" and len(list(root.glob("opt/kerbcast/releases/*"))) == 1
    assert (root / "etc" / "mosquitto" / "conf.d" / "kerbcast.conf").exists()
    (tmp_path / "s.csv").write_text("station,box\nS1,one\n")
    (tmp_path / "S1.kcb").write_bytes(series.bundle())
    kerbcast(
        "provision", tmp_path / "s.csv", "--bundles", tmp_path, "--centre", "c.example.org", "-o", tmp_path / "site"
    )
    run(source / "firmware_config" / "install.sh", wheels, tmp_path / "site" / "one", env=environment)
    assert kerbcast("run", "--config", settings, "--check").code == 0
    assert settings.with_name("kerbcast.toml~").read_text() == "# edited"

    python, box = root / "opt" / "kerbcast" / "current" / "bin" / "python", new_box(broker.url)
    probe = "import kerbcast.compiler.extension as b, importlib.util as u\n"
    probe += "print(b.PACKAGE, b.fingerprint(), u.find_spec('scipy'))"
    folder, *facts = run(python, "-c", probe, env=environment, cwd=tmp_path).split()
    assert folder.startswith(str(root)) and facts == [fingerprint(), "None"]
    expected, client = series.feed(series.machine(), series.live(8)), new_client(broker)
    lines = "\n".join(series.payload(*reading, station="S1") for reading in series.live(8))
    printed = run(python, "-m", "kerbcast", "replay", "--bundles", box.bundles, "-", input=lines, env=environment)
    assert list(map(json.loads, printed.splitlines())) == expected
    box.command[0], box.environment = str(python), environment
    box.start()
    client.feed(series.live(8))
    assert client.expect(len(expected)) == expected

    build = [python, "-m", "kerbcast", "build", "h.csv", "-o", "out", "--timezone", "UTC"]
    refused = subprocess.run(build, capture_output=True, text=True, env=environment, cwd=tmp_path)
    assert refused.returncode == 1 and "kerbcast[tools]" in refused.stderr
    poll = subprocess.run([python, "-m", "kerbcast", "poll"], capture_output=True, text=True, cwd=tmp_path)
    assert poll.returncode == 1 and "kerbcast[ntcip]" in poll.stderr


def test_the_wheel_holds_the_page_the_layouts_and_the_starter(source, tmp_path):
    run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", tmp_path, source)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        packed = set(wheel.namelist())
    office = source / "tools"
    wanted = {str(path.relative_to(office)) for path in office.glob("kerbcast_tools/**/*.*")}
    assert wanted <= packed and "kerbcast_tools/dashboard/static/series.js" in wanted
    assert any(name.endswith("/NOTICE") for name in packed)


USER_S_SCRIPT = """
from datetime import timedelta
import numpy as np
import polars as pl
import kerbcast, kerbcast_tools

readings = kerbcast_tools.read(["a.csv", "b.csv"], timezone="Europe/London", only=[0, "S1"], unit={"speed": "mph"})
bundles = kerbcast_tools.build(pl.DataFrame(), horizons=["15m", timedelta(hours=1)], calendar=pl.DataFrame())
forecaster = kerbcast.Forecaster(bundles["S1", "flow"]).copy()
print(forecaster.feed(np.datetime64("2026-01-01T08:00"), np.float32(3))[0]["kind"], forecaster.explain()["members"])
verdict: str = kerbcast_tools.backtest(readings, test_days=7, progress=True).verdict
kerbcast_tools.forecast("a.csv", holydays="US")  # wrong
kerbcast_tools.forecast("a.csv", ahead=7)  # wrong
kerbcast_tools.read(3)  # wrong
kerbcast.Forecaster.load("saved").feed("2026-01-01", [3])  # wrong
count: int = kerbcast_tools.backtest("a.csv").verdict  # wrong
"""


def test_mypy_checks_a_user_s_script_against_the_installed_package(source, tmp_path):
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    (packages,) = tmp_path.glob("venv/lib/*/site-packages")
    run(sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", packages, source)
    for library in (numpy, polars):
        (packages / library.__name__).symlink_to(Path(library.__file__).parent)
    (tmp_path / "script.py").write_text(USER_S_SCRIPT)
    mypy = [sys.executable, "-m", "mypy", "--strict", "--python-executable", tmp_path / "venv/bin/python", "script.py"]
    found = subprocess.run(mypy, cwd=tmp_path, capture_output=True, text=True).stdout
    wrong = {str(number) for number, line in enumerate(USER_S_SCRIPT.splitlines(), 1) if line.endswith("# wrong")}
    assert set(re.findall(r"^script.py:(\d+): error", found, re.MULTILINE)) == wrong, found


def test_the_starter_s_credits_are_in_the_notice_and_in_its_bundles(tmp_path):
    credits = {table["credit"] for table in tomllib.loads((ROOT / "tools/starter-sources.toml").read_text())["history"]}
    assert all(set(starter.credits) == credits for starter in packaged_starters().values())
    assert credits <= set((ROOT / "NOTICE").read_text().splitlines())
    (tmp_path / "a.kcb").write_bytes(series.bundle())
    assert set(json.loads(kerbcast("inspect", tmp_path / "a.kcb", "--json").out)["credits"]) == credits


def test_the_version_is_past_that_of_every_released_sample():
    def numbers(text):
        return [int(number) for number in re.search(r"(\d+)\.(\d+)\.(\d+)", text).groups()]

    builders = [load_bundle(path).parts["about"].settings["builder"] for path in ROOT.glob("tests/released/**/*.kcb")]
    assert numbers(__version__) > max(map(numbers, builders))


def test_a_build_asks_only_for_the_versions_of_libraries_that_come_with_the_tools():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    required = [*project["dependencies"], *project["optional-dependencies"]["tools"]]
    assert set(TRAINING_LIBRARIES) <= {re.match(r"[\w-]+", each)[0] for each in required}
