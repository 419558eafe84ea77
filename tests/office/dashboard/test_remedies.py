"""Each kind of problem is raised on a real box. The remedy that the page gives is applied, and the problem goes."""

import json
import shlex
import sqlite3
import time
from contextlib import closing

import numpy as np

from kerbcast.bundle import read_bundle
from kerbcast.clock import DAY_S, LAST_TIME, format_time
from kerbcast.mqtt.topics import Topics
from tests.support import series
from tests.support.box import wait_for
from tests.support.command import kerbcast
from tests.support.series import CUT, STEP


def problems(dashboard, kind):
    view = json.loads(dashboard.text("/api/fleet"))
    rows = [*view["boxes"]["rows"], *view["series"]["rows"]]
    return [text for row in rows for found, text in row["problems"] if found == kind]


def raised(dashboard, kind, remedy):
    """The problem's text, once the page gives this remedy for it."""
    return wait_for(
        lambda: [text for text in problems(dashboard, kind) if remedy in text], lambda: dashboard.text("/api/fleet")
    )[0]


def gone(dashboard, kind):
    wait_for(lambda: not problems(dashboard, kind), lambda: problems(dashboard, kind))


def play(dashboard, readings, variable="flow"):
    dashboard.client.publish(Topics().reading("S1"), *(series.payload(*each, variable) for each in readings))
    dashboard.until("/readings.csv", format_time(readings[-1][0]))


def run_remedy(text):
    return kerbcast(*shlex.split(text.partition("run: kerbcast ")[2]))


def test_offline_goes_with_a_restart_and_keeps_its_age_through_the_dashboard_s(dashboard, real_broker, new_box):
    box = new_box(real_broker.url).start()
    dashboard.until("/api/fleet", '"box":"box"')
    box.kill()
    raised(dashboard, "offline", "check its power, its uplink and its service")

    def age_s():
        return float(raised(dashboard, "offline", "at least").split()[4])

    before = wait_for(lambda: age_s() >= 8 and age_s())
    dashboard.stop()
    dashboard.start().until("/metrics", 'outcome="kept"} 1.0')
    assert age_s() >= before
    box.start()
    gone(dashboard, "offline")


def test_a_box_is_retired_by_one_command_while_the_dashboard_is_down_and_can_come_back(dashboard, real_broker, new_box):
    box, readings = new_box(real_broker.url).start(), series.live(6)
    play(dashboard, readings[:5])
    assert "is online" in kerbcast("retire", "box", "--broker", real_broker.url).err
    assert "no status of a box 'bx'" in kerbcast("retire", "bx", "--broker", real_broker.url).err
    box.kill()
    text = raised(dashboard, "offline", "kerbcast retire box")
    dashboard.stop()
    with closing(sqlite3.connect(dashboard.folder / "data" / "history.sqlite")) as db, db:
        db.execute("DELETE FROM latest WHERE kind = 'session'")  # as if its session at the broker had expired
    assert run_remedy(text).err == "retired the box box, S1 flow\n"
    for _ in range(2):
        assert '"total":0' in dashboard.start().until("/api/fleet", '"series":{"total":0')
        assert "kerbcast_series_stale{" not in dashboard.text("/metrics")
        assert len(dashboard.text("/readings.csv").splitlines()) == 6
        dashboard.stop()
    box.start()
    assert '"box":"box"' in dashboard.start().until("/api/fleet", '"series":{"total":1')


def test_a_series_that_no_box_serves_is_retired_by_the_command_that_the_page_gives(dashboard, real_broker, new_box):
    box = new_box(real_broker.url)
    box.install(series.renamed(series.bundle(), "it's gone"))
    box.start()
    dashboard.until("/api/fleet", "it's gone")
    dashboard.client.publish(Topics().reading("it's gone"), series.payload(*series.live(1)[0]))
    dashboard.until("/readings.csv", "it's gone")
    next(box.bundles.glob("it*")).unlink()
    box.reload()
    assert run_remedy(raised(dashboard, "stale", "kerbcast retire --station")).code == 0
    dashboard.until("/api/fleet", '"series":{"total":1')


def test_a_box_s_own_broker_is_named_and_the_fault_goes_when_it_is_started(
    dashboard, real_broker, new_mosquitto, new_box
):
    own = new_mosquitto("own")
    new_box(own.url, f'[uplink]\nurl = "{real_broker.url}"').spawn()
    raised(dashboard, "fault", "start that broker on the box")
    assert len(problems(dashboard, "fault")) == 1 and "own broker is down" in problems(dashboard, "offline")[0]
    own.start()
    gone(dashboard, "fault")
    gone(dashboard, "offline")


def test_a_full_outbox_is_a_problem_until_it_drains(dashboard, real_broker, new_mosquitto, new_box, new_client):
    (own := new_mosquitto("own")).start()
    uplink = f'[uplink]\nurl = "{real_broker.url}"\n[outbox]\nmax_messages = 60\nmessages_per_s = 1'
    box = new_box(own.url, uplink).start()
    dashboard.until("/api/fleet", '"box":"box"')
    new_client(own, ()).feed(series.live(200))
    raised(dashboard, "outbox", "raise max_messages or messages_per_s")
    box.config.write_text(box.config.read_text().replace("messages_per_s = 1", "messages_per_s = 500"))
    box.reload()
    gone(dashboard, "outbox")
    assert box.status()["outbox"]["dropped"] and raised(dashboard, "note", "dropped")


