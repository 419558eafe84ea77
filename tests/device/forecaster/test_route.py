"""A route's gathering, trips, sign and queues, on a synthetic corridor."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kerbcast import BundleError, ReadingError
from kerbcast.bundle import load_bundle, read_bundle, version_of
from kerbcast.clock import DAY_S, HOUR_S, format_time, parse_time
from kerbcast.forecaster.diagnosis import diagnose
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.route.report import Report, report_of
from kerbcast.route.sign import lawful_trip_s
from kerbcast.route.trips import trips_of
from tests.support import route, series
from tests.support.route import NAMES, SECTION_KM, hear
from tests.support.series import CUT, STEP

RUSH = 34  # intervals after the cut, at 08:30 on a Monday
FREE = dict.fromkeys(NAMES, 100.0)


def machine(**options):
    return series.machine(route.bundle(**options))


def plain_sum(speeds):
    return sum(SECTION_KM * HOUR_S / speed for speed in speeds.values())


def without(rounds, *names):
    return [(time, {name: speed for name, speed in speeds.items() if name not in names}) for time, speeds in rounds]


def test_a_route_publishes_its_sum_with_trips_a_sign_and_queues():
    subject, rounds = machine(), route.live(96)
    messages = [message for time, speeds in rounds for message in hear(subject, [(time, speeds)])]
    assert [each["observed"] for each in messages] == pytest.approx([plain_sum(each) for _, each in rounds], abs=0.06)
    for message in messages:
        series.schema("forecast").validate(message)
        assert message.keys() <= series.schema("forecast").schema["properties"].keys()
        assert [trip["leaving_in_s"] for trip in message["trips"]] == [0, 900, 1800, 3600]
        assert all(0 < trip["lower"] <= trip["value"] <= trip["upper"] for trip in message["trips"])
        assert (message["quality"], message["estimated"], message["unit"]) == ("ok", [], "s")
    next_is_overdue = format_time(rounds[4][0] + 2 * STEP + 180)
    assert messages[4]["sign"] == {"minutes": 6, "text": "6 MIN", "valid_until": next_is_overdue}
    assert messages[4]["observed"] < 310  # so it is the speed limit that makes it 6
    (queue,), slow = messages[RUSH]["queues"], [speed for speed in rounds[RUSH][1].values() if speed < 70]
    assert (queue["from_km"], queue["to_km"]) == (9 - SECTION_KM * len(slow), 9) and messages[4]["queues"] == []
    assert queue["speed"] == round(len(slow) / sum(1 / speed for speed in slow))
    assert messages[RUSH - 5]["trips"][2]["value"] > 1.3 * messages[RUSH - 5]["observed"]  # it sees the rush coming


def test_a_trip_is_read_off_at_its_own_middle():
    rows = [[600 + horizon_s / 5, 500, 2000] for horizon_s in (300, 1800, 5400)]  # it gains a second in five
    now, _, later, _ = trips_of(300, (300, 1800, 5400), 600, rows)
    assert now.value == pytest.approx((600 + 150 / 5) / (1 - 1 / 10), abs=2)
    assert later.value == pytest.approx((600 + 1950 / 5) / (1 - 1 / 10), abs=5)


@pytest.mark.parametrize(("first", "has_queue"), [(4, False), (RUSH - 5, True)])
def test_the_stations_forecasts_say_where_a_queue_will_be_if_the_route_expects_one(first, has_queue):
    subject, rounds = machine(), route.live(first + 1)
    hear(subject, rounds[:-1])
    for name, speed in rounds[-1][1].items():
        subject.hear(Report(name, rounds[-1][0], STEP, speed, ahead=15 if name == "A3" else speed))
    ahead = subject.messages()[0]["queues_ahead"]
    assert any(queue["from_km"] <= 3 and queue["to_km"] >= 4.5 for queue in ahead) == has_queue


def test_a_station_s_unit_is_converted_and_another_interval_is_refused():
    subject = machine()
    assert hear(subject, [(CUT, dict.fromkeys(NAMES, 50.0))], unit="mph")[0]["observed"] == pytest.approx(
        402.6, abs=0.1
    )
    with pytest.raises(ReadingError, match="A1 speed has 5m intervals"):
        subject.hear(Report("A1", CUT + STEP, 300, 80))


@pytest.mark.parametrize("how", ["no value", "no message", "stuck"])
def test_a_missing_or_faulty_station_is_estimated_from_its_neighbours_and_named(how):
    subject, rounds, messages = machine(), route.live(96), []
    for time, speeds in rounds:
        if how != "no message":
            subject.hear(Report("A4", time, STEP, 104.0 if how == "stuck" else None, is_sound=False))
        messages += hear(subject, without([(time, speeds)], "A4"))
    errors = [
        abs(each["observed"] / plain_sum(speeds) - 1) for each, (_, speeds) in zip(messages, rounds, strict=False)
    ]
    assert len(messages) >= 95 and np.mean(errors) < 0.02 and max(errors) < 0.2
    assert all((each["estimated"], each["quality"]) == (["A4"], "ok") and each["sign"] for each in messages)
    assert any("no forecast has come from A4" in each for each in diagnose(subject)) == (how == "no message")


def test_a_doubted_standstill_counts_if_its_neighbour_is_slow_too():
    def observed(neighbour_kmh):
        subject = machine()
        subject.hear(Report("A3", CUT, STEP, 5.0, is_sound=False))
        return hear(subject, without([(CUT, FREE | {"A4": neighbour_kmh})], "A3"))[0]

    assert observed(30.0)["observed"] > 1080 > 400 > observed(100.0)["observed"]
    assert observed(30.0)["estimated"] == ["A3"]


@pytest.mark.parametrize(("dead", "has_value"), [(NAMES[:3], True), (NAMES[1:], False), (NAMES, False)])
def test_with_too_much_unknown_it_is_degraded_and_the_sign_is_blank(dead, has_value):
    subject = machine()
    hear(subject, route.live(4))
    (message,) = hear(subject, [(CUT + 4 * STEP, FREE | dict.fromkeys(dead))])
    assert (message["quality"], message["sign"], message["estimated"]) == ("degraded", None, dead)
    assert (message["observed"] is not None) == has_value and message["warning"]["known"] is False and message["trips"]


def test_live_an_interval_waits_for_its_grace_and_a_late_report_corrects_it():
    subject, twin, rounds = machine(), machine(), route.live(4, CUT + RUSH * STEP)
    hear(twin, rounds, received=1.0)
    assert hear(subject, without(rounds, "A5", "A6"), received=1.0) == []
    subject.end_grace(rounds[1][0])
    assert [each["estimated"] for each in series.of_kind(subject.messages(), "forecast")] == [["A5", "A6"]] * 2
    caught_up = hear(subject, without(rounds, *NAMES[:4]), received=2.0)
    assert [each["origin"] for each in caught_up] == [format_time(time) for time, _ in rounds[2:]]
    assert series.logged(subject) == series.logged(twin) and series.banked(subject) == series.banked(twin)


@settings(max_examples=25)
@given(st.randoms(use_true_random=False))
def test_any_order_of_stations_with_repeats_restarts_and_swaps_gives_the_same_log(dice):
    """Each station's own reports keep their order, as they do on a broker."""
    subject, rounds, origins = machine(), route.live(10, CUT + 30 * STEP), []
    waiting, sent = {name: [Report(name, t, STEP, row[name], received=1.0) for t, row in rounds] for name in NAMES}, []
    while waiting:
        sent.append(waiting[name := dice.choice(sorted(waiting))].pop(0))
        waiting = {name: reports for name, reports in waiting.items() if reports}
        repeats = [each for each in sent if each.station == name][-3:] if dice.random() < 0.2 else []
        for report in (sent[-1], *repeats):
            subject.hear(report)
        if dice.random() < 0.05 and subject.corridor.open_times:
            subject.end_grace(subject.corridor.open_times[0])
        origins += [each["origin"] for each in series.of_kind(subject.messages(), "forecast")]
        if dice.random() < 0.04:
            successor = machine(until=dice.choice([CUT, CUT + STEP]))
            series.hand_over(subject, successor)
            subject = successor
    subject.settle()
    hear(subject, route.live(1, rounds[-1][0] + STEP), received=1.0)
    logged = series.logged(subject)
    assert [logged.get(time) for time, _ in rounds] == pytest.approx([plain_sum(row) for _, row in rounds], abs=0.06)
    assert origins == sorted(set(origins))


