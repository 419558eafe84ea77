import gzip
import json
import math
import random
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kerbcast.errors import ReadingError
from kerbcast.forecaster.intake.reading import parse_reading
from kerbcast.forecaster.output.messages import encode
from tests.support import series
from tests.support.command import kerbcast
from tests.support.series import CUT

SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.integers(0, 40)
VALUES = st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner))
READINGS = st.fixed_dictionaries(
    {"time": VALUES | st.integers(-50, 200).map(lambda i: CUT + 300 * i), "flow": VALUES | st.integers(0, 900)},
    optional={
        "speed": VALUES,
        "station": VALUES,
        "lane": SCALARS,
        "lanes": SCALARS,
        "interval_s": st.just(300) | SCALARS,
    },
)


@pytest.fixture(scope="module")
def subject():
    return series.machine()


def test_a_reading_gives_a_sample_for_each_variable():
    text = '{"station": "S61", "time": "2026-03-02T08:00:00Z", "flow": 412, "speed": 88}'
    series.schema("reading").validate(json.loads(text))
    assert [(str(name), sample.value) for name, sample in parse_reading(text)] == [
        ("S61 flow", 412),
        ("S61 speed", 88),
    ]
    with pytest.raises(ReadingError, match="is not the topic's"):
        parse_reading(text, "S62")


@settings(max_examples=400)
@given(READINGS)
def test_any_json_is_served_or_cleanly_refused(subject, reading):
    with suppress(ReadingError):
        sample = parse_reading(json.dumps(reading), "S1")[0][1]
        for message in [] if isinstance(sample, ReadingError) else subject.feed(sample):
            assert json.loads(encode(message)) == message


def test_mangled_bytes_are_read_or_cleanly_refused():
    dice, sound, refused = random.Random(0), series.payload(CUT, 412, speed=88.5, lane=1, lanes=2).encode(), 0
    for _ in range(5000):
        start = dice.randrange(len(sound))
        junk = dice.choice([dice.randbytes(dice.randrange(4)), b"[" * 5000, b"9" * 5000, b"\\ud800", b"NaN"])
        try:
            parse_reading(sound[:start] + junk + sound[start + dice.randrange(4) :], "S1")
        except ReadingError:
            refused += 1
    assert 2500 < refused < 5000


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "gzip"])
def test_replay_names_a_bad_line_and_serves_the_next(tmp_path, encoding):
    (tmp_path / "S1.flow.kcb").write_bytes(series.bundle())
    first, second = (series.payload(*reading, station="S1") for reading in series.live(2))
    text = f"{first}\r\n\r\n{{oops\r\n{second}"
    (tmp_path / "live").write_bytes(gzip.compress(text.encode()) if encoding == "gzip" else text.encode(encoding))
    done = kerbcast("replay", "--bundles", tmp_path, tmp_path / "live")
    assert done.code == 0 and "live line 3: not JSON" in done.err
    assert list(map(json.loads, done.out.splitlines())) == series.feed(series.machine(), series.live(2))


@pytest.mark.parametrize("bad", ["n/a", [], True, "1e999"])
def test_a_bad_value_or_a_trailing_nul_does_not_cost_the_other_variables(bad):
    (_, flow), (_, speed) = parse_reading(series.payload(CUT, 412, speed=bad).encode() + b"\0", "S1")
    assert flow.value == 412 and speed.cause == "value"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("speed", [math.nan, math.inf, "\ud800"])
def test_a_message_that_is_not_strict_json_still_gives_its_sound_variables(encoding, speed):
    payload = json.dumps({"time": CUT, "flow": 412, "speed": speed}).encode(encoding)
    (_, flow), (_, refused) = parse_reading(payload, "S1")
    assert (flow.time, flow.value, refused.cause) == (CUT, 412, "value")
