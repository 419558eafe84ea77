import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from kerbcast.bank import stored
from kerbcast.bundle import archive, read_bundle, write_bundle
from kerbcast.bundle.archive import Part, Parts
from tests.support import series
from tests.support.command import kerbcast

NAMES = st.from_regex(r"[a-z][a-z0-9_]{0,8}", fullmatch=True)
ARRAYS = arrays.arrays(st.sampled_from(["u1", "<u2", ">i4", "<i8", "<f4", ">f8"]), arrays.array_shapes(min_side=0))
SETTINGS = st.dictionaries(st.text(), st.text() | st.integers() | st.floats(allow_nan=False, allow_infinity=False))


@given(st.dictionaries(NAMES, st.builds(Part, SETTINGS, st.dictionaries(NAMES, ARRAYS, max_size=3)), max_size=3))
def test_parts_survive_the_round_trip_whatever_their_order(parts):
    content = archive.pack("test", 1, Parts(parts))
    found, _ = archive.unpack("test", 1, content)
    assert content == archive.pack("test", 1, Parts(reversed(parts.items()))) and found.keys() == parts.keys()
    for name, part in parts.items():
        assert found[name].settings == part.settings
        np.testing.assert_equal(found[name].arrays, part.arrays)


def test_a_bundle_written_again_is_the_same_bytes():
    assert write_bundle(read_bundle(series.bundle(), "").parts) == series.bundle()


@given(arrays.arrays(float, st.integers(1, 40), elements=st.floats(0, 20_000)), st.booleans())
def test_quantising_moves_a_reading_by_at_most_half_a_step(values, counts):
    step = stored.choose_step(values, counts, 2 * values.max() + 1)
    decoded = stored.decode(stored.encode(np.append(values, np.nan), step), step)
    assert np.isnan(decoded[-1]) and decoded[:-1] == pytest.approx(values, abs=0.51 * step)
    assert decoded[:-1].tolist() == [np.float32(stored.snap(value, step)) for value in values.tolist()]


@given(arrays.arrays(int, st.integers(1, 40), elements=st.integers(0, 15_000)))
def test_counts_are_kept_exactly(counts):
    step = stored.choose_step(counts.astype(float), True, 60_000)
    assert np.array_equal(stored.decode(stored.encode(counts.astype(float), step), step), counts)


def test_quantising_hardly_moves_a_forecast():
    def values(model):
        messages = series.feed(series.machine(series.bundle(model=model)), series.live(96))
        return np.array([f["value"] for m in series.of_kind(messages, "forecast") for f in m["forecasts"]])

    assert 0 < np.abs(values("lokrr") / values("lokrr:quantise=false") - 1).mean() < 0.001


def test_inspect_describes_a_bundle_and_names_a_damaged_one(tmp_path):
    path = tmp_path / "S1.flow.kcb"
    path.write_bytes(series.bundle())
    facts = json.loads(kerbcast("inspect", path, "--json").out)
    assert (facts["station"], facts["days"], len(facts["hourly_l_k_r"])) == ("S1", 35, 24)
    assert facts["validation"]["mae"] < facts["validation"]["naive_mae"]
    assert "test vectors pass" in kerbcast("inspect", path).out
    path.write_bytes(series.bundle()[:-100])
    done = kerbcast("inspect", path)
    assert done.code == 1 and f"{path}: is damaged" in done.err
    assert "is a folder; name one file in it" in kerbcast("inspect", tmp_path).err
