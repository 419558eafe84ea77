"""Crashes, closures and failed detectors on a synthetic motorway, through its stations' forecasters and its route's."""

import os
import random
from itertools import pairwise

import pytest

from kerbcast.clock import DAY_S, HOUR_S, format_time, parse_time
from kerbcast.forecaster.diagnosis import diagnose
from kerbcast_tools.demo.synthetic import Crash
from tests.support import motorway, series
from tests.support.motorway import (
    CUT,
    FREE_MINUTES,
    NAMES,
    NOON,
    SECTION_KM,
    STEP,
    VARIABLES,
    Rig,
    failing,
    ids_in,
    play,
    readings,
)

SEEDS = int(os.environ.get("KERBCAST_JAMS", 24))
SHUT, ONE_LANE = (Crash(NOON + 120, HOUR_S, 4, 0.0),), (Crash(NOON + 120, HOUR_S, 4, 0.2),)
SPEEDS, NO_OCCUPANCY = ("speed",), ("flow", "speed")
NOTHING = dict.fromkeys(VARIABLES)
HUNG, DEAD = {"flow": 0, "speed": None, "occupancy": 100}, {"flow": 0, "speed": None, "occupancy": 0}


def midday(crashes=(), variables=VARIABLES, hours=3):
    return readings(NOON - HOUR_S, NOON + hours * HOUR_S, crashes, variables)


def between(forecasts, first, stop):
    return [forecasts[time] for time in range(first, stop, STEP)]


def seconds_through(queues):
    """The time along the whole road, if it is free but for these queues."""
    queued_km = sum(each["to_km"] - each["from_km"] for each in queues)
    in_queues_s = sum(HOUR_S * (each["to_km"] - each["from_km"]) / each["speed"] for each in queues)
    return in_queues_s + HOUR_S * (len(NAMES) * SECTION_KM - queued_km) / 105


@pytest.mark.parametrize(("variables", "within_s"), [(VARIABLES, 600), (NO_OCCUPANCY, 600), (SPEEDS, 900)])
def test_a_crash_is_one_incident_with_a_place_a_tail_and_a_delay(variables, within_s):
    made = (rig := Rig(variables)).play(midday(ONE_LANE, variables))
    (began,), (ended,) = rig.events("incident_began"), rig.events("incident_ended")
    assert parse_time(began["origin"]) + STEP <= NOON + within_s and {began["id"], ended["id"]} == ids_in(made)
    assert began["id"] == f"R-20260126T{began['since'][11:13]}{began['since'][14:16]}Z"
    assert began["text"] == "an incident between M5 and M6"
    assert NOON + HOUR_S < parse_time(ended["origin"]) < NOON + 3 * HOUR_S and not made[max(made)]["incidents"]
    message = made[NOON + 2700]
    (incident,) = message["incidents"]
    assert (incident["at_km"], incident["between"], incident["blocked"]) == (4.0, ["M5", "M6"], False)
    assert incident["tail_km"] == message["queues"][0]["from_km"] < 2.5 and message["quality"] == "ok"
    assert incident["delay_s"] == pytest.approx(message["trips"][0]["value"] - message["usual"], abs=1)
    series.check_contract(rig.messages, every=1)


@pytest.mark.parametrize("variables", [VARIABLES, NO_OCCUPANCY, SPEEDS])
def test_a_shut_road_is_blocked_and_its_sign_blank_until_it_opens(variables):
    made = (rig := Rig(variables)).play(midday((Crash(NOON + 120, 2 * HOUR_S, 4, 0.0),), variables, hours=4))
    assert not any(each["sign"] for each in between(made, NOON + STEP, NOON + 2 * HOUR_S))
    for message in between(made, NOON + 3 * STEP, NOON + 2 * HOUR_S):
        assert all(queue["to_km"] <= 4 for queue in message["queues"])
        assert (message["quality"], message["reason"], message["sign"]) == ("degraded", "blocked", None)
        assert [(each["blocked"], each["between"]) for each in message["incidents"]] == [(True, ["M5", "M6"])]
        assert min(trip["value"] for trip in message["trips"]) > 900
    assert len(ids_in(made)) == 1 and all(made[time]["sign"] for time in made if time > NOON + 2 * HOUR_S + 900)
    assert not {each["state"] for each in series.of_kind(rig.messages, "detector")} - {"ok", "incident"}
    assert "silent" not in {each["state"] for each in series.of_kind(rig.of_stations, "detector")}


