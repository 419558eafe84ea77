"""The history, the metrics and who may see them."""

import base64
import csv
import json
import random
import shutil
import sqlite3
import subprocess
import sys
import time
import urllib.request
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import unquote, urlencode

import pytest

from benchmarks.ports import reserved_port
from kerbcast import load_bundle
from kerbcast.clock import DAY_S, format_time
from kerbcast.csv_files import ReadingsCsv
from kerbcast.forecaster.intake.reading import Sample
from kerbcast.mqtt.topics import Topics
from kerbcast.series import SeriesId
from kerbcast_tools.dashboard import archive
from kerbcast_tools.dashboard.archive import Archive, forecasts_of
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.fleet import Viewing, box_problems, series_problems
from kerbcast_tools.dashboard.incoming import SkippedError, read_message
from kerbcast_tools.dashboard.scorecard import scores_table
from kerbcast_tools.ingest.hints import Hints
from kerbcast_tools.ingest.reader import HistoryReader
from tests.support import series
from tests.support.box import wait_for
from tests.support.command import kerbcast

ALERTS = Path(__file__).parents[3] / "firmware_config" / "prometheus-alerts.yml"
S1 = SeriesId("S1", "flow")
FORECAST = Topics().output(S1, "forecast")


def readings_of(text):
    return [(row["time"], float(row["value"])) for row in csv.DictReader(text.splitlines())]


def test_kills_lose_nothing_and_the_readings_are_ready_for_a_build(new_dashboard, tmp_path):
    dashboard, readings = new_dashboard(), series.live(400)
    messages = series.feed(series.machine(), readings)
    for first in range(0, len(messages), 125):
        dashboard.send(messages[max(first - 10, 0) : first + 100])  # some of them twice
        dashboard.kill()
        dashboard.send(messages[first + 100 : first + 125])
        dashboard.start()
    text = dashboard.until("/readings.csv", format_time(readings[-1][0]))
    assert readings_of(text) == [(format_time(at), value) for at, value in readings]
    assert len(dashboard.text("/forecasts.csv?station=S1").splitlines()) == 1 + 4 * 400
    assert 'kerbcast_series_missed_messages{box="",station="S1",variable="flow"} 0.0' in dashboard.text("/metrics")
    (tmp_path / "readings.csv").write_text(text)
    assert kerbcast("build", tmp_path / "readings.csv", "-o", tmp_path, "--timezone", "UTC", "--jobs", 1).code == 0


def test_the_dashboard_loads_no_large_library_that_it_does_not_need():
    code = "import sys, kerbcast_tools.commands.dashboard, kerbcast_tools.dashboard.server; print(*sys.modules)"
    assert not {"polars", "numba", "apprise"} & set(
        subprocess.check_output([sys.executable, "-c", code], text=True).split()
    )


def test_a_message_waits_at_the_broker_while_it_cannot_be_kept(new_dashboard, tmp_path):
    dashboard, readings = new_dashboard(), series.live(3)
    with closing(sqlite3.connect(tmp_path / "data" / "history.sqlite")) as other:
        other.execute("BEGIN EXCLUSIVE")
        dashboard.send(series.feed(series.machine(), readings))
        dashboard.until("/api/fleet", "cannot be written")
        dashboard.kill()
    assert len(readings_of(dashboard.start().until("/readings.csv", format_time(readings[-1][0])))) == 3


