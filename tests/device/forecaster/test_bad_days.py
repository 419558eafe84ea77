"""Long jams, storms and standstills, on synthetic roads."""

import os
import random

import numpy as np
import pytest

from kerbcast.box.faults import Refusals
from kerbcast.box.routing import serve
from kerbcast.bundle.limit import Limit
from kerbcast.clock import DAY_S, HOUR_S, parse_time
from kerbcast.forecaster.diagnosis import diagnose
from kerbcast.forecaster.intake.reading import parse_reading
from tests.support import series
from tests.support.series import CUT, STEP, events, feed, hand_over, live, machine, of_kind

SEEDS = int(os.environ.get("KERBCAST_JAMS", 24))
NOON = CUT + 12 * HOUR_S
FREE = {"speed": 106, "travel_time": 170}


def slowed(variable, share, reading=None):
    """What the variable reads when traffic moves at a share of its speed."""
    reading = FREE[variable] if reading is None else reading
    return round(reading * share if variable == "speed" else reading / share, 1)


def laid_over(variable, change, first, stop, days):
    """``change`` takes the hour of the day and the true reading."""
    road = live(round(days * 96), variable)
    return [(at, float(change(at % DAY_S / HOUR_S, y)) if first <= at < stop else y) for at, y in road]


def forecasts(messages):
    return {parse_time(message["origin"]): message for message in of_kind(messages, "forecast")}


def names(messages):
    return [event["event"] for event in events(messages)]


def random_jam(seed):
    dice = random.Random(seed)
    variable, share = dice.choice(list(FREE)), dice.uniform(0.05, 0.8)
    first = CUT + STEP * dice.randrange(4, 7 * 96)
    stop = first + (7 * DAY_S if seed % 6 == 0 else round(7 * DAY_S * dice.random() ** 2) + STEP)
    opens, closes = dice.choice([(0, 24), (0, 24), (7, 19), (3, 23)])
    forms = [
        lambda y: slowed(variable, share * dice.gauss(1, 0.04), y),  # a storm
        lambda y: slowed(variable, share * dice.uniform(0.6, 1.2)),  # stop and go
        lambda y: slowed(variable, share),  # a crawl at the detector's floor
        lambda y: dice.choice([0, 0, 0, slowed(variable, 0.04)]),  # a standstill
    ]
    form = dice.choice(forms if variable == "speed" else forms[:-1])
    days = (stop - CUT) / DAY_S + 1.5
    return variable, stop, laid_over(variable, lambda h, y: form(y) if opens <= h < closes else y, first, stop, days)


def send(subject, time, speed, variable="speed", **fields):
    """As a detector's message, which may have a flow beside its speed."""
    samples = dict(parse_reading(series.payload(time, speed, variable, **fields), "S1"))
    return subject.feed(samples[subject.series])


@pytest.mark.parametrize("seed", range(SEEDS))
def test_any_jam_is_warned_of_and_no_forecast_is_impossible(seed):
    variable, stop, readings = random_jam(seed)
    subject, past = machine(series.bundle(variable)), series.history(variable).between(0, CUT).values
    limit, lowest, highest, messages = subject.model.limits.in_force(), past.min(), past.max(), []
    step = subject.model.bank.step  # that readings are rounded to
    for time, value in readings:
        messages += (made := send(subject, time, value, variable, flow=2))
        lowest, highest = min(lowest, value), max(highest, value)
        forecast = made[0]
        if limit.is_passed_by(value):
            assert forecast["warning"]["state"] == "now" and "known" not in forecast["warning"], time
        values = [each["value"] for each in forecast["forecasts"]]
        for day in of_kind(made, "day"):
            assert day["values"][:4] == pytest.approx(values[: len(day["values"])], abs=0.06), time
            values += day["values"]
        assert lowest - step <= min(values) and max(values) <= highest + step, time
        assert time < stop + 12 * HOUR_S or forecast.get("reason") != "suspect", time
    series.check_contract(messages)


@pytest.mark.parametrize("variable", FREE)
@pytest.mark.parametrize("hours", [(7, 19), (4, 24)])
def test_works_that_queue_every_day_are_neither_doubted_nor_a_new_regime(variable, hours):
    dice = random.Random(0)

    def works(hour, reading):
        return slowed(variable, dice.uniform(0.15, 0.4)) if hours[0] <= hour < hours[1] else reading

    assert names(feed(machine(series.bundle(variable)), laid_over(variable, works, CUT, CUT + 5 * DAY_S, 7))) == []


