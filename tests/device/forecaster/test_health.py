import numpy as np
import pytest

from kerbcast.bundle import read_bundle
from kerbcast.clock import DAY_S, HOUR_S, format_time
from kerbcast_tools.demo import synthetic
from tests.support import series
from tests.support.series import CUT, feed, live, machine, of_kind

NINE = CUT + 9 * HOUR_S


def during(change, hours=4):
    return [(time, change(value) if NINE <= time < NINE + hours * HOUR_S else value) for time, value in live(96)]


def states(messages):
    return [message["state"] for message in of_kind(messages, "detector") if "event" not in message]


def banked(subject, hours=4):
    first = subject.model.bank.position_at(NINE)
    return np.isfinite(subject.model.bank.values[first : first + 4 * hours])


@pytest.mark.parametrize(("state", "value"), [("stuck", 431), ("zeros", 0), ("out_of_range", 9000), ("silent", None)])
def test_a_fault_is_reported_and_kept_out_of_the_bank(state, value):
    subject, readings = machine(), during(lambda _: value)
    messages = feed(subject, readings)
    series.check_contract(messages)
    assert [found for found in states(messages) if found != "incident"][-2:] == [state, "ok"]
    assert next(m for m in of_kind(messages, "detector") if m["state"] == state)["since"] == format_time(NINE)
    at_noon = of_kind(messages, "forecast")[48]
    assert at_noon["quality"] == "degraded" and 250 < at_noon["forecasts"][0]["value"] < 550
    assert feed(subject, readings) == [] and not banked(subject).any()


def test_an_incident_is_reported_and_kept():
    subject = machine()
    messages = feed(subject, during(lambda value: round(0.4 * value), 2))
    assert states(messages) == ["incident", "ok"] and of_kind(messages, "detector")[0]["direction"] == "below"
    assert banked(subject, 2).all()


def test_a_quiet_path_s_empty_nights_are_no_fault_but_an_empty_day_is():
    history = series.history(days=64, peak_per_hour=30)
    subject = machine(series.train(history.between(0, CUT)))
    readings = history.between(CUT, CUT + 28 * DAY_S).readings()
    assert not {"zeros", "stuck"} & set(states(feed(subject, readings)))
    assert "zeros" in states(feed(subject, [(time, 0) for time, _ in history.readings()[-96:]]))


def test_history_is_screened_by_the_same_rules():
    past = synthetic.with_incident(series.history().between(0, CUT), CUT - 10 * DAY_S, 2 * DAY_S, 0)
    past.values[1000:1040], past.values[1500] = 255, 14_000
    content = series.train(past)
    assert read_bundle(content, "").parts["about"].settings["kept_out"] == {
        "zeros": 192,
        "stuck": 40,
        "out_of_range": 1,
    }
    bank = machine(content).model.bank
    assert np.isnan(bank.values[bank.margin : bank.head + 1]).sum() == 233
