"""The dashboard with a large synthetic fleet and 400 days of its history: bursts, page loads and memory. Linux only."""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from benchmarks.mosquitto import Mosquitto
from benchmarks.ports import reserved_port
from kerbcast.bundle import read_bundle
from kerbcast.clock import DAY_S, LAST_TIME
from kerbcast.forecaster.intake.reading import Sample
from kerbcast.forecaster.output.messages import Message, encode
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.mqtt.endpoint import Endpoint
from kerbcast.mqtt.topics import Topics
from kerbcast.series import SeriesId
from kerbcast_tools.commands.flags import positive
from kerbcast_tools.dashboard.archive import Archive
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.fleet import Viewing
from kerbcast_tools.dashboard.incoming import read_message
from kerbcast_tools.dashboard.scores import TREND
from kerbcast_tools.dashboard.server import HISTORY_FILE
from kerbcast_tools.demo import synthetic
from kerbcast_tools.fleet.session import Session
from kerbcast_tools.train.assemble import train_bundle
from kerbcast_tools.train.recipe import Recipe, parse_model

TOPICS = Topics()
_A_DAY = 96  # intervals
_TABLES = ("forecasts", "old_readings", "scores", "days", "months")
_LAST_CHART = "#past .scatterlayer"


def _intervals(days: int) -> list[list[Message]]:
    """The messages of one series, by interval."""
    history, cut = synthetic.station("s0", days=8 + days), synthetic.START + 7 * DAY_S
    content = train_bundle(history.between(0, cut), Recipe(synthetic.TIMEZONE, parse_model("auto")))
    forecaster = SeriesForecaster(read_bundle(content, "benchmark"))
    return [forecaster.feed(Sample(*reading)) for reading in history.between(cut, LAST_TIME).readings()]


def _fill(folder: Path, intervals: list[list[Message]], count: int) -> None:
    """One series is taken in as usual, over as many days as end now, and then copied."""
    board, first = Board(Archive(folder / HISTORY_FILE)), SeriesId("s0", "flow")
    for number, messages in enumerate(intervals, 1):
        at = time.time() - (len(intervals) - number) * DAY_S / _A_DAY
        for message in messages:
            board.take(read_message(TOPICS.output(first, message["kind"]), encode(message).encode(), TOPICS), at)
        if not number % _A_DAY:
            board.score(first, synthetic.TIMEZONE)
            board.expire(first, at - Viewing.keep_days * DAY_S, at)
    db, trend = board.archive.db, board.archive.get(TREND, 1)
    for number in range(2, count + 1):
        board.archive.put("series", number, vars(board.series[first]) | {"number": number, "station": f"s{number - 1}"})
        board.archive.put(TREND, number, [number, *trend[1:]])
        for table in _TABLES:
            columns = ", ".join(column[1] for column in db.execute(f"PRAGMA table_info({table})") if column[0])
            db.execute(f"INSERT INTO {table} SELECT ?, {columns} FROM {table} WHERE series = 1", (number,))
        board.commit()
    sizes = dict(db.execute("SELECT name, sum(pgsize) FROM dbstat GROUP BY name"))
    print("MB in each table:", *(f"{table} {sizes[table] / 1e6:,.0f}" for table in _TABLES))
    db.close()


def _get(url: str) -> str:
    with suppress(OSError), urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
        return str(response.read().decode())
    return ""


def _bursts(session: Session, url: str, intervals: list[list[Message]], count: int) -> Iterator[float]:
    """For each interval, the seconds from its first message being published until its last is on disk."""
    for messages in intervals:
        burst = [
            (TOPICS.output(SeriesId(f"s{i}", "flow"), message["kind"]), encode(message | {"station": f"s{i}"}))
            for i in range(count)
            for message in messages
        ]
        started, last = time.perf_counter(), f"{url}/api/series?station=s{count - 1}&variable=flow&seq="
        for topic, payload in burst:
            session.publish(topic, payload)
        while (seq := json.loads(_get(last + str(messages[0]["seq"] - 1)))["series"]["seq"]) < messages[-1]["seq"]:
            time.sleep(0.05)
        assert seq == messages[-1]["seq"]
        yield time.perf_counter() - started
        while len(session.answers) < len(burst):
            session.receive(1)
        session.answers.clear()


def _page_loads(url: str) -> Iterator[str]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for path, ready in (
            ("/", "#stations a"),
            ("/equipment", "#series a"),
            ("/scores", "#series a"),
            ("/series?station=s1&variable=flow", "#scores td.number"),
        ):
            page = browser.new_page()  # with an empty cache
            started = time.perf_counter()
            page.goto(url + path)
            page.wait_for_selector(ready)
            yield f"{path} is usable after {time.perf_counter() - started:.2f} s"
        page.wait_for_selector(_LAST_CHART, state="attached")
        yield f"that last page's charts are drawn after {time.perf_counter() - started:.2f} s"
        started = time.perf_counter()
        page.goto(url + "/series?station=s0&variable=flow")  # the browser now has the chart library
        page.wait_for_selector(_LAST_CHART, state="attached")
        yield f"the next series' charts are drawn after {time.perf_counter() - started:.2f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("--series", 2000), ("--days", 400), ("--bursts", 24)):
        parser.add_argument(name, type=positive, default=default)
    arguments, address = parser.parse_args(), f"127.0.0.1:{reserved_port()}"
    intervals, kept, url = _intervals(arguments.days), arguments.days * _A_DAY, f"http://{address}"
    with tempfile.TemporaryDirectory() as name, Mosquitto(Path(name) / "broker") as broker:
        _fill(Path(name), intervals[:kept], arguments.series)
        print(f"{arguments.series:,} series: {(Path(name) / HISTORY_FILE).stat().st_size / 1e6:,.0f} MB on disk")
        command = [sys.executable, "-m", "kerbcast", "dashboard", "--broker", broker.url, "--listen", address]
        with (
            subprocess.Popen([*command, "--data", name]) as process,
            Session(Endpoint("127.0.0.1", broker.port), []) as session,
        ):
            try:
                while process.poll() is None and "kerbcast_broker_connected 1.0" not in _get(url + "/metrics"):
                    time.sleep(0.2)
                spans, resident = [], []
                for span in _bursts(session, url, intervals[kept:][: arguments.bursts], arguments.series):
                    spans.append(span)
                    resident.append(
                        int(re.findall(r"VmRSS:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[0])
                    )
                print(f"a burst is kept in {np.median(spans):.2f} s, and at worst {max(spans):.2f} s")
                print("MB resident after every fourth burst:", *(f"{kb * 1.024e-3:.0f}" for kb in resident[3::4]))
                print(*_page_loads(url), sep="\n")
            finally:
                process.terminate()


if __name__ == "__main__":
    main()
