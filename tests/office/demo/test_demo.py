import io
import json
import os
import re
import subprocess
import sys
import urllib.request
from itertools import islice

import pytest
from rich.console import Console

from benchmarks.ports import reserved_port
from kerbcast.clock import DAY_S, parse_time
from kerbcast_tools.demo.run import paced
from kerbcast_tools.demo.scene import jam_lines, played_on, synthetic_scene
from kerbcast_tools.fleet.watching import TerminalView
from tests.support import series
from tests.support.box import wait_for
from tests.support.command import kerbcast

pytestmark = pytest.mark.slow


def scores(output):
    rows = re.findall(r"(?m)^(\S+ \w+) +(\d+) +([\d.]+) +([\d.]+) +\d+%", output)
    return {name: (int(count), float(ours), float(naive)) for name, count, ours, naive in rows}


def demo(ahead, *flags):
    command = [sys.executable, "-m", "kerbcast", "demo", "--days", "1", "--seconds", "1", *flags]
    done = subprocess.run(command, env=ahead, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return done.stderr + done.stdout


def check_synthetic_output(output):
    assert "synthetic-motorway flow: detector incident" in output and len(scores(output)) == 25
    count, ours, naive = scores(output)["synthetic-cycle-path flow"]
    assert count == 3 * 96 - 1 and ours < naive
    assert "synthetic-road-works flow: a lasting change" in output and "warming_up" in output


def test_the_demo_takes_the_user_s_own_history_and_ends_by_itself(ahead, tmp_path):
    history = series.write_csv(tmp_path / "h.csv", series.history(days=5))
    assert scores(demo(ahead, history, "--timezone", "Europe/London"))["S1 flow"][0] == 95


def test_the_demo_plays_on_over_a_map_and_leaves_nothing_behind(ahead, tmp_path):
    address = f"127.0.0.1:{reserved_port()}"
    flags = ["--days", "3", "--seconds", "1", "--keep-running", "--listen", address]
    (tmp_path / "temporary").mkdir()
    environment = ahead | {"TMPDIR": str(tmp_path / "temporary")}
    command = [sys.executable, "-m", "kerbcast", "demo", *flags]

    def traffic():
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{address}/api/traffic") as page:
            return json.load(page)

    streams = {"stdout": (tmp_path / "out").open("w"), "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, text=True, start_new_session=True, **streams) as process:
        try:
            assert any("It plays on" in line for line in process.stderr)
            wait_for(lambda: traffic()["counts"]["expected"])
            opening = traffic()
            assert len(opening["marks"]) == 13 and len(opening["route_lines"]) == 5
            assert [opening["rows"][0][key] for key in ("name", "condition", "is_unusual")] == [
                "South bypass",
                "now",
                True,
            ]
            assert opening["routes"][0]["name"] == "North road, into town"
            wait_for(
                lambda: (
                    "tail at Town gate" not in (queues := traffic()["routes"][0]["queues"]) and "Now: no" not in queues
                )
            )
            wait_for(lambda: traffic()["present"]["time"] > opening["present"]["time"])
        finally:
            process.terminate()
        assert process.wait(60) == 0
    streams["stdout"].close()
    check_synthetic_output((tmp_path / "out").read_text())
    assert not list((tmp_path / "temporary").iterdir())
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)


def test_once_its_readings_run_out_the_demo_repeats_its_last_weeks_by_the_local_clock():
    history = series.history(days=70)
    played = dict(islice(played_on([history], int(history.times[-2]), "Europe/London"), 96 * 21))
    monday_in_summer_time = parse_time("2026-03-30T08:00:00+01:00")
    assert list(played) == sorted(played) and next(iter(played)) == history.times[-1]
    assert played[monday_in_summer_time] == {history.series: dict(history.readings())[parse_time("2026-03-02T08:00Z")]}


def test_watch_shows_a_box_s_forecasts(broker, new_box, new_client):
    new_box(broker.url).start()
    client = new_client(broker)
    client.feed([(series.CUT, 33)])
    client.forecast_from(series.CUT)
    done = kerbcast("watch", "--broker", broker.url, "--seconds", 3)
    assert done.code == 0 and "S1 flow: 2026-02-09T00:00:00Z read 33" in done.out and "box box: ok" in done.out


def test_the_live_view_fits_its_terminal_and_survives_foreign_messages():
    view, console = TerminalView("title"), Console(file=io.StringIO(), width=60, height=20)
    for message in series.feed(series.machine(series.renamed(series.bundle(), "[red]\x1b[2J")), series.live(96)):
        view.take(message)
        view.take({key: None if key == "forecasts" else value for key, value in message.items()})
    console.print(view)
    lines = console.file.getvalue().splitlines()
    assert max(map(len, lines)) <= 60 and lines[2].startswith(r"[red]\x1b[2J flow  MAE") and "█" in lines[3]


def test_the_demo_is_never_dull_for_long():
    scene = synthetic_scene(3)
    lines, dull_s, longest_s = jam_lines(scene.histories), 0.0, 0.0
    rounds = played_on(scene.histories, max(scene.cuts.values()) + 3 * DAY_S, "Europe/London")
    for (_, values), pause_s in islice(paced(rounds, lines), 96 * 40):
        is_jammed = any(values[name] < line for name, line in lines.items())
        dull_s = 0 if is_jammed else dull_s + pause_s
        longest_s = max(longest_s, dull_s)
    assert longest_s < 15
