import numpy as np
import pytest
import stumpy

from kerbcast.bundle.archive import Part
from kerbcast.methods.matrix_profile import MatrixProfile
from tests.support import series
from tests.support.training_set import training_set_of

LENGTH, COUNT, EXCLUSION = 8, 3, 5
PART = Part({"kind": "matrix-profile", "length": LENGTH, "count": COUNT, "exclusion": EXCLUSION, "step": 1.0})


@pytest.fixture(scope="module")
def training():
    """With gaps, and with a flat stretch each night."""
    history = series.history(days=10)
    return training_set_of(
        series.with_values(history, np.where(history.times % 86_400 < 10_000, 7, history.values)), 0.02
    )


def test_distances_and_continuations_match_stumpy(training):
    values = training.bank.values[: training.bank.head + 1].astype(float)
    whole = [at for at in range(len(values) - 200, len(values)) if not np.isnan(values[at - LENGTH + 1 : at + 1]).any()]
    flat = 0
    for origin, found in zip(whole, training.run(PART, np.array(whole)), strict=True):
        query = values[origin - LENGTH + 1 : origin + 1]
        profile = stumpy.mass(query, values[: origin - EXCLUSION])
        assert found[0, COUNT:] == pytest.approx(np.sort(profile)[:COUNT], abs=2e-3)
        flat += query.std() == 0
        start = int(profile.argmin())
        window, after = values[start : start + LENGTH], values[start + LENGTH]
        if query.std() and np.diff(np.sort(profile)[:2]) > 1e-3 and not np.isnan(after):
            moved = query.mean() + (after - window.mean()) * query.std() / window.std()
            assert found[0, 0] == pytest.approx(moved, rel=1e-4)
    assert flat > 2


def test_carrying_on_gives_the_same_bits_as_starting_afresh(training):
    origins = training.bank.head - np.array([90, 89, 88, 85, 60, 59, 0])
    afresh = np.concatenate([training.run(PART, origins[i : i + 1]) for i in range(len(origins))])
    assert np.array_equal(training.run(PART, origins), afresh)


def test_a_neighbour_is_never_closer_than_the_furthest_horizon(training):
    member = MatrixProfile(Part(PART.settings | {"exclusion": 0}), training.bank)
    for origin in range(training.bank.head - 96, training.bank.head):
        member.write(np.array([origin]), np.zeros((1, 4, 2 * COUNT), np.float32))
        assert member.windows.best[0].max() <= origin - 4