def test_a_new_bundle_with_other_stations_keeps_what_was_gathered():
    subject, successor = machine(), machine(sections=route.SECTIONS[1:])
    hear(subject, without(route.live(1), "A6"), received=1.0)
    successor.take_over(subject)
    (message,) = hear(successor, without(route.live(1), *NAMES[:5]), received=1.0)
    assert message["observed"] == pytest.approx(plain_sum(without(route.live(1), "A1")[0][1]), abs=0.06)


@pytest.mark.parametrize("shift_s", [HOUR_S, 365 * DAY_S, -HOUR_S])
def test_one_station_s_wrong_clock_does_not_move_the_route(shift_s):
    subject, messages = machine(), []
    hear(subject, route.live(8))
    for time, speeds in route.live(8, CUT + 8 * STEP):
        subject.hear(Report("A2", time + shift_s, STEP, 99.0))
        messages += hear(subject, without([(time, speeds)], "A2"))
    origins = [parse_time(each["origin"]) for each in messages]
    assert len(origins) >= 7 and origins == [CUT + (8 + i) * STEP for i in range(len(origins))]
    assert all(each["quality"] == "ok" for each in messages)


def live_with(subject, rounds, early, stamp_shift_s=0, arrives_early_s=0):
    """The route's forecasts as a box makes them, when one station's reports come first. Each grace period ends."""
    messages = []
    for time, speeds in rounds:
        received = time + STEP + 5.0
        subject.hear(Report(early, time + stamp_shift_s, STEP, speeds[early], received=received - arrives_early_s))
        for awaited in subject.corridor.awaited_times():
            subject.end_grace(awaited)
        messages += series.of_kind(subject.messages(), "forecast")
        messages += hear(subject, without([(time, speeds)], early), received)
        for awaited in subject.corridor.awaited_times():
            subject.end_grace(awaited)
        messages += series.of_kind(subject.messages(), "forecast")
    return messages


