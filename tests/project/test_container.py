"""The images, built on a blank Debian from mmdebstrap and run by podman. It needs root, or subordinate ids."""

import json
import os
import shutil
import subprocess
import sys
import urllib.request
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest

from benchmarks.ports import reserved_port
from rehearsal.image import bootstrap
from tests.support import series
from tests.support.box import wait_for
from tests.support.office import Office

pytestmark = pytest.mark.long
ROOT = Path(__file__).parents[2]
BASE, BOX, DASHBOARD = (f"localhost/kerbcast-test-{name}" for name in ("base", "box", "dashboard"))


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the project, from which both images have been built with no network."""
    folder = tmp_path_factory.mktemp("image")
    shutil.copytree(ROOT, folder / "source", ignore=shutil.ignore_patterns(".*", "__pycache__", "wheelhouse", "*.so"))
    (folder / "containers.conf").write_text('[containers]\ndefault_ulimits = ["nofile=1024:1024", "nproc=1024:1024"]')
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CONTAINERS_CONF", str(folder / "containers.conf"))  # podman's own limits may be over the host's
        for image, package in ((BASE, "python3-venv"), (f"{BASE}-mosquitto", "mosquitto")):
            if subprocess.run(["podman", "image", "exists", image]).returncode:
                tree = bootstrap(folder / package, "--variant=apt", "--format=tar", f"--include={package}")
                run("podman", "import", tree, image)
        for target, image in (("box", BOX), ("dashboard", DASHBOARD)):
            settings = [f"BIN={Path(sys.executable).parent}", f"BASE={BASE}", f"TARGET={target}", f"IMAGE={image}"]
            run("make", "image", *settings, "ENGINE=podman", "BUILD_FLAGS=--network=none", cwd=folder / "source")
        yield folder / "source"


def test_a_box_needs_only_its_environment_and_keeps_its_state_through_a_kill(source, office):
    name, client, readings = f"kerbcast-test-{os.getpid()}", office.client, series.live(16)
    settings = {"BROKER": office.broker.url, "BOX": "box", "TRUSTED_KEY": office.trust.split('"')[1]}
    flags = ["--read-only", "--cap-drop=all", "--network=host", *(f"-eKERBCAST_{k}={v}" for k, v in settings.items())]
    try:
        run("podman", "run", "--detach", "--name", name, *flags, BOX)
        wait_for(lambda: client.of_kind("status"), lambda: run("podman", "logs", name))
        assert office.deploy(series.bundle(), "--add", "--box", "box").code == 0
        expected = series.feed(series.machine(), readings)
        client.feed(readings[:8])
        client.forecast_from(readings[7][0])
        run("podman", "healthcheck", "run", name)
        run("podman", "kill", name)
        client.feed(readings[8:])
        run("podman", "start", name)
        assert client.expect(len(expected)) == expected and client.of_kind("status")[-1]["kernels"] == "compiled"
        probe = "id -u; command -v cc gcc g++; ls -d /opt/kerbcast/lib/*/*/llvmlite*; touch /opt/x && echo written; :"
        assert run("podman", "exec", name, "sh", "-c", probe) == "10001"
    finally:
        run("podman", "rm", "--force", "--volumes", name)
    assert int(run("podman", "image", "inspect", "--format={{.Size}}", BOX)) < 450e6


def test_the_poller_s_container_is_healthy_while_it_polls(source, real_broker, tmp_path):
    name = f"kerbcast-test-poller-{os.getpid()}"
    device = 'address = "127.0.0.1:1"\nprotocol = "ntcip-1202"\ncommunity_file = "community"\nstations = { S1 = [1] }'
    (folder := tmp_path / "settings").mkdir()
    (folder / "box.toml").write_text(f"[[controller]]\n{device}\n")
    (folder / "community").write_text("Sesame")
    settings = {"BROKER": real_broker.url, "BOX": "box", "CONFIG": "/etc/kerbcast/box.toml"}
    flags = ["--read-only", "--cap-drop=all", "--network=host", f"--volume={folder}:/etc/kerbcast:ro"]
    flags += [f"-eKERBCAST_{key}={value}" for key, value in settings.items()]

    def is_healthy():
        return subprocess.run(["podman", "healthcheck", "run", name], capture_output=True).returncode == 0

    try:
        run("podman", "run", "--detach", "--name", name, *flags, BOX, "poll")
        wait_for(is_healthy, lambda: run("podman", "logs", name))
        run("podman", "kill", "--signal=STOP", name)
        assert not is_healthy()
    finally:
        run("podman", "rm", "--force", "--time=0", "--volumes", name)


def test_compose_brings_up_a_broker_a_box_and_the_dashboard_on_loopback(source, tmp_path, new_client):
    port, page_port = reserved_port(), reserved_port()
    broker = SimpleNamespace(port=port, url=f"mqtt://127.0.0.1:{port}")
    office = Office(tmp_path, broker, None)
    images = {"BROKER_IMAGE": f"{BASE}-mosquitto", "BOX_IMAGE": BOX, "DASHBOARD_IMAGE": DASHBOARD}
    ports = {"BROKER_PORT": str(broker.port), "DASHBOARD_PORT": str(page_port)}
    environment = os.environ | images | ports | {"KERBCAST_TRUSTED_KEY": office.trust.split('"')[1]}
    compose = ["podman-compose", "--project-name", f"kerbcast{os.getpid()}", "--file", "compose.yaml"]

    def fetch(path):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with suppress(OSError), opener.open(f"http://127.0.0.1:{page_port}{path}", timeout=5) as response:
            return response.read().decode()
        return ""

    try:
        run(*compose, "up", "--detach", cwd=source / "container", env=environment)
        wait_for(lambda: '"box":"trial"' in fetch("/api/fleet"))
        assert office.deploy(series.bundle(), "--add", "--box", "trial").code == 0
        new_client(broker, ()).feed(series.live(1))
        wait_for(lambda: '"observed"' in fetch("/api/traffic"))
        at_boot = run(
            "podman", "ps", "--quiet", "--filter=restart-policy=always", f"--filter=name=kerbcast{os.getpid()}"
        )
        assert len(at_boot.split()) == 3  # the filter is that of podman-restart.service
        running = json.loads(run("podman", "ps", "--format=json", f"--filter=name=kerbcast{os.getpid()}"))
        assert [port["host_ip"] for each in running for port in each["Ports"] or ()] == ["127.0.0.1"] * 2
    finally:
        run(*compose, "down", "--volumes", cwd=source / "container", env=environment)
        subprocess.run(["podman", "network", "rm", f"kerbcast{os.getpid()}_default"], capture_output=True)
