import pytest

from kerbcast.clock import DAY_S, HOUR_S, format_time
from kerbcast.forecaster.intake.reading import Sample
from tests.support import series
from tests.support.series import CUT, STEP, events, feed, live, machine, of_kind


def points(subject, readings):
    return [f["value"] for f in of_kind(feed(subject, readings), "forecast")[-1]["forecasts"]]


def arrive(subject, readings, start, gap_s):
    return [
        m
        for i, (time, value) in enumerate(readings)
        for m in subject.feed(Sample(time, value, received=start + gap_s * i))
    ]


@pytest.mark.parametrize("count", [3, 16, 300])
@pytest.mark.parametrize("shift", [HOUR_S, 23 * HOUR_S, 7 * DAY_S, 365 * DAY_S, -HOUR_S, -10 * HOUR_S])
def test_a_jump_of_any_size_and_length_is_undone_and_its_readings_moved_to_their_true_times(shift, count):
    readings, subject = live(60 + count + 6), machine()
    wrong = [(time + shift, value) for time, value in readings[60 : 60 + count]]
    messages = feed(subject, readings[:60] + wrong + readings[60 + count :])
    series.check_contract(messages)
    undone = [event for event in events(messages) if "shift_s" in event][-1]
    assert (undone["event"], undone["shift_s"], subject.model.doubt.episode) == ("clock_undone", -shift, None)
    assert series.banked(subject) == series.logged(subject) == dict(readings)
    assert [m["origin"] for m in of_kind(messages, "forecast")[-6:]] == [format_time(t) for t, _ in readings[-6:]]


@pytest.mark.parametrize("count", [1, 4, 40])
@pytest.mark.parametrize("shift", [23 * HOUR_S, 365 * DAY_S])
def test_stray_stamps_from_ahead_leave_no_trace(shift, count):
    readings, subject = live(30), machine()
    feed(subject, readings[:20] + [(CUT + shift + STEP * (20 + i), 400 + i) for i in range(count)])
    found, expected = (of_kind(m, "forecast")[-1] for m in (feed(subject, readings[20:]), feed(machine(), readings)))
    assert (found["origin"], found["forecasts"]) == (expected["origin"], expected["forecasts"])


@pytest.mark.parametrize("days", [1, 10, 30])
def test_a_hurried_backlog_is_learned_from_and_not_published(days):
    readings, subject, back = live(96 * days + 20), machine(), 96 * days + 10
    arrive(subject, readings[:10], 0, STEP)
    arrive(subject, readings[back : back + 1], 10**6, 0)
    assert arrive(subject, readings[10:50], 10**6 + 1, 0.2) == []
    assert len(of_kind(arrive(subject, readings[back + 1 : back + 2], 10**6 + 20, 0), "forecast")) == 1
    assert arrive(subject, readings[50:back], 10**6 + 21, 0.2) == []
    subject.settle()
    assert subject.messages() == []
    assert series.banked(subject) == series.logged(subject) == dict(readings[: back + 2])
    # Kernels that are solved again after a backlog are a few days fresher.
    assert points(subject, readings[back + 2 :]) == pytest.approx(points(machine(), readings), rel=3e-3)


def test_a_backlog_in_order_after_a_silence_is_published_only_from_its_end():
    readings, subject = live(40), machine()
    arrive(subject, readings[:10], 0, STEP)
    subject.silence(30)
    subject.messages()
    origins = [m["origin"] for m in of_kind(arrive(subject, readings[10:], 10**6, 0.1), "forecast")]
    assert origins == [format_time(time) for time, _ in readings[-2:]]
    assert series.banked(subject) == series.logged(subject) == dict(readings)


def test_hurried_readings_that_stop_short_of_a_jump_were_the_true_timeline():
    readings, subject = live(20), machine()
    arrive(subject, [*readings[:10], (CUT + 23 * HOUR_S, 50), *readings[10:]], 0, 0.1)
    subject.settle()
    messages = subject.messages()
    assert events(messages)[0]["event"] == "clock_undone" and subject.time == readings[-1][0]
    assert [m.get("reason") for m in of_kind(messages, "forecast")] == ["backfill"] * 7 + [None] * 3


@pytest.mark.parametrize("kept", [0, 12])
def test_a_reset_forgets_later_readings_and_keeps_seq(kept):
    readings, subject = live(30), machine()
    seq = feed(subject, readings[:12] + [(time + 365 * DAY_S, 2 * value) for time, value in readings])[-1]["seq"]
    subject.reset(CUT + (kept - 1) * STEP if kept else 0)
    assert events(subject.messages())[0]["seq"] == seq + 1
    found, expected = (of_kind(m, "forecast")[-1] for m in (feed(subject, readings[kept:]), feed(machine(), readings)))
    assert found["forecasts"] == expected["forecasts"] and found["seq"] > seq
