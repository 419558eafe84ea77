"""A whole synthetic day, with failing detectors and a box that dies. At every interval the page must agree with the
messages, as they are read here from scratch."""

import json
from collections import Counter

import pytest

from kerbcast.clock import HOUR_S, parse_time
from kerbcast.mqtt.topics import Topics
from kerbcast.series import SeriesId
from kerbcast_tools.dashboard.archive import Archive
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.conditions import find_present
from kerbcast_tools.dashboard.fleet import Search
from kerbcast_tools.dashboard.history import describe_history
from kerbcast_tools.dashboard.incoming import read_message
from kerbcast_tools.dashboard.series import NO_JAM
from kerbcast_tools.dashboard.traffic import describe_traffic
from kerbcast_tools.demo import synthetic
from kerbcast_tools.places import Network, Place, Position
from tests.support import series
from tests.support.series import CUT, STEP

LOADS = {"plain": 1.1, "heavy": 1.3, "light": 0.6, "mute": 1.3, "zero": 1.3, "stuck": 0.6, "dies": 1.2, "late": 1.2}
COUNTED = ("plain", "mute", "zero")
BREAKS, MENDED, LATE_BY = 8.25, 12.0, 2
NETWORK = Network({name: Place(name, Position(i / 100, 0)) for i, name in enumerate(LOADS)})
RANKS = {"now": 0, "expected": 1, "easing": 2, "unusual": 3}
LOST_IN_A_JAM = 0.5


def reading(station, variable, time, seed):
    """What the station's detector sends."""
    true = synthetic.station("S1", variable, series.DAYS + 1, seed=seed + len(station), load=LOADS[station])
    value, hour = dict(true.readings())[time], (time - CUT) / HOUR_S
    if variable == "speed" and BREAKS <= hour < MENDED:
        return {"mute": None, "zero": 0, "stuck": 101}.get(station, value)
    return value


def expected_condition(speed, flow):
    """From a station's newest forecasts."""
    observed, warning = speed["observed"], speed["warning"]
    is_slow = observed is not None and observed < warning["below"]
    is_untimed = observed == 0 and flow["observed"] * 4 > 1200
    is_trusted = speed.get("reason") in (None, "gap")
    if observed is None or warning.get("known") is False or is_untimed or not (is_trusted or is_slow):
        return "faulty"
    return "now" if is_slow else {"now": "easing"}.get(warning["state"], warning["state"])


def check_row(row, speed, flow, age_s):
    condition, label = row["condition"].replace("unusual", "clear"), row["label"]
    assert row["variable"] == "speed" and condition == expected_condition(speed, flow)
    if condition == "faulty":
        assert "not known" in row["sentence"] and row["departure"] is None and not row["is_unusual"]
        return
    word = {"now": "Slow ", "easing": "Easing", "expected": "Slow soon", "clear": "Clear"}[condition]
    assert label.startswith("Slower than usual" if row["condition"] == "unusual" else word)
    assert f"{speed['observed']:.0f} km/h against a usual {speed['usual']:.0f}" in row["sentence"]
    assert not row["is_unusual"] or speed["observed"] <= 0.75 * speed["usual"]
    is_old = age_s > 2 * STEP
    assert ("30 min ago" in row["sentence"]) == is_old and label.endswith(" now") == (condition == "now" and not is_old)