def test_a_station_that_is_three_minutes_early_hurries_nobody():
    subject, rounds = machine(), route.live(12)
    assert live_with(subject, rounds, "A2", arrives_early_s=180) == hear(machine(), rounds) and not diagnose(subject)


def test_a_station_that_is_an_hour_ahead_is_named_and_its_old_speeds_are_not_shown_as_new():
    subject, rounds = machine(), [(CUT + i * STEP, FREE | {"A2": 20.0 if i < 8 else 100.0}) for i in range(16)]
    hear(subject, rounds[:4], received=CUT + 4.0 * STEP)
    messages = live_with(subject, rounds[4:], "A2", stamp_shift_s=HOUR_S)
    assert [parse_time(each["origin"]) for each in messages] == [time for time, _ in rounds[4:]]
    assert all(each["estimated"] == ["A2"] and each["sign"] for each in messages)
    assert [problem.split(",")[0] for problem in diagnose(subject)] == [
        "the stamps of A2 are ahead of the other stations'"
    ]


@pytest.mark.parametrize("received", [None, 1.0])
def test_on_a_route_of_three_one_stamp_from_tomorrow_moves_nothing(received):
    subject, rounds = machine(sections=route.SECTIONS[:3]), without(route.live(8), *NAMES[3:])
    messages = hear(subject, rounds[:4], received)
    subject.hear(Report("A2", rounds[4][0] + DAY_S, STEP, 99.0, received=received))
    subject.end_grace(rounds[4][0] + DAY_S)
    messages += series.of_kind(subject.messages(), "forecast") + hear(subject, rounds[4:], received)
    assert messages == hear(machine(sections=route.SECTIONS[:3]), rounds)