def test_a_wrong_clock_is_stale_until_it_is_set(dashboard, real_broker, new_box):
    box, now = new_box(real_broker.url), int(time.time()) // STEP * STEP
    box.install(series.train(series.history().between(LAST_TIME, LAST_TIME)))
    box.start()
    play(dashboard, [(now - 3 * DAY_S, 40)])
    raised(dashboard, "stale", "check the detector's clock")
    play(dashboard, [(now - STEP, 41)])
    gone(dashboard, "stale")


def test_a_detector_s_fault_and_an_incident_go_when_the_readings_are_sound(dashboard, real_broker, new_box):
    new_box(real_broker.url).start()
    readings = series.live(96 + 60)
    play(dashboard, [*readings[:40], *((at, 0) for at, _ in readings[40:50])])
    raised(dashboard, "fault", "check its loop or sensor")
    play(dashboard, readings[50:136])
    gone(dashboard, "fault")
    play(dashboard, [(at, value // 4) for at, value in readings[136:140]])
    raised(dashboard, "incident", "look for a crash")
    play(dashboard, readings[140:])
    gone(dashboard, "incident")


def test_a_changed_road_is_a_problem_until_it_has_a_new_bundle(dashboard, real_broker, new_box):
    box, whole = new_box(real_broker.url).start(), series.history().between(0, CUT + 9 * DAY_S)
    changed = series.with_values(whole, np.round(whole.values * np.where(whole.times < CUT, 1, 0.7)))
    play(dashboard, changed.between(CUT, LAST_TIME).readings())
    raised(dashboard, "regime", "build it a new bundle")
    box.install(series.train(changed))
    box.reload()
    gone(dashboard, "regime")


def test_poor_accuracy_is_a_problem_until_it_has_a_new_bundle(dashboard, real_broker, new_box):
    """The road has been widened, and no longer jams as its bundle expects."""
    box, free = new_box(real_broker.url), series.history("speed", load=0.1)
    noise = np.random.default_rng(0).normal(0, 1, len(free.times))
    free = series.with_values(free, (100 + 6 * np.sin(free.times / 9000) + noise).round(1))
    box.install(series.bundle("speed"))
    box.start()
    play(dashboard, free.between(CUT, CUT + DAY_S).readings(), "speed")
    raised(dashboard, "accuracy", "build it a new bundle")
    box.install(series.train(free.between(0, CUT + DAY_S)))
    box.reload()
    box.until(lambda status: status["series"][1]["bundle"] != read_bundle(series.bundle("speed"), "").id)
    play(dashboard, free.between(CUT + DAY_S, CUT + 2 * DAY_S).readings(), "speed")
    gone(dashboard, "accuracy")


def test_a_series_that_a_reload_added_is_retired_with_its_box(dashboard, real_broker, new_box):
    box = new_box(real_broker.url).start()
    box.install(series.renamed(series.bundle(), "S2"))
    box.reload()
    wait_for(lambda: box.log.count("connected to") == 2)
    box.kill()
    assert (
        run_remedy(raised(dashboard, "offline", "kerbcast retire box")).err == "retired the box box, S1 flow, S2 flow\n"
    )


def test_a_damaged_bundle_is_mended_from_the_office(dashboard, real_broker, new_box, office):
    box = new_box(real_broker.url, office.trust)
    (box.bundles / "S1.flow.kcb").write_bytes(series.bundle()[:-100])
    box.start()
    raised(dashboard, "fault", "with --add and --box")
    assert office.deploy(series.bundle(), "--add", "--box", "box").code == 0
    gone(dashboard, "fault")


def test_the_page_quotes_the_refusal_that_a_fault_points_to(dashboard, real_broker, new_box):
    new_box(real_broker.url).start()
    dashboard.client.publish(Topics().reading("S1"), *['{"time": "noon", "flow": 1}'] * 4)
    assert "'noon'" in raised(dashboard, "fault", "the last was")


def test_a_camera_with_no_speed_zone_is_shown_by_its_counts(dashboard, real_broker, new_box):
    box = new_box(real_broker.url)
    kerbcast("new", "S1", "-o", box.bundles, "--variable", "speed", "--interval", "15m", "--timezone", "UTC")
    box.start()
    now = int(time.time())
    dashboard.client.publish(Topics().vehicle("S1"), *(json.dumps({"time": at}) for at in range(now - 3600, now, 20)))
    raised(dashboard, "fault", "speed zone")
    assert "ACL" not in json.dumps(box.status()["faults"]) + dashboard.text("/api/fleet")
    (row,) = wait_for(lambda: [each for each in dashboard.json("/api/traffic")["rows"] if each["forecast"]])
    assert row["variable"] == "flow" and row["label"] != "No current forecast"
