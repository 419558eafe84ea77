"""Each guide's commands are run as written, on the sample files, and must print what the guide shows."""

import csv
import doctest
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.ports import reserved_port
from kerbcast.mqtt.topics import Topics
from tests.support.box import PATIENCE_S, wait_for
from tests.support.command import kerbcast
from tests.support.program import Program
from tests.support.shipped import FIRMWARE

GUIDES = Path(__file__).parents[2] / "docs" / "guides"
WAITS_FOR_A_SERVICE = ("kerbcast status", "curl")


def commands_of(text):
    """Each command of the console blocks, with the output that is shown for it."""
    blocks = "".join(re.findall(r"^```console\n(.*?)^```", text, re.MULTILINE | re.DOTALL))
    return [step.partition("\n")[::2] for step in re.split(r"^\$ ", blocks, flags=re.MULTILINE)[1:]]


def is_shown(shown, printed):
    """Three dots stand for anything. A decimal, a total or a bad case may differ by 3 %, as with other libraries."""
    shown, printed = (" ".join(text.replace("─", "").split()) for text in (shown, printed))
    figure = r"\d+\.\d+|(?<= / )\d+|(?<=,)\d{5}"
    parts = (f"({figure})".join(map(re.escape, re.split(figure, part.strip()))) for part in shown.split("..."))
    found = re.fullmatch(".*?".join(parts), printed)
    expected = [float(each) for part in shown.split("...") for each in re.findall(figure, part)]
    return bool(found) and list(map(float, found.groups())) == pytest.approx(expected, rel=0.03)


def test_output_that_differs_is_noticed():
    assert is_shown("a 1.00\n...\nz", "a  1.01 b c z")
    assert not any(is_shown("a 1.00\n...\nz", other) for other in ("a 1.10 z", "b 1.00 z", "a 1.00 z z2", "a 1.00"))


@pytest.fixture
def samples(tmp_path, monkeypatch):
    assert kerbcast("sample", tmp_path / "samples").code == 0
    monkeypatch.chdir(tmp_path / "samples")


class Reader:
    """Types a guide's commands. Each pair of ``instead`` is a text in them, and what stands for it on this machine."""

    def __init__(self, broker, environment, closing, folder):
        path, self.page_port = f"{Path(sys.executable).parent}:{os.environ['PATH']}", reserved_port()
        self.settings = {"env": environment | {"PATH": path}, "stderr": subprocess.STDOUT}
        self.instead = {":1883": f":{broker.port}", ":8080": f":{self.page_port}"}
        self.instead |= {name: f"{name} -h 127.0.0.1 -p {broker.port}" for name in ("mosquitto_pub", "mosquitto_sub")}
        self._closing, self._folder = closing, folder

    def type(self, command, shown=""):
        for text, here in self.instead.items():
            command, shown = command.replace(text, here), shown.replace(text, here) if text.startswith("/") else shown
        if command.endswith("&"):
            service = self._closing(Program(self._folder / f"{command.split()[1]}.log"))
            with service.log_file.open("w") as log:
                service.process = subprocess.Popen(["bash", "-c", f"exec {command[:-1]}"], stdout=log, **self.settings)
        else:
            check(command, shown, self.settings)


@pytest.fixture
def reader(samples, real_broker, ahead, closing, tmp_path):
    if not (shutil.which("mosquitto_pub") and shutil.which("curl")):
        pytest.skip("needs mosquitto_pub and curl")
    return Reader(real_broker, ahead, closing, tmp_path)


def steps_of(guide):
    return commands_of((GUIDES / f"{guide}.md").read_text())


@pytest.mark.parametrize("guide", ["next-week", "lane-closure", "sign"])
def test_a_guide_s_commands_print_what_it_shows(guide, reader, real_broker):
    reader.settings["env"]["KERBCAST_BROKER"] = real_broker.url
    steps = steps_of(guide)
    assert len(steps) >= 2
    for step in steps:
        reader.type(*step)
    for written in re.findall(r"(?:-o|--plot|--report) ([\w-]+\.\w+)", "\n".join(command for command, _ in steps)):
        assert Path(written).stat().st_size > 1000


