import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import hypothesis
import pytest

KERNELS = Path(__file__).parents[1] / ".pytest_cache" / "kernels"  # kept between runs: compiling takes a minute
os.environ |= {"ORT_DISABLE_TELEMETRY": "1", "OPENBLAS_NUM_THREADS": "1", "KERBCAST_CACHE": str(KERNELS / "jit")}
os.environ["KERBCAST_COMPILED"] = str(KERNELS / "none")  # the tests' own process uses the JIT
os.environ.pop("KERBCAST_DEBUG", None)

from benchmarks import mosquitto  # noqa: E402
from tests.support import series  # noqa: E402
from tests.support.box import Box, Client, EmbeddedBroker  # noqa: E402
from tests.support.office import Office  # noqa: E402
from tests.support.once import locked  # noqa: E402
from tests.support.site import RunningSite  # noqa: E402

# tests/released is never edited, and knows the support package by its first name.
sys.modules |= {f"tests.rig{name}": import_module(f"tests.support{name}") for name in ("", ".box", ".command")}

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")

_WARM = "from kerbcast.kernels.catalogue import fill_cache_once; fill_cache_once(True)"
_COMPILE = [sys.executable, "-m", "kerbcast", "compile"]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"broker", "new_mosquitto", "new_box"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"a skip fails in CI: {report.longrepr[2]}"
    return report


@pytest.fixture(scope="session", autouse=True)
def ahead(tmp_path_factory):
    """The environment in which a process uses kernels compiled ahead. It falls back to the JIT with no C compiler."""
    base = tmp_path_factory.getbasetemp()
    series.shelf = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    environment = os.environ | {"KERBCAST_COMPILED": str(KERNELS / "ahead")}
    with locked(series.shelf / "kernels") as mark:
        if not mark.exists():
            with subprocess.Popen([sys.executable, "-c", _WARM]):
                if subprocess.run([*_COMPILE, "--check"], env=environment, capture_output=True).returncode:
                    subprocess.run(_COMPILE, env=environment)
            mark.touch()
    return environment


@pytest.fixture
def closing():
    """Registers something to be stopped when the test ends."""
    things = []
    yield lambda thing: things.append(thing) or thing
    for thing in reversed(things):
        thing.stop()


@pytest.fixture
def new_mosquitto(tmp_path, closing):
    if not mosquitto.PROGRAM:
        pytest.skip("needs Mosquitto")
    return lambda name="broker", **options: closing(mosquitto.Mosquitto(tmp_path / name, **options))


@pytest.fixture
def real_broker(new_mosquitto):
    broker = new_mosquitto()
    broker.start()
    return broker


@pytest.fixture
def broker(request, closing):
    """For tests that the embedded broker can serve as well."""
    return request.getfixturevalue("real_broker") if mosquitto.PROGRAM else closing(EmbeddedBroker())


@pytest.fixture
def new_client(closing):
    return lambda broker, *arguments, **options: closing(Client(broker, *arguments, **options))


@pytest.fixture
def new_box(tmp_path, closing, ahead):
    return lambda url, *settings, name="box": closing(Box(tmp_path / name, url, "\n".join(settings), dict(ahead)))


@pytest.fixture
def office(tmp_path, real_broker, new_client):
    return Office(tmp_path, real_broker, new_client(real_broker))


@pytest.fixture
def running_site(tmp_path, new_mosquitto, new_client, closing, ahead):
    return RunningSite(tmp_path, new_mosquitto, new_client, closing, ahead)
