import math

import numpy as np
import pytest

from kerbcast.bundle.archive import Part
from kerbcast.kernels import layout
from kerbcast.kernels.unusual import surprise
from tests.reference import profile as reference
from tests.support.training_set import training_set_of


@pytest.fixture(scope="module")
def training():
    return training_set_of(missing=0.05)


@pytest.mark.parametrize("day", [12, 30, 34])
def test_the_profile_is_a_weighted_trimmed_mean_of_earlier_days(training, day):
    bank = training.bank
    start, kinds = bank.days[day, layout.START], bank.days[:, layout.KIND]
    earlier = bank.values[bank.margin : start].reshape(day, 96).astype(float)
    expected = reference.expected(earlier, kinds[:day], kinds[day], bank.profile)
    assert bank.tracks[layout.EXPECTED, start : start + 96] == pytest.approx(expected, rel=1e-4)
    assert bank.tracks[layout.SLOT_MEAN, start : start + 96] == pytest.approx(np.nanmean(earlier, axis=0), rel=1e-5)


def test_gaps_are_filled_and_the_residual_decays(training):
    tracks = training.bank.tracks[:, training.bank.margin : training.bank.head + 1].astype(float)
    seen = ~np.isnan(tracks[layout.VALUE])
    assert np.array_equal(tracks[layout.FILLED, seen], tracks[layout.VALUE, seen]) and np.isfinite(tracks[1:]).all()
    residuals = tracks[layout.FILLED] - tracks[layout.EXPECTED]
    for track, half_life_s in zip(range(layout.FAST, layout.DAILY + 1), (900, 5400, 21_600, 86_400), strict=False):
        assert tracks[track, -1] == pytest.approx(reference.decaying_mean(residuals, half_life_s / 900), abs=0.01)


def test_window_and_ridge_read_their_taps(training):
    bank, origin = training.bank, training.bank.head - 2  # 23:15 on a Sunday
    features, weights = np.array([(layout.FILLED, -1, 0), (layout.EXPECTED, 0, 1)]), np.tile([2.0, 3.0, 5.0], (4, 1))
    lag, ahead = bank.tracks[layout.FILLED, origin - 1], bank.tracks[layout.EXPECTED, origin + bank.steps]
    window = training.run(Part({"kind": "window"}, {"taps": features}), np.array([origin]))[0]
    assert window.T.tolist() == [[lag] * 4, ahead.tolist(), [23.5, 23.75, 0, 0.25], [6, 6, 0, 0], [1, 2, 3, 4]]
    ridge = training.run(Part({"kind": "ridge"}, {"taps": features, "weights": weights}), np.array([origin]))[0, :, 0]
    assert ridge == pytest.approx(2 * lag + 3 * ahead + 5)


def test_surprise_is_the_discounted_rarity_of_a_repeat_on_alike_days(training):
    bank = training.bank
    for position in range(bank.head - 3 * 96 + 2, bank.head - 2 * 96 - 1, 5):  # a Friday
        days = [back for back in range(1, 33) if (4 - back) % 7 < 5]
        near = np.array([position - 96 * back + i for back in days for i in (-1, 0, 1)])
        changes = bank.values[near] - bank.values[near - 1]
        odds = (np.isfinite(changes).sum() + 0.5) / ((changes == 0).sum() + 0.25)
        assert surprise(bank.view, position, False, False) == pytest.approx(np.clip(math.log(odds) - 1, 0, 4))
