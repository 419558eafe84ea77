"""Every input is used, a repeat, or dropped with a cause; and an interval that lost any is not ok."""

import random
from contextlib import suppress

import pytest

from kerbcast.clock import DAY_S, parse_time
from kerbcast.errors import ReadingError
from kerbcast.forecaster.diagnosis import diagnose
from kerbcast.forecaster.intake.reading import HEARTBEAT, TOTAL, VEHICLE, Sample
from tests.support import series
from tests.support.series import CUT, STEP, live, machine, of_kind

MORNING = CUT + 32 * STEP
TRUTH = dict(live(10, start=MORNING))


def played(samples, subject=None):
    """The subject, and its last forecast from each origin."""
    subject, messages = subject or machine(), []
    for sample in samples:
        with suppress(ReadingError):
            subject.take(sample)
        messages += subject.messages()
    assert (
        subject.detector.account.received == len(samples)
        and subject.detector.account.waiting == subject.detector.waiting
    )
    return subject, {parse_time(m["origin"]): m for m in of_kind(messages, "forecast")}


def passing():
    dice = random.Random(1)
    return sorted(time + dice.random() * STEP for time, count in TRUTH.items() for _ in range(int(count)))


def vehicle(time, key=""):
    return Sample(int(time), None, measure=VEHICLE, fraction_s=time % 1, key=str(key))


def is_right_or_said(forecasts):
    return all(m["observed"] == TRUTH.get(at) for at, m in forecasts.items() if m["quality"] == "ok")


def test_a_lane_too_many_spoils_every_interval_and_is_a_fault_until_the_count_is_raised():
    def lanes(readings, count, declared):
        return [
            Sample(at, y // count + (y % count) * (i == 0), 0, str(i), declared)
            for at, y in readings
            for i in range(count)
        ]

    readings = list(TRUTH.items())
    subject, forecasts = played(lanes(readings[:3], 2, 2) + lanes(readings[3:], 3, 2))
    assert [forecasts[at].get("reason") for at, _ in readings[3:]] == ["incomplete"] * 7
    assert subject.detector.account.dropped["lane"] >= 7 and "raise lanes" in diagnose(subject)[0]
    messages = [m for sample in lanes(live(20, start=MORNING)[10:], 3, 3) for m in subject.feed(sample)]
    assert of_kind(messages, "forecast")[-1]["quality"] == "ok" and not diagnose(subject)


@pytest.mark.parametrize("share", [0.03, 0.5])
@pytest.mark.parametrize("skew_s", [-720, -7200, 1000, 365 * DAY_S])
def test_vehicles_from_a_camera_with_a_wrong_clock_are_a_fault(share, skew_s):
    every = round(1 / share)
    subject, forecasts = played([vehicle(at + skew_s * (i % every == 1), i) for i, at in enumerate(passing())])
    assert len(forecasts) >= 8 and {m["quality"] for m in forecasts.values()} == {"degraded"}
    assert "set the clock of every camera" in diagnose(subject)[0]


@pytest.mark.parametrize("skew_s", [-100, -400])
def test_a_camera_that_trails_by_minutes_is_waited_for(skew_s):
    stamps = [at + skew_s * (i % 2) for i, at in enumerate(passing())]
    subject, forecasts = played([vehicle(at, i) for i, at in enumerate(stamps)])
    for at in list(TRUTH)[1:8]:
        assert forecasts[at]["observed"] == sum(at <= stamp < at + STEP for stamp in stamps)
    assert not diagnose(subject)


@pytest.mark.parametrize("ids", [1, 4, 64, 256])
def test_reused_ids_are_a_fault_and_no_dead_sensor(ids):
    subject, forecasts = played([vehicle(at, i % ids) for i, at in enumerate(passing())])
    assert {m.get("reason") for m in forecasts.values()} == {"incomplete"} and "reuses them" in diagnose(subject)[0]


def test_a_vehicle_that_is_reported_as_it_passes_is_one_vehicle_and_no_fault():
    reports = sorted((at + wait_s, i) for i, at in enumerate(passing()) for wait_s in (0, 2, 9))
    subject, forecasts = played([vehicle(*report) for report in reports])
    assert [forecasts[at]["observed"] for at in list(TRUTH)[:9]] == list(TRUTH.values())[:9]
    assert subject.detector.account.repeats == 2 * len(passing()) and not subject.detector.account.dropped


@pytest.mark.parametrize("cars", [3, 9])
def test_old_reports_that_come_together_change_no_stored_count(cars):
    reports, now = [(at, vehicle(at, i)) for i, at in enumerate(passing())], MORNING + 8.5 * STEP
    reports += [(now, vehicle(MORNING + 100 + 700 * i, f"parked {i}")) for i in range(cars)]
    subject, forecasts = played([sample for _, sample in sorted(reports, key=lambda report: report[0])])
    assert series.logged(subject) == dict(list(TRUTH.items())[:9]) and is_right_or_said(forecasts)
    assert subject.detector.account.dropped == {"too_late": cars} and not diagnose(subject)


@pytest.mark.parametrize("ahead_s", [300, 3600, 365 * DAY_S])
def test_one_vehicle_from_the_future_cuts_no_interval_short_and_keeps_no_id_alive(ahead_s):
    samples = [vehicle(at, i) for i, at in enumerate(passing())]
    clean, _ = played(samples)
    samples.insert(2000, vehicle(samples[2000].time + ahead_s, "stray"))
    subject, forecasts = played(samples)
    assert [forecasts[at]["observed"] for at in list(TRUTH)[:9]] == pytest.approx(list(TRUTH.values())[:9], abs=1)
    assert len(subject.detector.intake.vehicles.ids) == len(clean.detector.intake.vehicles.ids) < 1000
    assert len(subject.snapshot()) < 1.05 * len(clean.snapshot())


def test_a_camera_that_dies_at_its_last_heartbeat_has_not_counted_0():
    subject, _ = played([Sample(MORNING + second, None, measure=HEARTBEAT) for second in range(0, STEP + 61, 60)])
    subject.silence(1)
    assert [m["observed"] for m in of_kind(subject.messages(), "forecast")] == [None]


@pytest.mark.parametrize("frozen", [1, 2, 3, 6])
def test_a_running_total_that_stalls_and_catches_up_is_never_ok(frozen):
    totals = [50_000 + sum(list(TRUTH.values())[:i]) for i in range(len(TRUTH) + 1)]
    totals[3 : 3 + frozen] = [totals[2]] * frozen
    subject, forecasts = played([Sample(MORNING + i * STEP, total, measure=TOTAL) for i, total in enumerate(totals)])
    assert is_right_or_said(forecasts) and forecasts[max(TRUTH)]["observed"] == TRUTH[max(TRUTH)]
    assert max(series.logged(subject).values()) < 1.1 * max(TRUTH.values())
    assert frozen > 3 or sum(series.logged(subject).values()) == pytest.approx(sum(TRUTH.values()))


def test_a_second_sender_under_the_station_s_name_is_a_fault():
    subject, _ = played([Sample(at - STEP * twin, y + twin) for at, y in TRUTH.items() for twin in (0, 1)])
    assert "a second sender" in diagnose(subject)[0]