def test_a_station_s_backlog_corrects_the_route():
    subject, twin, rounds = machine(), machine(), route.live(8, CUT + 30 * STEP)
    hear(twin, rounds)
    hear(subject, without(rounds[:7], "A6"))
    assert series.logged(subject)[rounds[5][0]] != series.logged(twin)[rounds[5][0]]
    message = series.feed(series.machine(route.station_bundle("A6")), [(rounds[7][0], rounds[7][1]["A6"])])[0]
    backlog = [{"start": format_time(rounds[0][0]), "values": [speeds["A6"] for _, speeds in rounds[:7]]}]
    subject.hear(report_of(message | {"earlier": backlog}))
    hear(subject, without(rounds[7:], "A6"))
    subject.settle()
    assert series.logged(subject) == series.logged(twin) and series.banked(subject) == series.banked(twin)


def test_the_old_road_s_times_are_not_learned_as_the_new_one_s_but_come_back_with_it():
    subject, shorter, rounds = machine(), machine(sections=route.SECTIONS[2:]), route.live(12)
    hear(subject, rounds[:6])
    of_the_old_road = series.banked(subject)
    series.hand_over(subject, shorter)
    hear(shorter, without(rounds[6:], "A1", "A2"))
    assert list(series.banked(shorter)) == [time for time, _ in rounds[6:]]
    series.hand_over(shorter, restored := machine())
    assert series.banked(restored) == of_the_old_road != {}


def test_the_speed_limit_holds_in_each_section():
    """Nine sections of 1.5 km at the limit of 80 km/h take 10.1 minutes, and one at 20 km/h takes 4.5."""
    road = machine().task.route
    sections = tuple(road.sections[0]._replace(station=f"S{i}", limit_kmh=80.0) for i in range(10))
    road, speeds = replace(road, sections=sections, free_kmh=[105.0] * 10), [105.0] * 9 + [20.0]
    assert lawful_trip_s(road, road.seconds_at(speeds), speeds) == pytest.approx(607.5 + 270)


@pytest.mark.parametrize(("start", "speed_kmh"), [(11, 8), (13, 20), (6, 12)])
def test_in_a_major_incident_the_trips_are_as_good_as_the_plain_sum(start, speed_kmh):
    dice, first = np.random.default_rng(start), 4 * start
    rounds = route.live(first + 20)
    for _, speeds in rounds[first:]:
        speeds.update({name: speed_kmh * dice.lognormal(0, 0.1) for name in NAMES[:5]})
    messages = hear(machine(), rounds)[first + 2 :]
    for message in messages:
        assert all(trip["value"] >= 0.97 * message["observed"] for trip in message["trips"])
        assert message["sign"]["minutes"] <= message["trips"][0]["value"] / 60 + 3
    assert messages[-1]["sign"]["text"].startswith("OVER ") == (messages[-1]["observed"] > 3000)


@pytest.mark.parametrize(
    "message", [[], {}, {"observed": "fast"}, {"observed": -1}, {"forecasts": 3}, {"origin": 1e99}]
)
def test_what_is_no_forecast_message_is_refused(message):
    sound = series.feed(series.machine(series.bundle("speed")), series.live(1, "speed"))[0]
    with pytest.raises(ReadingError):
        report_of(sound | message if message else message)


@pytest.mark.parametrize(
    "change",
    [{"settings": {"stations": ["A1"] * 6}}, {"settings": {"units": ["knots"] * 6}}, {"free_kmh": np.zeros(6)}],
)
def test_a_bundle_with_an_unsound_route_is_refused(change):
    with pytest.raises(BundleError, match=r"route\."):
        read_bundle(series.edited(route.bundle(), "route", **change), "test")


@pytest.mark.parametrize(
    "sample", sorted(Path(__file__).parents[2].glob("released/route-*")), ids=lambda path: path.name
)
def test_a_released_route_opens_whole(sample):
    bundle, expected = load_bundle(sample / "R.travel_time.kcb"), json.loads((sample / "next.json").read_text())
    (found,) = hear(SeriesForecaster(bundle), [(parse_time(expected["time"]), expected["speeds"])])
    assert version_of(bundle.parts) == 4 and found["sign"].items() >= expected["sign"].items()
    assert [trip["value"] for trip in found["trips"]] == pytest.approx(
        [trip["value"] for trip in expected["trips"]], rel=0.01
    )
