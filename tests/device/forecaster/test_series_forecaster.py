import datetime
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import kerbcast
from kerbcast.clock import DAY_S, HOUR_S, format_time, parse_time
from kerbcast.errors import ReadingError
from kerbcast.forecaster.intake.reading import Sample
from kerbcast.kernels.layout import EXPECTED
from kerbcast_tools.demo import synthetic
from tests.support import series
from tests.support.series import CUT, STEP, feed, live, machine, of_kind


def errors(messages, readings):
    actual = dict(readings)
    last = [message["forecasts"][-1] for message in of_kind(messages, "forecast")]
    return np.array([abs(f["value"] - actual[at]) for f in last if (at := parse_time(f["time"])) in actual])


def test_the_public_interface_takes_any_form_of_time(tmp_path):
    (tmp_path / "a.kcb").write_bytes(series.bundle())
    forecaster = kerbcast.Forecaster(kerbcast.load_bundle(tmp_path / "a.kcb"))
    times = ["2026-02-09T01:00:00+01:00", CUT + STEP, datetime.datetime(2026, 2, 9, 0, 30, tzinfo=datetime.UTC)]
    messages = [forecaster.feed(time, value)[0] for time, value in zip(times, (30, None, 28.0), strict=True)]
    assert [(m["origin"][11:16], m["observed"], m.get("reason")) for m in messages] == [
        ("00:00", 30, None),
        ("00:15", None, "missing"),
        ("00:30", 28, "gap"),
    ]
    assert [f["horizon_s"] for f in messages[0]["forecasts"]] == [900, 1800, 2700, 3600]
    assert forecaster.feed(datetime.datetime(2026, 2, 9, 0, 45), 5)[0]["origin"] == "2026-02-09T00:45:00Z"
    with pytest.raises(kerbcast.ReadingError, match="no time of day"):
        forecaster.feed("2026-02-10", 5)