def test_a_blizzard_is_given_both_explanations_and_its_doubt_ends_with_it():
    end, subject = NOON + 3 * DAY_S, machine(series.bundle("speed"))
    readings = laid_over("speed", lambda _, y: slowed("speed", 0.45, y), NOON, end, 5)
    feed(subject, [reading for reading in readings if reading[0] < end])
    assert "severe weather or a long queue, or else m/s in place of mph?" in diagnose(subject)[0]
    after = forecasts(feed(subject, [reading for reading in readings if reading[0] >= end]))
    assert {message["quality"] for time, message in after.items() if time >= end + 3 * HOUR_S} == {"ok"}


@pytest.mark.parametrize("share", [0.25, 0.4])
def test_a_camera_that_is_dim_at_night_stays_doubted_until_a_night_is_right(share):
    end = NOON + 10 * DAY_S
    readings = laid_over("flow", lambda h, y: y if 6 <= h < 20 else round(share * y), NOON, end, 12)
    messages = feed(machine(), readings)
    began, ended = (parse_time(event["origin"]) for event in events(messages))
    assert began < NOON + 3.5 * DAY_S and end + 8 * HOUR_S < ended < end + 14 * HOUR_S


def test_one_long_incident_raises_no_doubt_of_a_count():
    readings = laid_over("flow", lambda _, y: 100 + y % 17, CUT + 31 * HOUR_S, CUT + 41 * HOUR_S, 4)
    assert names(feed(machine(), readings)) == []


@pytest.mark.parametrize(("share", "accepted", "moved_within_days"), [(0.8, False, 9), (0.5, True, 4), (0.5, False, 0)])
def test_the_limit_follows_a_slower_road_only_once_it_has_lasted_or_is_accepted(share, accepted, moved_within_days):
    readings = laid_over("speed", lambda _, y: slowed("speed", share, y), NOON, 2**40, 0.5 + (moved_within_days or 12))
    subject = machine(series.bundle("speed"))
    first = subject.model.limits.in_force().value
    feed(subject, readings[: 96 * 4])
    assert subject.model.limits.in_force().value == first and subject.model.bank.regimes.eras
    if accepted:
        subject.accept()
    feed(subject, readings[96 * 4 :])
    assert subject.model.limits.in_force().value == pytest.approx(first * (share if moved_within_days else 1), rel=0.03)


@pytest.mark.parametrize("variable", FREE)
def test_a_deep_jam_is_forecast_to_last_and_its_band_still_reaches_a_recovery(variable):
    dice = random.Random(0)
    readings = laid_over(variable, lambda *_: slowed(variable, dice.uniform(0.12, 0.15)), NOON - 2 * HOUR_S, 2**40, 0.7)
    made, truth = forecasts(feed(machine(series.bundle(variable)), readings)), dict(readings)
    scored = [time for time in truth if time >= NOON - HOUR_S and time + STEP in truth]
    ours = sum(abs(made[time]["forecasts"][0]["value"] - truth[time + STEP]) for time in scored)
    assert ours < 1.2 * sum(abs(truth[time] - truth[time + STEP]) for time in scored)
    last = made[max(made)]["forecasts"][-1]
    assert last["value"] == pytest.approx(truth[max(made)], rel=0.05) and last["upper"] > 1.5 * last["lower"]


def test_an_occupancy_that_stays_jammed_is_warned_of_and_forecast_to_last():
    past = series.history("occupancy").between(0, CUT)
    subject, dice = machine(series.train(past, limits=(("occupancy", Limit("above", 25)),))), random.Random(0)
    readings = laid_over("occupancy", lambda h, y: round(dice.uniform(60, 70)) if 5 <= h < 21 else y, CUT, 2**40, 4)
    messages = feed(subject, readings)
    at_four = forecasts(messages)[CUT + 3 * DAY_S + 16 * HOUR_S]
    assert at_four["warning"]["state"] == "now" and at_four["forecasts"][0]["value"] >= 60
    assert "doubt_began" not in names(messages)


@pytest.mark.parametrize(
    ("wrong", "is_doubted"),
    [(lambda y, dice: dice.uniform(85, 100), False), (lambda y, dice: min(6 * y, 100), True)],
    ids=["a standstill", "a wrong scale"],
)
def test_a_queue_is_no_reason_to_doubt_an_occupancy_but_a_wrong_scale_is(wrong, is_doubted):
    dice, stop = random.Random(0), NOON + (4 * DAY_S if is_doubted else 10 * HOUR_S)
    readings = laid_over("occupancy", lambda _, y: round(wrong(y, dice), 1), NOON, stop, 4)
    assert ("doubt_began" in names(feed(machine(series.bundle("occupancy")), readings))) == is_doubted


