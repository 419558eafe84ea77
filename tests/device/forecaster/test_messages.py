import doctest
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kerbcast.forecaster.intake.reading import Sample
from kerbcast.forecaster.output import template
from kerbcast.forecaster.output.messages import encode
from kerbcast.forecaster.output.template import BLANK, Template
from tests.support import series

THOUSANDTHS = st.integers(0, 12).flatmap(lambda digits: st.integers(0, 10**digits))


@given(st.lists(st.tuples(THOUSANDTHS, THOUSANDTHS, THOUSANDTHS), min_size=1, max_size=5))
def test_numbers_are_printed_as_python_prints_them(rows):
    numbers = np.array(rows) / 1000
    assert Template(" ".join(BLANK * numbers.size)).filled(numbers) == " ".join(map(repr, numbers.ravel().tolist()))


@pytest.mark.parametrize("numbers", [[np.nan], [np.inf], [-0.5], [2e9], [1.0, 2.0], []])
def test_a_number_that_no_message_may_hold_is_not_printed(numbers):
    with pytest.raises(ValueError, match="numbers from 0"):
        Template(BLANK).filled(np.array([numbers]))


def test_the_template_s_example_runs():
    result = doctest.testmod(template)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("station", ["S1", 'A "40" \\ %s {0}', "Münster\x00\n"])
def test_every_text_is_what_the_json_encoder_gives(station):
    subject, readings = series.machine(series.renamed(series.bundle(), station)), series.live(110)
    for number, (time, value) in enumerate(readings):
        value = None if number == 5 else 431 if number > 90 else value + number % 3 / 7
        subject.take(Sample(time + 20, value))
    subject.write_day()
    written = subject.writer.collect()
    messages = [json.loads(text) for _, text in written]
    assert [(message["kind"], encode(message)) for message in messages] == written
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
        assert written[-1].kind == "forecast"
    messages = [json.loads(text) for _, text in written] + late.messages()
    assert messages == series.feed(series.machine(), series.live(200))
    assert len(series.of_kind(messages, "day")) == 50