@pytest.mark.parametrize("variables", [VARIABLES, NO_OCCUPANCY, SPEEDS])
@pytest.mark.parametrize("after", [1, 5])
def test_a_closure_inside_the_everyday_queue_is_one_incident_at_its_own_place(variables, after):
    """Beyond it the queue runs dry, and with no occupancy that reads just as a standstill does."""
    start = CUT + 8 * HOUR_S + 1200
    made = play(readings(start - HOUR_S, start + HOUR_S, (Crash(start, 2400, after, 0.0),), variables), variables)
    for message in between(made, start + 3 * STEP, start + 2400):
        assert [(each["blocked"], each["between"][0]) for each in message["incidents"]] == [(True, NAMES[after])]
    assert len(ids_in(made)) == 1


def test_from_speeds_alone_the_sign_goes_blank_as_soon_as_the_road_runs_dry_beyond_a_new_queue():
    start = CUT + 4 * DAY_S + 6 * HOUR_S + 750
    made = play(readings(start - 750 - HOUR_S, start + 1050, (Crash(start, HOUR_S, 5, 0.0),), SPEEDS), SPEEDS)
    assert made[start + 150]["observed"] < 300 and not any(made[time]["sign"] for time in made if time > start)


def test_radars_that_time_nothing_in_a_standstill_still_give_an_incident_and_a_blank_sign():
    sent = midday((Crash(NOON + 120, HOUR_S, 6, 0.0),), SPEEDS, hours=1)
    made = play(
        failing(sent, NAMES, NOON, lambda each: {"speed": each["speed"] if each["speed"] > 5 else None}), SPEEDS
    )
    assert not any(each["sign"] for each in between(made, NOON + 2 * STEP, NOON + HOUR_S))
    assert all(each["incidents"] for each in between(made, NOON + 3 * STEP, NOON + HOUR_S)) and len(ids_in(made)) == 1


def test_at_night_a_shut_road_is_seen_before_its_queue_reaches_a_detector():
    start = CUT + 22 * HOUR_S
    made = play(readings(start - HOUR_S, start + HOUR_S, (Crash(start, 3000, 2, 0.0),)))
    assert not made[start + STEP]["queues"] and not any(
        each["sign"] for each in between(made, start + STEP, start + 3000)
    )
    assert made[start + 2700]["reason"] == "blocked"


@pytest.mark.parametrize("variables", [VARIABLES, SPEEDS])
def test_the_everyday_queue_is_no_incident(variables):
    made = play(readings(CUT + 5 * HOUR_S, CUT + 20 * HOUR_S, variables=variables), variables)
    assert max(each["observed"] for each in made.values()) > 400 and not ids_in(made)
    assert all(each["sign"] and not each["disagreeing"] for each in made.values())


def test_works_that_queue_every_day_stop_being_incidents():
    works = tuple(Crash(NOON + day * DAY_S, HOUR_S, 3, 0.25) for day in (0, 1, 2, 3, 4, 7))
    made = play(readings(CUT, CUT + 8 * DAY_S, works, SPEEDS), SPEEDS)
    first_monday, next_monday = made[NOON + 2700], made[NOON + 7 * DAY_S + 2700]
    assert first_monday["incidents"] and next_monday["queues"] and not next_monday["incidents"]


