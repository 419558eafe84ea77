import io
import re
import subprocess
import sys

from rich.console import Console

from kerbcast_tools.remote.terminal_view import TerminalView
from tests.support import series
from tests.support.command import kerbcast


def scores(output):
    rows = re.findall(r"(?m)^(\S+ \w+) +(\d+) +([\d.]+) +([\d.]+) +\d+%", output)
    return {name: (int(count), float(ours), float(naive)) for name, count, ours, naive in rows}


def demo(ahead, *flags):
    command = [sys.executable, "-m", "kerbcast", "demo", "--days", "1", "--seconds", "1", *flags]
    done = subprocess.run(command, env=ahead, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return done.stderr + done.stdout


def test_the_demo_ends_by_itself_with_a_score(ahead):
    output = demo(ahead, "--days", "3")
    assert "synthetic-motorway flow: detector incident" in output and len(scores(output)) == 6
    count, ours, naive = scores(output)["synthetic-cycle-path flow"]
    assert count == 3 * 96 - 1 and ours < naive
    assert "synthetic-road-works flow: a lasting change" in output and "warming_up" in output
    assert "The live page is at http://127.0.0.1:" in output


def test_the_demo_takes_the_user_s_own_history(ahead, tmp_path):
    history = series.write_csv(tmp_path / "h.csv", series.history(days=5))
    assert scores(demo(ahead, history, "--timezone", "Europe/London"))["S1 flow"][0] == 95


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
