"""Readings that look like traffic, but not like this station's."""

import random
from dataclasses import replace

import numpy as np
import pytest

from kerbcast.clock import DAY_S, HOUR_S, parse_time
from kerbcast.forecaster.diagnosis import diagnose
from kerbcast.forecaster.intake.reading import Sample
from kerbcast.forecaster.watch.judge import TIMING, Judge
from kerbcast.forecaster.watch.level import Hours, quantile_of
from kerbcast.forecaster.watch.long_memory import LongMemory, mean_misfits
from kerbcast.variables import FLOW, SPEED
from tests.support import series
from tests.support.series import CUT, STEP, banked, events, feed, hand_over, live, machine, of_kind

BEGIN = CUT + DAY_S + 10 * HOUR_S
END = BEGIN + 8 * DAY_S
DICE = random.Random(0)
FAULTS = {  # the variable, what it reads in place of ``road[time]``, within how many hours it is doubted, and why
    "hourly rates": ("flow", lambda road, time: 4 * road[time], 4, "hourly rates in place of counts?"),
    "a quarter": ("flow", lambda road, time: road[time] // 4, 54, "counts in place of hourly rates?"),
    "km/h": ("speed", lambda road, time: round(1.609 * road[time], 1), 2, "km/h in place of mph?"),
    "mph": ("speed", lambda road, time: round(road[time] / 1.609, 1), 54, "mph in place of km/h?"),
    "a cut loop": ("flow", lambda road, time: DICE.choice([0, 0, 0, 1, 2]), 5, "a cut loop"),
    "an hour ahead": ("flow", lambda road, time: road[time - HOUR_S], 54, "runs 1 h later"),
    "two hours behind": ("flow", lambda road, time: road[time + 2 * HOUR_S], 54, ""),
    "no daily shape": ("flow", lambda road, time: DICE.randint(380, 420), 30, ""),
    "a replayed day": ("flow", lambda road, time: road[BEGIN - DAY_S + (time - BEGIN) % DAY_S], 14, "repeats the day"),
    "chatter": ("speed", lambda road, time: round(road[time] + DICE.uniform(-25, 10), 1), 54, "times as noisy"),
}


def spoilt(name, days=13, end=END):
    variable, wrong, *_ = FAULTS[name]
    road = dict(series.history(variable).readings())
    DICE.seed(0)
    return [(at, float(wrong(road, at)) if BEGIN <= at < end else value) for at, value in live(days * 96, variable)]


def reasons(messages, first, last=2**40):
    return {m.get("reason") for m in of_kind(messages, "forecast") if first <= parse_time(m["origin"]) < last}


def names(messages):
    return [event["event"] for event in events(messages)]


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_doubted_for_as_long_as_it_lasts_and_then_nothing_of_it_stays_learned(name):
    variable, _, hours, cause = FAULTS[name]
    readings, subject = spoilt(name), machine(series.bundle(variable))
    during = feed(subject, [reading for reading in readings if reading[0] < END])
    assert None not in reasons(during, BEGIN + hours * HOUR_S) and "suspect" in reasons(during, END - DAY_S)
    assert "doubt_ended" not in names(during) and cause in diagnose(subject)[0] and "in doubt" in diagnose(subject)[0]
    series.resume(restarted := machine(series.bundle(variable)), subject)
    later = [reading for reading in readings if reading[0] >= END]
    after = feed(subject, later)
    assert feed(restarted, later) == after and names(during + after) == ["doubt_began", "doubt_ended"]
    series.check_contract(during + after)
    assert reasons(after, END + 2 * DAY_S) == {None} and not diagnose(subject)
    assert not any(BEGIN <= time < END for time in banked(subject)) and not subject.model.bank.regimes.eras
    assert series.logged(subject) == dict(readings)


@pytest.mark.parametrize("variable", ["flow", "speed"])
def test_ten_ordinary_weeks_with_their_incidents_raise_no_doubt(variable):
    subject = machine(series.bundle(variable))
    assert names(feed(subject, live(70 * 96, variable))) == []
    assert subject.model.level_ratio() == pytest.approx(1, abs=0.1)


def test_doubt_does_not_wear_off():
    messages = feed(machine(series.bundle("speed")), spoilt("km/h", 45, 2**40))
    assert names(messages) == ["doubt_began"] and reasons(messages, BEGIN + DAY_S) <= {"suspect", "out_of_range"}


@pytest.mark.parametrize("name", ["km/h", "hourly rates", "an hour ahead"])
def test_accepted_readings_are_ok_stay_learned_and_outlive_a_swap(name):
    content, readings = series.bundle(FAULTS[name][0]), spoilt(name, 25, 2**40)
    feed(subject := machine(content), readings[:400])
    assert subject.accept().since <= BEGIN and subject.accept() is None
    messages = subject.messages() + feed(subject, readings[400:1500])
    hand_over(subject, swapped := machine(series.edited(content, "about", {"stamp": "another"})))
    messages += feed(swapped, readings[1500:])
    assert "accepted" in events(messages)[0]["text"] and "doubt_began" not in names(messages)
    assert reasons(messages, readings[410][0]) == {None} and BEGIN + DAY_S in banked(swapped)


def test_a_doubt_outlives_a_swap_unless_the_bundle_was_rebuilt_on_the_doubted_readings():
    readings = spoilt("an hour ahead", 12, 2**40)
    feed(subject := machine(), readings[:700])
    past = series.history().between(0, readings[690][0])
    rebuilt = replace(past, values=np.append(past.values[:-690], [value for _, value in readings[:690]]))
    found = {}
    for name, content in (("older", series.bundle(until=CUT + DAY_S)), ("rebuilt", series.train(rebuilt))):
        series.resume(successor := machine(content), subject)
        messages = feed(successor, readings[700:])
        found[name] = reasons(messages, 0), names(messages)
    assert found == {"older": ({"suspect"}, []), "rebuilt": ({None}, ["doubt_ended"])}


def test_a_slow_fade_is_seen_in_the_level_against_the_bundle():
    subject, readings = machine(), live(70 * 96)
    feed(subject, [(time, round(value * (1 - 0.4 * i / len(readings)))) for i, (time, value) in enumerate(readings)])
    assert subject.model.level_ratio() == pytest.approx(0.62, abs=0.07)


def arrive(subject, readings, shift_s=0, delay_s=20, good=True):
    samples = (Sample(at + shift_s, y, received=at + STEP + delay_s, clock_is_good=good) for at, y in readings)
    return [message for sample in samples for message in subject.feed(sample)]


@pytest.mark.parametrize("shift_s", [STEP, HOUR_S, 7 * DAY_S, -HOUR_S, -5 * HOUR_S])
def test_stamps_that_a_good_clock_belies_are_doubted_within_three_readings(shift_s):
    subject, readings = machine(), live(90, start=CUT + DAY_S)
    wrong = arrive(subject, readings[:30], shift_s)
    assert [m.get("reason") for m in of_kind(wrong, "forecast")][2:] == ["suspect"] * 28
    assert f"{'ahead of' if shift_s > 0 else 'behind'} the box's clock" in diagnose(subject)[0]
    assert of_kind(arrive(subject, readings[30:]), "forecast")[-1]["quality"] == "ok"
    assert banked(subject).items() <= dict(readings).items()


def test_a_clock_that_is_not_known_to_be_good_a_backlog_and_an_accepted_delay_raise_no_doubt():
    assert names(arrive(machine(), live(20), HOUR_S, good=False)) == []
    backlog = [Sample(at, y, received=CUT + DAY_S + i, clock_is_good=True) for i, (at, y) in enumerate(live(20))]
    subject = machine()
    assert names([message for sample in backlog for message in subject.feed(sample)]) == []
    arrive(subject := machine(), live(5), delay_s=2 * HOUR_S)
    assert subject.accept() and reasons(arrive(subject, live(20)[5:], delay_s=2 * HOUR_S), 0) == {None}


def from_nothing():
    return machine(series.train(series.history().between(0, 0)))


@pytest.mark.parametrize("closed_days", [1.4, 4.4, 20.4])
@pytest.mark.parametrize("noise", [[0], [0, 0, 0, 1, 2]])
def test_a_station_that_was_installed_before_its_road_opened_starts_again(closed_days, noise):
    opening, readings, dice = round(closed_days * 96), live(round((closed_days + 3) * 96)), random.Random(0)
    subject = from_nothing()
    messages = feed(subject, [(at, float(dice.choice(noise))) for at, _ in readings[:opening]] + readings[opening:])
    assert "road_opened" in names(messages) and 0 <= min(banked(subject)) - readings[opening][0] <= HOUR_S
    ours, theirs = (of_kind(m, "forecast")[-1] for m in (messages, feed(from_nothing(), readings[opening:])))
    assert ours["reason"] == "warming_up"
    assert ours["forecasts"][0]["value"] == pytest.approx(theirs["forecasts"][0]["value"], rel=0.1)
    series.resume(restarted := from_nothing(), subject)
    assert feed(restarted, later := live(len(readings) + 9)[-9:]) == feed(subject, later)


@pytest.mark.parametrize(("boots_at", "count"), [(0, 1), (946_684_800, 1), (946_684_800, 200)])
def test_a_new_station_s_first_stamps_may_be_decades_out(boots_at, count):
    subject = from_nothing()
    feed(subject, [(boots_at + i * STEP, 5.0 + i % 7) for i in range(count)])
    assert [m["observed"] for m in of_kind(feed(subject, live(9)), "forecast")] == [value for _, value in live(9)]


@pytest.mark.parametrize("a_day", [0.3, 3, 30])
def test_a_nearly_empty_road_raises_no_doubt(a_day):
    shape = series.history(days=45)
    counts = np.random.default_rng(0).poisson(shape.values * a_day / 96 / shape.values.mean())
    road, cut = series.with_values(shape, counts.astype(float)), int(shape.times[15 * 96])
    messages = series.feed(series.machine(series.train(road.between(0, cut), "knn")), road.readings()[15 * 96 :])
    assert "suspect" not in {message.get("reason") for message in messages}


@pytest.mark.parametrize("hours_later", [-5, 3, 9])
def test_a_jam_at_another_time_of_day_is_a_wrong_clock_only_if_the_other_hours_have_moved_too(hours_later):
    free = 104 + 3 * np.cos(np.arange(24) * np.pi / 12)
    jam = np.where(np.isin(np.arange(24), (8, 9)), 0.3, 1)
    memory = LongMemory(np.tile(free * jam, (3, 1)), peak=115, misfit=0.1, scatter=0.05, roughness=0)

    def finding(day):
        means = np.tile(day, 3) + np.random.default_rng(0).normal(0, 0.5, 72)
        hours = Hours(means[:, None], means, np.arange(72) * HOUR_S, np.arange(72) % 24, np.zeros(72, int))
        return Judge(hours, memory, SPEED).finding()

    assert finding(free * np.roll(jam, hours_later)) is None
    wrong_clock = finding(np.roll(free * jam, hours_later))
    assert (wrong_clock.test, wrong_clock.size) == (TIMING, hours_later)


def test_a_day_of_zeros_which_fits_any_timing_is_no_evidence_of_a_wrong_clock():
    of_day = np.tile(np.arange(24), 2)
    usual = 100 + 90 * np.sin(of_day * np.pi / 12)
    memory = LongMemory(np.tile(usual[:24], (3, 1)), peak=400, misfit=0.1, scatter=0.05, roughness=0)

    def finding(yesterday):
        means = np.concatenate([yesterday, np.roll(usual[:24], 1)])
        hours = Hours(means[:, None], means, np.arange(48) * HOUR_S, of_day, np.zeros(48, int))
        return Judge(hours, memory, FLOW).finding()

    assert finding(np.roll(usual[:24], 1)).test == TIMING
    assert getattr(finding(np.zeros(24)), "test", None) != TIMING


def test_a_day_s_misfit_is_of_its_shape_alone_and_leaves_out_the_hours_that_it_lacks():
    usual = np.array([100 + 90 * np.sin(np.arange(24) * np.pi / 12), np.full(24, 100.0)])
    quiet = np.where(np.arange(24) % 5 == 0, np.nan, usual[0] / 4)
    roots = np.sqrt(quiet[~np.isnan(quiet)])
    assert mean_misfits(quiet, usual) == pytest.approx([0, np.abs(roots - roots.mean()).mean()], abs=1e-9)
    assert mean_misfits(np.full(24, np.nan), usual).tolist() == [0, 0]


@pytest.mark.parametrize("share", [0, 0.5, 0.75, 1])
def test_a_quantile_leaves_out_what_is_missing(share):
    values = np.array([7, np.nan, 1, 4, np.nan, 2.5])
    assert quantile_of(values, share) == pytest.approx(np.nanquantile(values, share))
    assert np.isnan([quantile_of(values[:0], share), quantile_of(values[1:2], share)]).all()