def test_repeated_readings_change_nothing():
    readings, subject = live(60), machine()
    again = [pair for i, reading in enumerate(readings) for pair in (reading, (reading[0], 999), readings[i // 2])]
    assert feed(subject, again) == feed(machine(), readings)


def test_a_late_reading_is_learned_from_and_publishes_nothing():
    readings, subject = live(41), machine()
    assert of_kind(feed(subject, readings[:37] + readings[38:40]), "forecast")[-1]["reason"] == "gap"
    assert feed(subject, readings[37:38]) == []
    found, expected = feed(subject, readings[40:])[0], of_kind(feed(machine(), readings), "forecast")[-1]
    assert found["quality"] == "ok"
    assert [f["value"] for f in found["forecasts"]] == [f["value"] for f in expected["forecasts"]]


def test_the_day_goes_out_at_midnight_and_is_revised_hourly():
    days = of_kind(feed(machine(), live(96)), "day")
    assert [len(day["values"]) for day in days] == [*range(92, 0, -4), 96]
    assert (days[-1]["origin"], days[-1]["start"]) == ("2026-02-09T23:45:00Z", "2026-02-10T00:00:00Z")


def test_the_rest_of_the_day_follows_the_part_seen():
    def afternoon(factor):
        return sum(of_kind(feed(machine(), [(t, round(v * factor)) for t, v in live(48)]), "day")[-1]["values"][:12])

    assert afternoon(0.85) < 0.96 * afternoon(1) < 0.96 * afternoon(1.15)


@pytest.mark.parametrize(("change", "length"), [("2026-03-29", 92), ("2026-10-25", 100)])
def test_it_follows_the_wall_clock_through_a_clock_change(change, length):
    cut = parse_time(f"{change}T00:00:00Z") - 2 * DAY_S
    history = synthetic.station("S1", days=34, start=cut - 28 * DAY_S)
    readings = history.between(cut, cut + 5 * DAY_S).readings()
    messages = feed(machine(series.train(history.between(0, cut))), readings)
    series.check_contract(messages)
    days = [day for day in of_kind(messages, "day") if len(day["values"]) >= 92 and day["start"][11:13] != "01"]
    assert any(len(day["values"]) == length for day in days)
    assert len(of_kind(messages, "forecast")) == len(readings) and not of_kind(messages, "detector")
    after = errors(messages, readings)[3 * 96 : 4 * 96]  # the Monday
    assert after.mean() < 0.1 * np.mean([value for _, value in readings[3 * 96 : 4 * 96]])


def test_a_holiday_is_expected_to_be_quiet():
    good_friday = parse_time("2026-04-03T07:00:00Z")
    past = series.history().between(good_friday - 30 * DAY_S, good_friday)
    plain, aware = (machine(series.train(past, holidays=place)).model.bank for place in ("", "GB-ENG"))
    assert aware.tracks[EXPECTED, aware.head + 1] < 0.7 * plain.tracks[EXPECTED, plain.head + 1]


def test_a_bundle_two_months_old_resumes_with_no_flood():
    readings = live(3 * 96, start=CUT + 63 * DAY_S)
    messages = feed(machine(), readings)
    assert len(of_kind(messages, "forecast")) == len(readings) and messages[0]["origin"] == format_time(readings[0][0])
    assert errors(messages, readings).mean() < 0.1 * np.mean([value for _, value in readings])


def test_live_readings_join_the_profile():
    subject, readings = machine(), [(time, round(1.08 * value)) for time, value in live(35 * 96)]
    plain = machine()
    feed(plain, live(35 * 96))
    feed(subject, readings)
    ours, theirs = (each.model.bank.weekly_profile()[:5].mean() for each in (subject, plain))
    assert 1.04 * theirs < ours < 1.09 * theirs


@pytest.mark.parametrize(("time", "value"), [(0, 5), (4_070_908_800, 5), (CUT, 1e6), (CUT, -1)])
def test_a_refused_reading_poisons_nothing(time, value):
    subject = machine()
    with pytest.raises(ReadingError):
        subject.feed(Sample(time, value))
    assert feed(subject, live(8)) == feed(machine(), live(8))


def test_one_stamp_from_next_year_is_undone_by_the_next_true_one():
    readings, subject = live(12), machine()
    feed(subject, [*readings[:6], (CUT + 365 * DAY_S, 40)])
    found, expected = (of_kind(m, "forecast")[-1] for m in (feed(subject, readings[6:]), feed(machine(), readings)))
    assert (found["origin"], found["forecasts"]) == (expected["origin"], expected["forecasts"])


def test_a_collapse_unlike_any_in_the_history_is_followed():
    readings = live(50, "speed")
    jam = [*readings[:46], *((time, 30.0) for time, _ in readings[46:49])]
    nearest = of_kind(feed(machine(series.bundle("speed")), jam), "forecast")[-1]["forecasts"][0]
    assert nearest["lower"] < 30 < nearest["value"] < 50 and readings[49][1] > 95


def test_bands_widen_while_a_detector_is_silent():
    subject, unbroken = machine(), machine()
    feed(subject, live(40))
    for _ in range(16):
        subject.silence(1)
    last = series.of_kind(subject.messages(), "forecast")[-1]["forecasts"][0]
    usual = of_kind(feed(unbroken, live(56)), "forecast")[-1]["forecasts"][0]
    assert last["time"] == usual["time"] and last["upper"] - last["lower"] > 1.2 * (usual["upper"] - usual["lower"])


def test_a_broken_onnxruntime_changes_no_message(monkeypatch):
    content = series.bundle()
    before = feed(machine(content), live(96))
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert feed(machine(content), live(96)) == before


def test_forecasters_that_are_fed_from_two_threads_do_not_change_each_other():
    content, starts = series.bundle("speed"), (CUT, CUT + 8 * HOUR_S)
    alone = [feed(machine(content), live(600, "speed", start)) for start in starts]
    subjects, switch_s = [machine(content) for _ in starts], sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(2) as pool:
            assert list(pool.map(feed, subjects, [live(600, "speed", start) for start in starts])) == alone
    finally:
        sys.setswitchinterval(switch_s)


def test_past_a_year_the_oldest_days_go_and_a_restart_is_still_exact():
    history = synthetic.station("S1", days=410, interval_s=HOUR_S)
    content, readings = (
        series.train(history.between(0, synthetic.START + 370 * DAY_S)),
        history.readings()[370 * 24 :],
    )
    subject, resumed = machine(content), machine(content)
    size = len(subject.snapshot())
    messages = feed(subject, readings[:500])
    series.resume(resumed, subject)
    assert subject.model.bank.dropped and len(subject.snapshot()) < 1.1 * size
    later = feed(subject, readings[500:])
    assert feed(resumed, readings[500:]) == later
    assert errors(messages + later, readings).mean() < 0.1 * history.values.mean()