def test_a_download_agrees_with_export_and_comes_back_whole_through_build(
    new_dashboard, real_broker, new_box, new_client, tmp_path
):
    name, dashboard, client = '"Tör" Straße, north; lane 12"', new_dashboard(), new_client(real_broker)
    box, readings = new_box(real_broker.url), series.live(300, "speed")
    box.install(series.edited(series.bundle("speed"), "task", {"station": name, "unit": "mph"}))
    box.start()
    wrong_clock, stuck = [(readings[10][0] + DAY_S, 55)], [(at, 77) for at, _ in readings[40:50]]
    late, doubted = readings[60:62], [(at, round(1.6 * value, 1)) for at, value in readings[200:]]
    sent = [*readings[:10], *wrong_clock, *readings[10:40], *stuck, *readings[50:60], *readings[62:70], *late]
    sent += [*readings[70:200], *doubted]
    client.publish(Topics().reading(name), *(series.payload(*each, "speed") for each in sent))
    query = urlencode({"station": name, "variable": "speed"})
    text = dashboard.until(f"/readings.csv?{query}", format_time(readings[-1][0]))
    assert text == kerbcast("export", name, "--state", box.state).out and text.startswith("\ufefftime,")
    first_of_each_time = sorted(dict(reversed(sent)).items())  # at this pace, what follows the jump is a backlog
    assert readings_of(text[1:]) == [(format_time(at), value) for at, value in first_of_each_time]
    (tmp_path / "download.csv").write_text(text)
    assert kerbcast("build", tmp_path / "download.csv", "-o", tmp_path / "out", "--timezone", "UTC").code == 0
    assert load_bundle(tmp_path / "out" / SeriesId(name, "speed").file_name).task.unit == "mph"
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        f"{dashboard.url}/forecasts.csv?{query}"
    ) as got:
        assert unquote(got.headers["Content-Disposition"]).endswith("_Tör_ Straße_ north_ lane 12_-speed-forecasts.csv")


@pytest.mark.parametrize("name", ['"q"', "'s-Hertogenbosch", 'a, "b"; c', "=1+1", "'=x", "'q'", '12"', "a\tb", "007"])
def test_any_name_and_unit_come_back_whole(name, tmp_path):
    units = {SeriesId(name, "speed"): "mph", SeriesId(name, "flow"): "veh", SeriesId("S2", "speed"): "km/h"}
    table = ReadingsCsv(units)
    rows = (table.rows(each, unit, series.live(9, each.variable)) for each, unit in units.items())
    (tmp_path / "r.csv").write_text(table.header() + "".join(rows))
    with HistoryReader([str(tmp_path / "r.csv")], Hints("UTC"), print) as reader:
        assert {each.series: each.unit for each in reader.histories()} == units


@pytest.mark.parametrize("missed", [3, 96, 500])
def test_a_backlog_of_any_length_reaches_the_dashboard(missed, tmp_path):
    box, board, readings = series.machine(), Board(Archive(tmp_path / "h")), series.live(missed + 20)
    messages = series.feed(box, readings[:10])
    box.silence(missed)
    for number, (at, value) in enumerate(readings[10:]):
        messages += box.feed(Sample(at, value, received=1e9 + number / 100))
    series.check_contract(messages, every=1)
    for message in messages:
        board.take(read_message(Topics().output(S1, message["kind"]), json.dumps(message).encode(), Topics()), 0)
    assert archive.readings_of(board.archive.db, 1) == readings


@pytest.mark.parametrize("sample", ["dashboard-1", "dashboard-2", "dashboard-3", "dashboard-4"])
def test_a_released_history_opens_whole(sample, tmp_path):
    shutil.copy(Path(__file__).parents[2] / "released" / sample / "history.sqlite", tmp_path)
    board = Board(Archive(tmp_path / "history.sqlite"))
    assert archive.readings_of(board.archive.db, board.series[S1].number) == series.live(12)
    assert [problem.kind for problem in box_problems(board.boxes["b1"], 0, Viewing())] == []
    assert [each.is_blocked for each in board.incidents.every_ongoing()] == [True] * (sample >= "dashboard-3")
    for message in series.feed(series.machine(), series.live(13)):
        board.take(read_message(Topics().output(S1, message["kind"]), json.dumps(message).encode(), Topics()), 0)
    assert archive.readings_of(board.archive.db, board.series[S1].number) == series.live(13)
    board.score(S1, "UTC")
    board.commit()
    assert "S1,flow,2026-02-09,900,12," in "".join(scores_table(board.archive, [board.series[S1]], range(2**32)))