@pytest.mark.parametrize("station", ["M1", "M4", "M8"])
@pytest.mark.parametrize(
    "fault",
    [HUNG, DEAD, NOTHING, {"flow": 0}, {"speed": 0}, {"speed": 12}, lambda each: {"speed": 0.2 * each["speed"]}],
    ids=["hung", "dead", "nothing", "no count", "speed 0", "stuck slow", "reads slow"],
)
def test_a_failed_detector_is_no_incident_and_the_sign_stays_lit(fault, station):
    made = play(failing(midday(), [station], NOON, fault))
    assert not ids_in(made)
    assert all(each["sign"]["minutes"] == FREE_MINUTES for each in between(made, NOON + HOUR_S, NOON + 3 * HOUR_S))


def test_a_loop_that_hangs_is_named_in_the_route_s_problems():
    (rig := Rig()).play(failing(midday(hours=1), ["M4"], NOON, HUNG))
    assert diagnose(rig.route) == ["no vehicles are seen at M4, though traffic is passing; check its loop or sensor"]


def test_a_cabinet_that_sends_zeros_from_the_last_stations_is_no_incident():
    assert not ids_in(play(failing(midday(), NAMES[-3:], NOON, DEAD)))


@pytest.mark.parametrize("variables", [VARIABLES, SPEEDS])
@pytest.mark.parametrize("fault", [NOTHING, DEAD, HUNG], ids=["nothing", "dead", "hung"])
def test_a_detector_that_fails_at_the_head_of_a_queue_neither_clears_nor_shuts_it(variables, fault):
    sent = midday(ONE_LANE, variables)
    clean = play(sent, variables)
    made = play(failing(sent, ["M5"], NOON + 4 * STEP, {name: fault[name] for name in variables}), variables)
    for time in range(NOON + 4 * STEP, NOON + HOUR_S, STEP):
        assert made[time]["observed"] == pytest.approx(clean[time]["observed"], rel=0.1)
        assert made[time]["estimated"] == ["M5"] and not made[time]["incidents"][0]["blocked"]
    assert ids_in(made) == ids_in(clean) and made[max(made)]["sign"]["minutes"] == FREE_MINUTES


def test_a_radar_that_reads_a_free_speed_in_a_queue_is_overruled_by_its_occupancy():
    sent, dice = midday(ONE_LANE), random.Random(0)
    made, clean = play(failing(sent, ["M4"], NOON, lambda _: {"speed": dice.uniform(100, 108)})), play(sent)
    assert made[NOON + 2700]["observed"] == pytest.approx(clean[NOON + 2700]["observed"], rel=0.05)
    assert made[NOON + 2700]["estimated"] == ["M4"]


def test_from_speeds_alone_a_station_that_reads_0_is_not_free_road_until_it_is_plainly_dead():
    start = NOON - HOUR_S
    sent = readings(start - HOUR_S, start + 5 * HOUR_S, variables=SPEEDS)
    made = play(failing(sent, ["M4"], start, lambda each: {"speed": 9 * (each["time"] == start)}), SPEEDS)
    assert all(not each["sign"] and each["observed"] > 900 for each in between(made, start + STEP, start + 4 * HOUR_S))
    assert not ids_in(made) and made[max(made)]["sign"]["minutes"] == FREE_MINUTES


@pytest.mark.parametrize("variables", [VARIABLES, SPEEDS])
def test_the_queue_ahead_makes_the_trip_ahead(variables):
    made = play(midday((Crash(NOON, 2 * HOUR_S, 5, 0.3),), variables), variables)
    for message in between(made, NOON + 1800, NOON + 2 * HOUR_S):
        assert seconds_through(message["queues_ahead"]) == pytest.approx(message["trips"][2]["value"], rel=0.12)