def after_noon(speeds, **fields):
    subject = machine(series.bundle("speed"))
    feed(subject, live(48, "speed"))
    sent = [send(subject, NOON + STEP * i, speed, **fields) for i, speed in enumerate(speeds)]
    return subject, [messages[0] for messages in sent]


@pytest.mark.parametrize(("before", "fields"), [(9, {}), (9, {"flow": 0}), (9, {"flow": 900}), (104, {"flow": 3})])
def test_a_zero_after_slow_traffic_or_with_vehicles_creeping_past_is_a_standstill(before, fields):
    _, messages = after_noon([before] + [0] * 20, **fields)
    assert {(m["observed"], m["warning"]["state"], "known" in m["warning"]) for m in messages[1:]} == {
        (0, "now", False)
    }
    assert messages[-1]["reason"] == "zeros" and messages[-1]["forecasts"][0]["value"] == 0


@pytest.mark.parametrize("fields", [{}, {"flow": 0}, {"flow": 900}])
def test_a_zero_from_a_free_road_is_no_reading_and_the_road_is_not_known(fields):
    subject, messages = after_noon([104] + [0] * 20, **fields)
    assert {(m["observed"], m["warning"]["state"]) for m in messages[1:]} == {(None, "clear")}
    assert [m["warning"].get("known", True) for m in messages] == [True] * 2 + [False] * 19
    assert (messages[1]["reason"], messages[-1]["reason"]) == ("missing", "zeros")
    assert 0 not in series.logged(subject).values() and messages[-1]["forecasts"][0]["value"] > 50


@pytest.mark.parametrize(
    ("lanes", "observed"), [([(0, 0), (100, 9)], 100), ([(0, 1), (0, 0)], 0), ([(0, 0)] * 2, None)]
)
def test_an_empty_lane_does_not_slow_the_road_but_stopped_lanes_do(lanes, observed):
    subject, _ = after_noon([104])
    for lane, (speed, flow) in enumerate(lanes):
        messages = send(subject, NOON + STEP, speed, flow=flow, lane=lane, lanes=2)
    assert messages[0]["observed"] == observed


def with_no_vehicles(speed_before, lanes):
    """The speed's messages over two hours, through which each lane sends these fields with a count of 0."""
    subject, _ = after_noon([speed_before])
    messages = []
    for time in range(NOON + STEP, NOON + 2 * HOUR_S, STEP):
        for lane, fields in enumerate(lanes):
            fields = {"speed": None, "lane": lane, "lanes": len(lanes)} | fields
            text = series.payload(time, 0, **fields)
            list(serve({subject.series: subject}, parse_reading(text, "S1"), "test", Refusals()))
            messages += subject.messages()
    return messages


@pytest.mark.parametrize(
    "lanes",
    [[{"occupancy": 100}], [{"occupancy": 55, "speed": 0}], [{"occupancy": 90}, {"occupancy": 0}, {"occupancy": 70}]],
)
def test_no_vehicles_over_a_full_detector_is_a_standstill_even_straight_after_a_free_road(lanes):
    messages = with_no_vehicles(104, lanes)
    assert {(m["observed"], m["warning"]["state"]) for m in of_kind(messages, "forecast")} == {(0, "now")}
    assert "silent" not in {m["state"] for m in of_kind(messages, "detector")}


@pytest.mark.parametrize("lanes", [[{"occupancy": 0}], [{"occupancy": 0, "speed": 0}], [{"occupancy": 0}] * 2])
def test_no_vehicles_over_an_empty_detector_is_an_empty_road_even_straight_after_a_queue(lanes):
    messages = with_no_vehicles(9, lanes)
    assert {m["observed"] for m in of_kind(messages, "forecast")} == {None}
    assert "silent" not in {m["state"] for m in of_kind(messages, "detector")}


def test_a_quiet_road_s_empty_nights_are_no_fault():
    road = series.history("speed", days=42)
    is_empty = (road.times % DAY_S < 5 * HOUR_S) & (np.random.default_rng(0).random(len(road.times)) < 0.8)
    readings = [(time, 0.0 if empty else y) for (time, y), empty in zip(road.readings(), is_empty, strict=True)]
    past = road.between(0, CUT)
    kept = ~is_empty[: len(past.times)]
    subject = machine(series.train(type(past)(past.series, past.unit, STEP, past.times[kept], past.values[kept])))
    assert "zeros" not in {m.get("reason") for m in feed(subject, readings[len(past.times) :])}