def test_the_pi_guide_takes_six_commands_to_a_page_of_the_radar_s_speeds(reader, real_broker, tmp_path):
    """The test does what the installer and systemd would. The rehearsal has the real ones."""
    installing = re.findall(r"^```sh\n(.*?)^```", (GUIDES / "raspberry-pi.md").read_text(), re.MULTILINE | re.DOTALL)
    steps = steps_of("raspberry-pi")
    assert len("".join(installing).splitlines()) + len(steps) <= 6
    (etc := tmp_path / "etc").mkdir()
    (etc / "kerbcast.toml").write_text((FIRMWARE / "kerbcast.toml").read_text().replace("/etc/kerbcast", str(etc)))
    run, page = (
        re.search(r"ExecStart=\S+ -m ([^$\n]*)", (FIRMWARE / f"{unit}.service").read_text())[1]
        for unit in ("kerbcast", "kerbcast-page")
    )
    reader.instead |= {"sudo ": "", "systemctl restart kerbcast": f"{run} &", "/etc/kerbcast": str(etc)}
    reader.instead |= {"/var/lib": str(tmp_path)}
    reader.settings["env"] |= {"KERBCAST_BROKER": real_broker.url, "KERBCAST_STATE": str(tmp_path / "state")}
    for step in [(f"{page} --listen 127.0.0.1:8080 &", ""), *steps]:
        reader.type(*step)
    reader.type("mosquitto_pub -q 1 -t radar/mill-lane -l < synthetic-radar.jsonl")
    reader.type(
        "curl -s http://127.0.0.1:8080/readings.csv | tail -1", "2026-03-02T08:55:00Z,mill-lane,speed,19.1,km/h"
    )


def test_the_fleet_guide_goes_from_a_table_to_a_refresh(reader, running_site):
    """The test does the steps that need root, and plays the detectors."""
    reader.instead["centre.example.org"] = running_site.address
    for command, shown in steps_of("fleet"):
        if command.startswith("kerbcast dashboard"):
            running_site.start(Path("site").absolute())
        if command.startswith("curl"):
            running_site.install_acl()
            boxes = dict(line.split(",")[::2] for line in Path("synthetic-stations.csv").read_text().splitlines())
            for row in csv.DictReader(Path("synthetic-monday.csv").read_text().splitlines()):
                running_site.detectors[boxes[row["station"]]].publish(Topics().reading(row["station"]), json.dumps(row))
            reader.type("curl -s http://127.0.0.1:8080/readings.csv | grep -c T07:45", "5")
        reader.type(command, shown)


def check(command, shown, settings):
    runs = []

    def prints_it():
        runs.append(
            subprocess.run(
                ["bash", "-c", command], stdout=subprocess.PIPE, text=True, timeout=5 * PATIENCE_S, **settings
            )
        )
        return runs[-1].returncode == 0 and is_shown(shown, runs[-1].stdout)

    if command.startswith(WAITS_FOR_A_SERVICE):
        wait_for(prints_it, lambda: f"{command}\n{runs[-1].stdout}")
    else:
        assert prints_it(), f"{command}\n{runs[-1].stdout}"


@pytest.mark.slow
def test_the_python_guide_s_examples_run(samples):
    result = doctest.testfile(str(GUIDES / "python.md"), module_relative=False)
    assert result.attempted > 20 and not result.failed and Path("paths.png").exists()


def test_a_sample_that_was_changed_is_not_overwritten(samples):
    assert kerbcast("sample", ".").code == 0
    Path("box.toml").write_text("mine")
    done = kerbcast("sample", ".")
    assert done.code == 1 and "box.toml is there already" in done.err and Path("box.toml").read_text() == "mine"