@pytest.mark.parametrize("variables", [VARIABLES, SPEEDS])
def test_as_a_queue_builds_the_trip_is_no_less_than_the_plain_sum(variables):
    made = between(play(midday((Crash(NOON, HOUR_S, 4, 0.33),), variables), variables), NOON + STEP, NOON + HOUR_S)
    building = [after for before, after in pairwise(made) if before["observed"] < after["observed"] < 1200]
    assert len(building) > 3 and all(each["trips"][0]["value"] >= each["observed"] - 1 for each in building)


def test_once_the_counts_beyond_are_back_the_trip_falls_before_the_speeds_rise():
    message = play(midday((Crash(NOON, HOUR_S, 6, 0.1),)))[NOON + HOUR_S]
    assert message["observed"] > 1800 and message["trips"][0]["value"] < 0.6 * message["observed"]


@pytest.mark.parametrize("days", [1, 3])
def test_with_a_short_history_a_shut_road_is_still_found_and_a_free_one_is_not(days):
    content = motorway.bundle(first=CUT - (2 + days) * DAY_S, until=CUT - 2 * DAY_S)
    made = Rig(content=content).play(midday(SHUT))
    assert len(ids_in(made)) == 1 and made[NOON + 1800]["reason"] == "blocked"
    assert not ids_in(Rig(content=content).play(midday()))


def test_an_id_outlasts_an_update_that_takes_its_station_off_the_route():
    rig, sent = Rig(), midday(ONE_LANE)
    before = ids_in(rig.play(each for each in sent if each["time"] < NOON + 1800))
    rig.hand_over(motorway.bundle(sections=tuple(each for each in motorway.SECTIONS if each.station != "M5")))
    made = rig.play(each for each in sent if each["time"] >= NOON + 1800)
    assert ids_in(made) == before and made[NOON + 1800]["incidents"][0]["between"] == ["M4", "M6"]


@pytest.mark.parametrize(("variable", "ratio"), [("speed", 0.78), ("speed", 1.25), ("flow", 0.7)])
def test_a_station_that_steadily_disagrees_is_named_and_does_not_mislead_the_sign(variable, ratio):
    rig, variables = Rig(NO_OCCUPANCY), NO_OCCUPANCY
    sent = readings(CUT, CUT + 3 * DAY_S + HOUR_S, variables=variables)
    sent = failing(sent, ["M3"], CUT, lambda each: {variable: round(ratio * each[variable], 1)}, NOON + 2 * DAY_S)
    made = rig.play(each for each in sent if each["time"] < NOON + 2 * DAY_S)
    message = made[NOON + 2 * DAY_S - STEP]
    (named,) = message["disagreeing"]
    assert named == {
        "station": "M3",
        "variable": variable,
        "since": format_time(CUT),
        "ratio": pytest.approx(ratio, abs=0.03),
    }
    assert not made[NOON + DAY_S]["disagreeing"] and f"M3 {variable} has read" in diagnose(rig.route)[0]
    assert message["estimated"] == ["M3"] * (variable == "speed")
    (true,) = play(readings(NOON + 2 * DAY_S - STEP, NOON + 2 * DAY_S, variables=variables), variables).values()
    assert message["observed"] == pytest.approx(true["observed"], rel=0.005)
    series.schema("forecast").validate(message)


def test_a_change_that_all_stations_share_or_that_the_occupancy_bears_out_blames_nobody():
    sent = failing(
        readings(CUT, CUT + 2 * DAY_S + STEP * 2),
        NAMES,
        CUT,
        lambda each: {name: 0.8 * each[name] for name in NO_OCCUPANCY},
    )
    sent = failing(sent, ["M3"], CUT, lambda each: {"speed": 0.8 * each["speed"], "occupancy": each["occupancy"] / 0.8})
    assert not play(sent)[CUT + 2 * DAY_S + STEP]["disagreeing"]


def frozen(sent, station, since):
    first = next(each for each in sent if each["station"] == station and each["time"] >= since)
    return failing(sent, [station], since, {name: first[name] for name in VARIABLES})


