"""Each guide's commands are run as written, on the sample files, and must print what the guide shows."""

import doctest
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.ports import reserved_port
from tests.support.box import PATIENCE_S, wait_for
from tests.support.command import kerbcast
from tests.support.program import Program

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


@pytest.mark.skipif(not (shutil.which("mosquitto_pub") and shutil.which("curl")), reason="needs mosquitto_pub and curl")
@pytest.mark.parametrize("guide", ["next-week", "lane-closure", "sign", "raspberry-pi"])
def test_a_guide_s_commands_print_what_it_shows(guide, samples, real_broker, ahead, closing, tmp_path):
    text, page_port = (GUIDES / f"{guide}.md").read_text(), reserved_port()
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    settings = {"env": ahead | {"PATH": path, "KERBCAST_BROKER": real_broker.url}, "stderr": subprocess.STDOUT}
    steps = commands_of(text)
    assert len(steps) >= 2
    for command, shown in steps:
        command = command.replace(":1883", f":{real_broker.port}").replace(":8080", f":{page_port}")
        command = re.sub(r"mosquitto_[ps]ub", rf"\g<0> -h 127.0.0.1 -p {real_broker.port}", command)
        if command.endswith("&"):
            service = closing(Program(tmp_path / f"{command.split()[1]}.log"))
            with service.log_file.open("w") as log:
                service.process = subprocess.Popen(["bash", "-c", f"exec {command[:-1]}"], stdout=log, **settings)
        else:
            check(command, shown, settings)
    for written in re.findall(r"(?:-o|--plot|--report) ([\w-]+\.\w+)", "\n".join(command for command, _ in steps)):
        assert Path(written).stat().st_size > 1000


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
