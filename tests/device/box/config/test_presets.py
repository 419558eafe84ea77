"""Each feed's messages, from their JSON to what a forecast says was observed."""

import json
import random

import pytest

from kerbcast.box.config.settings import read_config
from kerbcast.clock import format_time, parse_time
from kerbcast.errors import ReadingError, UsageError
from tests.support import series
from tests.support.series import CUT, STEP

SUMMER = parse_time("2026-07-01T08:00:00Z")


@pytest.fixture
def mapped(tmp_path):
    def read(*lines):
        head = 'box = "b"\nbundles = "."\nstate = "."\n[broker]\nurl = "mqtt://127.0.0.1"\n[[input]]\n'
        (tmp_path / "box.toml").write_text(head + "\n".join(lines))
        return read_config(tmp_path / "box.toml", {}).inputs[0]

    return read


def samples(source, message, received=None, topic="t"):
    return {name.variable: each for name, each in source.parse(topic, json.dumps(message).encode(), received)}


def observed(source, messages, variable="flow", received=None, topic="t"):
    """By the interval's number. Every message must be accounted for, and a restart halfway must change nothing."""
    machine, found = series.machine(series.bundle(variable=variable)), []
    for number, message in enumerate(messages):
        if number == len(messages) // 2:
            before, machine = machine, series.machine(series.bundle(variable))
            series.resume(machine, before)
        found += machine.feed(samples(source, message, received, topic)[variable])
    account = machine.detector.account
    assert account.used + account.repeats + account.waiting + sum(account.dropped.values()) == len(messages)
    return {(parse_time(m["origin"]) - CUT) // STEP: m["observed"] for m in series.of_kind(found, "forecast")}


def test_frigate_s_speed_comes_later_than_the_count_and_is_in_km_h(mapped):
    def event(name, second, speed):
        after = {"id": name, "camera": "S1", "label": "car", "start_time": CUT + second, "false_positive": False}
        return {"after": after | {"position_changes": 1, "average_estimated_speed": speed}}

    source = mapped('topic = "t"\npreset = "frigate"')
    events = [event(f"a{i}", 60 * i, speed) for i in range(17) for speed in (0, 70, 60 + i % 2 * 15, 0)]
    assert observed(source, events) == {0: 15} and observed(source, events, "speed") == {0: 67}
    assert samples(source, events[1])["speed"].unit == "km/h"


def report(time, speed, unit="kmph"):
    return {"time": f"{time:.3f}", "unit": unit, "DetectedObjectVelocity": str(speed)}


def test_a_radar_s_backlog_keeps_its_own_times_and_each_vehicle_its_fastest_report(mapped):
    source = mapped('topic = "t"\npreset = "omnipresense"\nstation = "S1"')
    reports = [report(CUT + at + i / 4, speed) for at in range(0, 1000, 10) for i, speed in enumerate((40, 52, 31))]
    assert observed(source, reports, received=CUT + 1000) == {0: 90}
    assert observed(source, reports, "speed", received=CUT + 1000) == {0: 52}
    assert not source.needs_box_clock(json.dumps(reports[0]).encode())
    assert source.needs_box_clock(json.dumps(report(12.1, 40)).encode())


@pytest.mark.parametrize(("unit", "km_h"), [("mph", 160.9), ("fps", 109.7), ("cmps", 3.6), ("MPS", 360)])
def test_a_radar_s_units_are_converted(mapped, unit, km_h):
    speed = samples(mapped('topic = "t"\npreset = "omnipresense"\nstation = "S1"'), report(CUT, -100, unit))["speed"]
    assert speed.value * {"mph": 1.609344, "m/s": 3.6}[speed.unit] == pytest.approx(km_h, abs=0.05)


def test_a_speed_in_an_unknown_unit_is_refused_and_its_vehicle_still_counts(mapped):
    found = samples(mapped('topic = "t"\npreset = "omnipresense"\nstation = "S1"'), report(CUT, 30, "knots"))
    assert "'knots' is not one of" in str(found["speed"]) and found["flow"].measure == "vehicle"


def test_fiware_s_time_with_no_offset_is_utc(mapped):
    entity = {"id": "S1", "dateObserved": "2026-07-01T08:00:00/2026-07-01T08:15:00", "intensity": 9}
    flow = samples(mapped('topic = "t"\npreset = "fiware"'), entity)["flow"]
    assert (flow.time, flow.local, flow.span_s) == (SUMMER, False, 900)
    assert samples(mapped('topic = "t"\npreset = "fiware"\nutc = false'), entity)["flow"].local


def test_fields_are_added_up_and_scaled_and_a_sum_with_a_part_missing_is_missing(mapped):
    fields = 'flow_field = ["cars", "lorries"]\nspeed_field = "v"\nspeed_scale = 0.1\nmissing = [255]'
    source = mapped('topic = "t"\nstation = "S1"\nstart_field = "t"', fields)
    found = samples(source, {"t": CUT, "cars": "7", "lorries": 2, "v": 885})
    assert (found["flow"].value, found["speed"].value) == (9, 88.5)
    for lorries in (255, None):
        assert samples(source, {"t": CUT, "cars": 7, "lorries": lorries})["flow"].value is None
    for message, cause in (({}, "no field lorries"), ({"lorries": -1}, "list it in `missing`")):
        assert cause in str(samples(source, {"t": CUT, "cars": 7} | message)["flow"])


@pytest.mark.parametrize(
    "line", ["flow_field = []", 'flow_field = ["a", "a"]', "speed_scale = 2", "flow_scale = 0", "on_change = true"]
)
def test_a_wrong_sum_or_scale_is_refused_by_its_key(mapped, line):
    with pytest.raises(UsageError, match=line.partition(" ")[0]):
        mapped('topic = "t"\nstation = "S1"\nstart_field = "t"', line, 'flow_field = "n"' * ("flow_field" not in line))


def test_sensorthings_gives_a_result_over_its_phenomenon_time(mapped):
    observation = {"result": 31, "phenomenonTime": f"{format_time(CUT)}/{format_time(CUT + STEP - 1)}"}
    assert observed(mapped('topic = "t"\npreset = "sensorthings"\nstation = "S1"'), [observation]) == {0: 31}


def test_an_uplink_of_the_things_stack_without_the_count_is_no_count(mapped):
    def uplink(number, **inner):
        received_at = format_time(CUT + number * STEP + 2).replace("Z", ".123456789Z")
        return {"end_device_ids": {"device_id": "S1"}, "received_at": received_at, "uplink_message": inner}

    fields = 'flow_field = ["uplink_message.decoded_payload.left", "uplink_message.decoded_payload.right"]'
    source = mapped('topic = "t"\npreset = "things-stack"', fields)
    counts = [{"left": 4, "right": 3}, {"left": 0, "right": 0}]
    assert observed(source, [uplink(i, decoded_payload=each) for i, each in enumerate(counts, 1)]) == {0: 7, 1: 0}
    for inner in ({"frm_payload": "AAE="}, {"decoded_payload": {"battery": 90}}, {"decoded_payload": {"Left": 4}}):
        with pytest.raises(ReadingError, match="none of the fields"):
            samples(source, uplink(3, **inner))
    half = samples(source, uplink(3, decoded_payload={"right": 5}))
    assert "has no field uplink_message.decoded_payload.left" in str(half)


def crossing(time, cars, lorries=3):
    data = {"totalCar": str(cars), "totalTruck": str(lorries), "totalHuman": "77"}
    return {"timestamp": int(time * 1000), "message": {"data": data}}


AXIS = "axis/S1/event/ObjectAnalytics/Device1Scenario1"


@pytest.mark.parametrize("seed", range(4))
def test_axis_totals_that_come_with_each_vehicle_give_each_interval_s_count(mapped, seed):
    dice = random.Random(seed)
    times = sorted(dice.sample(range(CUT - STEP, CUT + 6 * STEP), 60 * 3**seed))
    found = observed(
        mapped(f'topic = "{AXIS}"\npreset = "axis"'), list(map(crossing, times, range(50, 9999))), topic=AXIS
    )
    assert [found[i] for i in range(5)] == [sum((time - CUT) // STEP == i for time in times) for i in range(5)]


def test_axis_totals_may_come_once_an_interval_and_a_long_gap_is_never_one_interval_s_count(mapped):
    source = mapped(f'topic = "{AXIS}"\npreset = "axis"')
    totals = [crossing(CUT + i * STEP + 1, 40 * i, i) for i in range(3)]
    after_a_gap = [crossing(CUT + 9 * STEP + 300 + 30 * i, 900 + i) for i in range(51)]
    found = observed(source, totals + after_a_gap, topic=AXIS)
    assert {number: count for number, count in found.items() if count is not None} == {0: 41, 1: 41, 10: 30}