def in_a_backlog(sent, station, since):
    """Its readings of 40 minutes come together at the end of them."""
    return sorted(
        sent,
        key=lambda each: (
            since + 2400 if each["station"] == station and since <= each["time"] < since + 2400 else each["time"]
        ),
    )


def shifted(seconds, for_s=2**30):
    return lambda sent, station, since: failing(
        sent, [station], since, lambda each: {"time": each["time"] + seconds}, since + for_s
    )


def sending(change):
    return lambda sent, station, since: failing(sent, [station], since, change)


FAULTS = {
    "hung": sending(HUNG),
    "dead": sending(DEAD),
    "no values": sending(NOTHING),
    "no count": sending({"flow": 0}),
    "speed of 0": sending({"speed": 0}),
    "free speed": sending(lambda each: {"speed": 100 + each["time"] % 7}),
    "frozen": frozen,
    "no messages": lambda sent, station, since: [
        each for each in sent if each["station"] != station or each["time"] < since
    ],
    "backlog": in_a_backlog,
    "three minutes ahead": shifted(180),
    "an hour ahead": shifted(HOUR_S),
    "an hour behind": shifted(-HOUR_S),
    "one stamp from tomorrow": shifted(DAY_S, STEP),
}
HARD_SEEDS = (
    *(78, 221),  # a loop hangs in a crawl, or beyond a closure
    87,  # a queue drains in pieces
    147,  # a speed sticks at 0 in a queue
    *(226, 344, 540, 555),  # the road shuts just as an interval begins
)
# What docs/incidents.md lists as missed. All else must hold of these too.
TAKEN_FOR_BLOCKED = (380, 393, 445, 549, 573)  # the count at the head of a crawl, or just beyond it, has failed to 0
GIVEN_TWO_IDS = (227, 412, 422)  # a station beyond the crash is frozen, or is not read


@pytest.mark.parametrize("seed", sorted({*range(max(SEEDS, 2 * len(FAULTS))), *HARD_SEEDS}))
def test_in_any_jam_with_any_fault_a_lit_sign_never_shows_a_stopped_road_as_free_and_an_id_survives_a_restart(seed):
    dice, fault = random.Random(seed), list(FAULTS)[seed % len(FAULTS)]
    start = CUT + dice.randrange(5) * DAY_S + dice.randrange(6 * HOUR_S, 20 * HOUR_S)
    crash = Crash(start, dice.randrange(1800, 5400), dice.randrange(1, 6), dice.choice([0, 0, 0, 0.15]))
    first = start // STEP * STEP - 2 * HOUR_S
    sent = readings(first, first + 5 * HOUR_S, (crash,))
    station = dice.choice([*NAMES, *NAMES[crash.after : crash.after + 2] * 4])  # often one beside the crash
    sent = FAULTS[fault](sent, station, first + STEP * dice.randrange(6, 32))
    rig, twin, cut = Rig(), Rig(), dice.randrange(len(sent) * 2 // 5, len(sent) * 3 // 4)
    rig.play(sent[:cut])
    rig.hand_over(motorway.bundle())
    made = rig.play(sent[cut:])
    assert made == twin.play(sent) and len(made) >= 5 * HOUR_S // STEP - 2 and max(made) < first + 5 * HOUR_S
    assert len(ids_in(made)) == len(rig.events("incident_began")) == 1 + (seed in GIVEN_TWO_IDS)
    stopped = [made[time] for time in made if not crash.passing and start <= time <= start + crash.length_s - STEP]
    assert not [each for each in stopped if each["sign"] and each["sign"]["minutes"] < 2 * FREE_MINUTES]
    is_blocked = [time for time, each in made.items() if each.get("reason") == "blocked"]
    assert bool(is_blocked) == (not crash.passing or seed in TAKEN_FOR_BLOCKED) and all(
        start - STEP < time < start + crash.length_s + 1800 for time in is_blocked
    )