def test_bad_messages_are_counted_and_names_stay_text(new_dashboard):
    dashboard, name = new_dashboard(), '=cmd|"a"\n{x}'
    (sound,) = series.feed(series.machine(), series.live(1))
    changes = ({"observed": float("nan")}, {"station": "other"}, {"seq": "1"}, {"forecasts": []}, {"schema": 2})
    dashboard.client.publish(FORECAST, "{oops", "[]", "x" * 2_000_000, *(json.dumps(sound | each) for each in changes))
    dashboard.send([sound | {"station": name}])
    metrics = dashboard.until("/metrics", 'outcome="kept"} 1.0')
    assert all(each in metrics for each in ('"malformed"} 6.0', '"oversize"} 1.0', '"unknown_schema"} 1.0'))
    assert r'station="=cmd|\"a\"\n{x}"' in metrics
    assert next(csv.DictReader(dashboard.text("/readings.csv").splitlines(True)))["station"] == "'" + name


def test_no_value_in_any_field_gets_past_the_check_to_break_the_board(tmp_path):
    board, kept = Board(Archive(tmp_path / "h")), 0
    messages = series.feed(series.machine(), [*series.live(40), *((at, 0) for at, _ in series.live(50)[40:])])
    for sound in {message["kind"]: message for message in messages}.values():
        for key in sound:
            for odd in (None, True, -1, 1e300, 10**400, "\ud800", [], [[]], [None], {}, [{}]):
                with suppress(SkippedError):
                    message = read_message(
                        Topics().output(S1, sound["kind"]), json.dumps(sound | {key: odd}).encode(), Topics()
                    )
                    kept += board.take(message, 0)
                    board.commit()
    assert 3 <= kept < 10 and Board(board.archive).series == board.series


@pytest.mark.parametrize("odd", [float("nan"), float("-inf"), -1e13, 10**400, True, "1", None])
@pytest.mark.parametrize("place", [0, 5])
def test_one_odd_number_anywhere_in_a_day_curve_spoils_it(odd, place):
    day = series.of_kind(series.feed(series.machine(), series.live(4)), "day")[0]
    assert read_message(Topics().output(S1, "day"), json.dumps(day).encode(), Topics())["curves"][0] == day["values"]
    day["values"][place] = odd
    with pytest.raises(SkippedError, match="malformed"):
        read_message(Topics().output(S1, "day"), json.dumps(day).encode(), Topics())


def test_forecasts_grow_stale_and_old_messages_go(tmp_path):
    board, now = Board(Archive(tmp_path / "h")), series.CUT
    for message in series.feed(series.machine(), series.live(20)):
        now += series.STEP * (message["kind"] == "forecast")
        board.take(read_message(Topics().output(S1, message["kind"]), json.dumps(message).encode(), Topics()), now)
    assert not list(series_problems(board.series[S1], board, now + series.STEP, Viewing()))
    assert [each.kind for each in series_problems(board.series[S1], board, now + 3 * series.STEP, Viewing())] == [
        "stale"
    ]
    board.expire(S1, now - 4 * series.STEP, now)
    assert len(forecasts_of(board.archive.db, 1)) == 5
    board.expire(S1, now + 1, now)
    assert not board.series and not forecasts_of(board.archive.db, 1)


def test_a_stale_last_will_is_passed_over_and_a_cleared_status_retires_a_box(new_dashboard):
    dashboard = new_dashboard()
    for boot, online in (("a", True), ("b", True), ("a", False)):
        dashboard.send_status(boot_id=boot, online=online)
    assert 'kerbcast_box_online{box="b1"} 1.0' in dashboard.until("/metrics", '"repeat"} 1.0')
    dashboard.client.publish(Topics().status("b1"), "", retain=True)
    dashboard.until("/api/fleet", '"boxes":{"total":0')


def test_it_is_read_only_and_refuses_a_foreign_host_and_a_wrong_password(new_dashboard, tmp_path):
    (tmp_path / "secret").write_text("sésame\n")
    dashboard = new_dashboard("--page-password-file", tmp_path / "secret", "--allow-host", "control.example")
    right, wrong = (
        {"Authorization": "Basic " + base64.b64encode(each.encode()).decode()} for each in ("a:sésame", "a:b")
    )
    for path in ("/", "/metrics", "/readings.csv", "/api/fleet", "/static/style.css"):
        assert [dashboard.fetch(path, **each)[0] for each in ({}, wrong, right)] == [401, 401, 200]
    hosts = ("control.example:80", "localhost", "other.example")
    assert [dashboard.fetch("/", Host=host, **right)[0] for host in hosts] == [200, 200, 400]
    assert dashboard.fetch("/api/fleet", "POST", **right)[0] == 405
    assert "--listen" in kerbcast("dashboard", *dashboard.flags).err
    assert "another dashboard" in kerbcast("dashboard", *dashboard.flags, "--listen", "127.0.0.1:0").err