def test_a_standstill_outlasts_a_restart_and_a_swap():
    subject, _ = after_noon([9, 0, 0, 0, 0, 0, 0, 0])
    series.resume(restarted := machine(series.bundle("speed")), subject)
    series.resume(source := machine(series.bundle("speed")), subject)
    hand_over(source, swapped := machine(series.edited(series.bundle("speed"), "about", {"stamp": "another"})))
    ours, after_restart, after_swap = (send(each, NOON + 8 * STEP, 0)[0] for each in (subject, restarted, swapped))
    assert after_restart == ours and after_swap["warning"]["state"] == "now"


def test_a_stuck_free_speed_says_nothing_of_the_road():
    _, messages = after_noon([101] * 12)
    assert messages[-1]["reason"] == "stuck" and messages[-1]["warning"]["known"] is False


def from_nothing(variable):
    return machine(series.train(series.history(variable).between(0, 0)))


@pytest.mark.parametrize("variable", FREE)
def test_a_station_that_is_first_read_in_a_jam_forecasts_nothing_beyond_its_readings(variable):
    readings = laid_over(variable, lambda _, y: slowed(variable, 0.1, y), 0, NOON + 2 * HOUR_S, 3.5)[48:]
    made, truth = forecasts(feed(from_nothing(variable), readings)), dict(readings)
    values = [each["value"] for message in made.values() for each in message["forecasts"]]
    assert min(truth.values()) - 0.01 <= min(values) and max(values) <= max(truth.values()) + 0.01
    first_night = made[CUT + DAY_S + 2 * HOUR_S]
    assert first_night["forecasts"][-1]["value"] == pytest.approx(FREE[variable], rel=0.1)


@pytest.mark.parametrize("variable", FREE)
def test_a_station_that_is_first_read_in_a_jam_is_as_good_as_the_last_reading_in_its_first_days(variable):
    readings = laid_over(variable, lambda _, y: slowed(variable, 0.2, y), 0, NOON + 3 * HOUR_S, 3.5)[48:]
    made, truth = forecasts(feed(from_nothing(variable), readings)), dict(readings)
    times = [time for time in made if time + STEP in truth]
    ours = sum(abs(made[time]["forecasts"][0]["value"] - truth[time + STEP]) for time in times)
    assert ours < 1.1 * sum(abs(truth[time] - truth[time + STEP]) for time in times)


@pytest.mark.parametrize("trials", [[(-STEP, 4000)], [(-2 * STEP, 412), (-STEP, 412)], [(-30 * DAY_S, 40)]])
def test_readings_that_only_tried_a_new_box_out_are_forgotten(trials):
    readings, subject = live(200), from_nothing("flow")
    ours = forecasts(feed(subject, [(CUT + before, float(value)) for before, value in trials] + readings))
    theirs = forecasts(feed(from_nothing("flow"), readings))
    errors = [
        sum(abs(made[time - HOUR_S]["forecasts"][-1]["value"] - value) for time, value in readings[8:])
        for made in (ours, theirs)
    ]
    assert errors[0] < 1.1 * errors[1]
    hand_over(
        subject, swapped := machine(series.edited(series.train(series.history().between(0, 0)), "about", {"a": 1}))
    )
    assert min(series.banked(swapped)) == CUT


def test_a_new_station_forecasts_nothing_until_it_has_a_value():
    subject = from_nothing("speed")
    empty = [message for i, value in enumerate([None, 0, None]) for message in send(subject, CUT + i * STEP, value)]
    assert {message["kind"] for message in empty} == {"detector"}
    assert send(subject, CUT + 3 * STEP, 90)[0]["forecasts"][0]["value"] == 90


def test_the_day_curve_is_the_outlook_to_midnight():
    subject = machine(series.bundle("speed"))
    messages = feed(subject, laid_over("speed", lambda _, y: 20 + y % 3, NOON - HOUR_S, 2**40, 0.5))
    day = of_kind(messages, "day")[-1]
    assert parse_time(day["start"]) == NOON
    assert day["values"] == pytest.approx(subject.outlook(12 * HOUR_S).value.tolist(), abs=0.5)
