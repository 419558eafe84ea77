import json

import pytest

from kerbcast.forecaster.intake.reading import Sample
from kerbcast.forecaster.output.messages import payload_of
from tests.support import series


@pytest.mark.parametrize("station", ["S1", 'A "40" \\ %s {0}', "Münster\x00\n", "half a pair \ud83d"])
def test_any_station_s_name_survives_in_compact_json(station):
    subject, readings = series.machine(series.renamed(series.bundle(), station)), series.live(110)
    for number, (time, value) in enumerate(readings):
        value = None if number == 5 else 431 if number > 90 else value + number % 3 / 7
        subject.take(Sample(time + 20, value))
    subject.write_day()
    messages = subject.writer.collect()
    assert [json.loads(payload_of(message)) for message in messages] == messages
    assert {(message["kind"], message["station"]) for message in messages} == {
        (kind, station) for kind in ("forecast", "day", "detector")
    }
    assert messages[0]["clock_offset_s"] == 20
    series.check_contract(messages)


def test_a_forecast_does_not_wait_for_the_day_curve_and_the_messages_are_the_same_whenever_it_is_drawn():
    late, written = series.machine(), []
    for reading in series.live(200):
        late.take(Sample(*reading))
        written += late.writer.collect()
        assert written[-1]["kind"] == "forecast"
    messages = written + late.messages()
    assert messages == series.feed(series.machine(), series.live(200))
    assert len(series.of_kind(messages, "day")) == 50
