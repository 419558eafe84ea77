import json

import pytest

from kerbcast.box.state.journal_events import DayPosted, Refused, Settled, Silence, as_text, from_text
from kerbcast.forecaster.intake.reading import Sample

SAMPLE = Sample(1_770_595_200, 23.0, 30, "north", 2, unit="mph", received=1.5)


@pytest.mark.parametrize(
    ("event", "up_to_version_3"),
    [
        (SAMPLE, [1_770_595_200, 23.0, 30, "north", 2, None, "count", False, "mph", False, False, 1.5]),
        (Sample(5, None), [5, None, 0, "", 1, None, "count", False, "", False]),  # saved before it had more fields
        (Refused("value", True), ["value", True]),
        (Silence(2), 2),
        (Settled(), "settle"),
        (DayPosted(), "day"),
    ],
)
def test_an_event_is_read_back_from_its_text_and_from_an_earlier_release_s(event, up_to_version_3):
    for text in (as_text(event), json.dumps(up_to_version_3)):
        found = from_text(text)
        assert (type(found), found) == (type(event), event)
