"""The log holds what was measured, whatever bundles come and go."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from kerbcast.box.served import exported
from kerbcast.box.updates.comparison import disagreements, is_plainly_older, unit_change
from kerbcast.clock import DAY_S, HOUR_S, Calendar
from kerbcast.errors import ReadingError
from kerbcast.forecaster.detector.reading_log import KEPT_DAYS, Reading, ReadingLog, on_grid
from kerbcast.forecaster.intake.reading import Sample
from kerbcast.variables import VARIABLES
from tests.support import series
from tests.support.series import CUT, STEP, banked, feed, hand_over, live, logged, machine, of_kind

LIGHT = "auto:without=trees+band-trees+lokrr+local-regression"


def built(change=lambda history: history, variable="flow", until=CUT + DAY_S):
    return series.train(change(series.history(variable).between(until - 21 * DAY_S, until)), LIGHT)


def times(factor):
    return lambda history: replace(history, values=np.round(history.values * factor, 1))


def hourly(history):
    return history.coarsened(HOUR_S)


def with_stray_stamps(ahead_s):
    def add(history):
        stray = history.times[-4:] + ahead_s
        return replace(history, times=np.append(history.times, stray), values=np.append(history.values, [9, 8, 7, 6]))

    return add


def swapped(running, content):
    hand_over(running, successor := machine(content))
    return successor


def send(subject, readings, **facts):
    for time, value in readings:
        with suppress(ReadingError):
            subject.feed(Sample(time, value, **facts))


@pytest.mark.parametrize("span_s", [0, STEP], ids=["length not given", "length given"])
@pytest.mark.parametrize(
    "change",
    [times(4), times(0.1), hourly, with_stray_stamps(700 * DAY_S)],
    ids=["too high", "too low", "hourly", "ends in the future"],
)
def test_a_rollback_has_every_reading_from_before_and_during_a_bad_bundle(change, span_s):
    readings, subject = live(240), machine()
    send(subject, readings[:130], span_s=span_s)
    send(subject := swapped(subject, built(change)), readings[130:201], span_s=span_s)
    subject = swapped(subject, series.bundle())
    found = exported(subject.log, subject.task)
    assert list(zip(found.times, found.values, strict=True)) == readings[:201] and not found.left_out
    assert banked(subject) == dict(readings[:201])
    ours, clean = (of_kind(m, "forecast")[-1] for m in (feed(subject, readings[201:]), feed(machine(), readings)))
    assert ours["quality"] == "ok"
    assert [f["value"] for f in ours["forecasts"]] == pytest.approx([f["value"] for f in clean["forecasts"]], rel=0.02)


@pytest.mark.parametrize("span_s", [0, HOUR_S])
def test_an_hourly_detector_loses_nothing_to_a_finer_bundle(span_s):
    readings, content = hourly(series.history()).between(CUT, CUT + 2 * DAY_S).readings(), built(hourly, until=CUT)
    send(subject := machine(content), readings[:30], span_s=span_s)
    send(subject := swapped(subject, series.bundle()), readings[30:40], span_s=span_s)
    subject = swapped(subject, content)
    assert banked(subject) == dict(readings[:40]) and exported(subject.log, subject.task).interval_s == HOUR_S


def test_a_detector_that_really_changes_its_interval_is_exported_at_one_interval():
    feed(subject := machine(), live(96))
    later = hourly(series.history()).between(CUT + DAY_S, CUT + 3 * DAY_S)
    feed(subject := swapped(subject, built(hourly)), later.readings())
    assert subject.detector.second_intake is None
    whole, fine = exported(subject.log, subject.task), exported(subject.log, subject.task, STEP)
    assert whole.values.tolist() == hourly(series.history()).between(CUT, CUT + 3 * DAY_S).values.tolist()
    assert (len(fine.times), fine.left_out) == (96, 48)


def test_a_bundle_s_history_stands_up_to_its_end_and_the_log_after_that():
    readings, subject = live(120), machine()
    feed(subject, readings)
    subject = swapped(subject, built(times(1.1)))
    _, values = subject.model.bank.readings_from(subject.model.bank.position_at(CUT))
    assert values.tolist() == pytest.approx(
        [1.1 * y for _, y in readings[:96]] + [y for _, y in readings[96:]], abs=0.1
    )
    assert logged(subject) == dict(readings)


def test_a_reading_that_is_not_believed_is_logged_and_stays_out_of_every_later_bank():
    readings, subject = dict(live(96)), machine()
    faulty = {CUT + 20 * STEP: 14_000.0} | {CUT + i * STEP: 333.0 for i in range(40, 60)}
    late = readings.pop(CUT + 30 * STEP)
    feed(subject, (readings | faulty).items())
    feed(subject, [(CUT + 30 * STEP, late), (CUT + 96 * STEP, 30.0)])
    believed = {time: value for time, value in live(96) if time not in faulty} | {CUT + 96 * STEP: 30.0}
    assert logged(subject) == believed | faulty
    assert banked(subject) == banked(swapped(subject, built(until=CUT))) == believed


def test_a_stated_unit_is_converted_to_each_bundle_s():
    readings, subject = live(20, "speed"), machine(series.bundle("speed"))
    in_mph = built(lambda history: replace(times(1 / 1.609344)(history), unit="mph"), "speed", CUT)
    send(subject, readings[:10], unit="km/h")
    send(subject := swapped(subject, in_mph), readings[10:], unit="km/h")
    assert banked(subject) == pytest.approx({time: value / 1.609344 for time, value in readings}, abs=0.06)
    assert banked(swapped(subject, series.bundle("speed"))) == pytest.approx(dict(readings), abs=0.06)


@pytest.mark.parametrize("gap", [1, 4, 12])
@pytest.mark.parametrize("later", ["a backlog", "a clock set back"])
def test_an_earlier_outage_of_the_same_length_moves_no_reading(gap, later):
    readings, subject = live(150), machine()
    before = readings[:10] + readings[10 + gap : 130]
    feed(subject, before)
    if later == "a backlog":
        feed(subject, [readings[129 + gap], *readings[130 : 129 + gap], *readings[130 + gap :]])
    else:
        feed(subject, [(time - gap * STEP, value) for time, value in readings[130:]])
    assert dict(before[:-gap]).items() <= logged(subject).items()


@pytest.mark.parametrize(
    ("variable", "change", "said"),
    [
        ("flow", times(4), "times the box's recent readings: hourly rates in place of counts?"),
        ("flow", times(0.4), "the bundle reads 0.39"),
        ("flow", hourly, "the bundle's interval is 1h, and the box's readings are of 15m"),
        ("flow", with_stray_stamps(700 * DAY_S), "days after the box's last reading"),
        ("speed", times(1 / 1.609), "mph in place of km/h?"),
        ("flow", times(1.1), None),
        ("speed", times(1), None),
    ],
)
def test_a_bundle_that_plainly_disagrees_with_the_log_is_told_how(variable, change, said):
    feed(subject := machine(series.bundle(variable)), live(150, variable))
    found = disagreements(machine(built(change, variable)).model, subject.log)
    assert len(found) == bool(said) and all(said in each for each in found)


def test_another_unit_matters_only_where_the_detector_states_none():
    in_mph = machine(built(lambda history: replace(history, unit="mph"), "speed")).model
    for unit, said in (("", ["the bundle is in mph, and the box's readings have been taken as km/h"]), ("km/h", [])):
        send(subject := machine(series.bundle("speed")), live(3, "speed"), unit=unit)
        assert unit_change(subject.model, in_mph) == said


@pytest.mark.parametrize("ahead_s", [HOUR_S, 10 * HOUR_S, 2 * DAY_S, 700 * DAY_S])
def test_stray_stamps_do_not_make_a_bundle_newer(ahead_s):
    clean, stray = machine(built()).model, machine(built(with_stray_stamps(ahead_s))).model
    assert not is_plainly_older(clean, stray) and is_plainly_older(machine().model, stray)


def test_the_log_keeps_a_year_of_days_and_a_wrong_clock_does_not_flush_it():
    log = ReadingLog()
    for day in range(KEPT_DAYS + 5):
        log.add(Reading(CUT + day * DAY_S, day, STEP))
    log.add(Reading(CUT + 3000 * DAY_S, 1.0, STEP))
    assert log.rows()["value"].tolist() == [*range(6, KEPT_DAYS + 5), 1]
    assert log.remove(CUT + 1000 * DAY_S) and log.newest == CUT + (KEPT_DAYS + 4) * DAY_S


def test_only_whole_intervals_are_made_up_of_shorter_readings():
    log = ReadingLog()
    log.add_many(Reading(CUT + i * STEP, 10 + i, STEP) for i in range(12) if i != 6)
    for variable, values in (("flow", [46, 78]), ("speed", [11.5, 19.5])):
        found = on_grid(log.rows(), Calendar("UTC", HOUR_S), VARIABLES[variable], "")
        assert [each.tolist() for each in found] == [[CUT, CUT + 2 * HOUR_S], values]