@pytest.mark.parametrize("seed", [0, 10])
def test_the_order_the_counts_and_the_words_agree_with_the_messages(seed, tmp_path):
    board, newest, met = Board(Archive(tmp_path / "h")), {}, Counter()
    names = [*(SeriesId(station, "speed") for station in LOADS), *(SeriesId(station, "flow") for station in COUNTED)]
    boxes = {name: series.machine(series.renamed(series.bundle(name.variable), name.station)) for name in names}

    def publish(topic, message, now):
        board.take(read_message(topic, json.dumps(message).encode(), Topics()), now)

    status = {"kind": "status", "schema": 1, "box": "b", "boot_id": "1", "online": True, "ok": True}
    status["series"] = [{"station": "dies", "variable": "speed", "seq": 0, "detector": "ok"}]
    publish(Topics().status("b"), status, CUT)
    for time in range(CUT + LATE_BY * STEP, CUT + 22 * HOUR_S, STEP):
        now, is_dead = time + STEP + 5, time >= CUT + 17.5 * HOUR_S
        publish(Topics().status("b"), status | {"online": not is_dead}, now)
        for name, box in boxes.items():
            at = time - LATE_BY * STEP * (name.station == "late")
            for message in series.feed(box, [(at, reading(*name, at, seed))] * (name.station != "dies" or not is_dead)):
                publish(Topics().output(name, message["kind"]), message, now)
                newest |= {name: message} if message["kind"] == "forecast" else {}
        view = describe_traffic(board, now, find_present(board, now), NETWORK, Search(""), 50, {})
        rows, conditions = view["rows"], [row["condition"] for row in view["rows"]]
        for row in rows:
            speed, flow = (newest.get(SeriesId(row["station"], variable)) for variable in ("speed", "flow"))
            if row["station"] == "dies" and is_dead:
                assert (row["condition"], row["label"]) == ("stale", "No current forecast")
            else:
                check_row(row, speed, flow, now - STEP - parse_time(speed["origin"]))
        in_a_jam = {name.station for name, each in board.series.items() if each.jam != NO_JAM}
        lost = {row["station"] for row in rows if row["condition"] in ("faulty", "stale")} & in_a_jam
        ranks = [LOST_IN_A_JAM if row["station"] in lost else RANKS.get(row["condition"], len(RANKS)) for row in rows]
        jammed = [row["forecast"]["observed"] for row in rows if row["condition"] == "now"]
        assert ranks == sorted(ranks) and jammed == sorted(jammed) and len(rows) == len(LOADS)
        assert [mark["condition"] for mark in view["marks"]] == conditions
        counts = Counter(conditions) | Counter(unusual=sum(row["is_unusual"] for row in rows))
        assert +Counter(view["counts"]) == +counts
        met.update((row["station"], row["condition"]) for row in rows)
    assert all(met[station, "faulty"] > 3 for station in ("mute", "zero", "stuck")) and met["dies", "stale"]
    assert {condition for _, condition in met} >= {"now", "expected", "easing", "clear"} and met["late", "now"]
    log = describe_history(board.archive.db, board.series[SeriesId("mute", "speed")], 0)["notices"]
    assert [each["since"] for each in log] == sorted((each["since"] for each in log), reverse=True)
    assert [each["event"] for each in log[::-1] if "event" in each][:3] == ["jam_began", "jam_unseen", "jam_ended"]


def test_a_jam_that_is_lighter_than_usual_is_no_alarm_and_a_lone_zero_is_unconfirmed(tmp_path):
    board, night = Board(Archive(tmp_path / "h")), series.live(3, "speed")
    jam = series.feed(series.machine(series.bundle("speed")), [*night[:2], (night[2][0], 25)])[-1]
    for station, observed, usual in (("lighter", 56, 34), ("deep", 20, 22), ("worse", 20, 90), ("zero", 0, 90)):
        message = jam | {"station": station, "observed": observed, "usual": usual}
        topic = Topics().output(SeriesId(station, "speed"), "forecast")
        board.take(read_message(topic, json.dumps(message).encode(), Topics()), 0)
    rows = describe_traffic(board, 0, find_present(board, 0), Network(), Search(""), 9, {})["rows"]
    assert [(row["station"], row["is_unusual"]) for row in rows] == [
        ("worse", True),
        ("deep", False),
        ("lighter", False),
        ("zero", False),
    ]
    assert rows[3]["departure"] is None and "a standstill, or a failed detector" in rows[3]["sentence"]