def test_listening_beyond_loopback_needs_a_password_or_a_proxy(tmp_path):
    done = kerbcast("dashboard", "--broker", "mqtt://127.0.0.1:1", "--listen", "0.0.0.0:0", "--data", tmp_path)
    assert done.code == 2 and "--page-password-file" in done.err


def test_prometheus_scrapes_it_and_raises_the_example_alerts(new_dashboard, tmp_path):
    if not (shutil.which("prometheus") and shutil.which("promtool")):
        pytest.skip("needs Prometheus")
    dashboard, port = new_dashboard(), reserved_port()
    dashboard.send_status()
    dashboard.send_status("gone", [], online=False, ok=False)
    dashboard.send(series.feed(series.machine(), [*series.live(40), *((at, 0) for at, _ in series.live(50)[40:])]))
    metrics = dashboard.until("/metrics", 'detector_fault{box="b1",station="S1",variable="flow"} 1.0')
    subprocess.run(["promtool", "check", "metrics"], input=metrics, text=True, check=True)
    subprocess.run(["promtool", "check", "rules", ALERTS], check=True)
    job = {"job_name": "kerbcast", "static_configs": [{"targets": [f"127.0.0.1:{dashboard.port}"]}]}
    settings = {"global": {"scrape_interval": "1s", "evaluation_interval": "1s"}, "rule_files": [str(ALERTS)]}
    (tmp_path / "prometheus.yml").write_text(json.dumps(settings | {"scrape_configs": [job]}))
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb", f"--web.listen-address=127.0.0.1:{port}"]

    def alerts():
        time.sleep(0.2)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with suppress(OSError), direct.open(f"http://127.0.0.1:{port}/api/v1/alerts") as response:
            return {alert["labels"]["alertname"] for alert in json.load(response)["data"]["alerts"]}

    with subprocess.Popen(["prometheus", *flags], cwd=tmp_path, stderr=subprocess.DEVNULL) as prometheus:
        try:
            wait_for(
                lambda: alerts() == {"KerbcastBoxOffline", "KerbcastDetectorFault", "KerbcastForecastStale"}, alerts
            )
        finally:
            prometheus.kill()


@pytest.mark.parametrize("seed", range(5))
def test_the_order_of_messages_across_topics_changes_nothing(tmp_path, seed):
    readings = series.live(40)
    messages = series.feed(series.machine(), [*readings[:10], *((at, 0) for at, _ in series.live(90)[30:])])
    by_topic = {kind: series.of_kind(messages[1:], kind) for kind in ("forecast", "day", "detector")}
    kinds, seen = [message["kind"] for message in messages[1:]], []
    random.Random(seed).shuffle(kinds)
    for name, arriving in (("plain", messages), ("mixed", [messages[0], *(by_topic[kind].pop(0) for kind in kinds)])):
        board, topics = Board(Archive(tmp_path / name)), Topics()
        for message in arriving:
            topic = topics.output(SeriesId("S1", "flow"), message["kind"])
            board.take(read_message(topic, json.dumps(message).encode(), topics), 0.0)
        (only,) = board.series.values()
        seen.append((only.missed, only.seq, only.detector, only.forecast, forecasts_of(board.archive.db, only.number)))
    assert seen[0] == seen[1] and seen[0][:3] == (0, len(messages), "zeros")


def test_it_says_when_the_broker_has_withheld_retained_statuses(new_dashboard):
    dashboard = new_dashboard()
    dashboard.send_status("new", uptime_s=0)
    assert not json.loads(dashboard.until("/api/fleet", '"new"'))["caveats"]
    dashboard.send_status("old", uptime_s=86_400)
    dashboard.until("/api/traffic", "gave the dashboard no retained messages")
