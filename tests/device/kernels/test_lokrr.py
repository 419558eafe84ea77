import numpy as np
import pytest
from scipy.spatial.distance import pdist

from kerbcast.bundle.archive import Part
from kerbcast.kernels.layout import FILLED, SLOT_MEAN
from kerbcast.methods.lokrr import Lokrr
from tests.reference.lokrr import ExactKernel, base_ridge, rbf
from tests.support.training_set import training_set_of

DAYS, WINDOW, STEP, MULTIPLE = 20, 2, 4, 0.5


@pytest.fixture(scope="module")
def bank():
    return training_set_of().bank


def forecast(bank, origin, rank, quantised=False):
    settings = {"first_horizon": 3, "horizons": 1, "residual": False, "days": DAYS}
    features = np.array([(FILLED, 0, 0), (FILLED, -STEP, 0), (SLOT_MEAN, 0, 0)])
    choices = np.tile([WINDOW, 0.5, MULTIPLE], (96, 1))
    member = Lokrr(
        Part(settings | {"rank": rank, "quantised": quantised}, {"taps": features, "choices": choices}), bank
    )
    out = np.zeros((1, 4, 1), np.float32)
    member.write(np.array([origin]), out)
    assert np.isnan(out[0, :3]).all()
    return out[0, 3, 0], member


def rows(bank, origin, days_back):
    positions = np.array([origin - 96 * back + i for back in days_back for i in range(-WINDOW, WINDOW + 1)])
    return inputs(bank, positions), bank.values[positions + STEP].astype(float)


def inputs(bank, positions):
    return np.column_stack([bank.values[positions], bank.values[positions - STEP], bank.tracks[SLOT_MEAN, positions]])


@pytest.mark.parametrize("back", [10, 40, 63, 85])
def test_a_full_rank_kernel_equals_the_exact_one_slid_by_inverse_updates(bank, back):
    origin = bank.head - back
    found, member = forecast(bank, origin, 128)
    x, y = rows(bank, origin, range(DAYS, 0, -1))
    deviations = x.std(axis=0)
    sigma = 1 / (member.kernels.scales[bank.slot_of(origin)] * deviations * np.sqrt(2))
    assert sigma == pytest.approx(sigma[0], rel=1e-3)
    assert sigma[0] ** 2 == pytest.approx(np.median(pdist(x / deviations, "sqeuclidean")), rel=0.35)

    yesterday_x, yesterday_y = rows(bank, origin, range(DAYS + 1, 1, -1))
    exact = ExactKernel(yesterday_x / deviations, yesterday_y, sigma[0], MULTIPLE * base_ridge(x, y))
    for row, target in zip(*rows(bank, origin, [1]), strict=True):
        exact.drop_oldest()
        exact.add(row / deviations, target)
    matrix = rbf(x / deviations, x / deviations, sigma[0]) + exact.ridge * np.eye(len(x))
    assert exact.inverse @ matrix == pytest.approx(np.eye(len(x)), abs=1e-4)
    assert found == pytest.approx(exact.predict(inputs(bank, np.array([origin]))[0] / deviations), abs=0.005 * y.std())


def test_rank_32_in_int16_is_close_to_full_rank_in_floats(bank):
    for origin in range(bank.head - 96, bank.head, 7):
        spread = rows(bank, origin, range(DAYS, 0, -1))[1].std()
        small, member = forecast(bank, origin, 32, quantised=True)
        assert small == pytest.approx(forecast(bank, origin, 32)[0], abs=0.005 * spread)
        assert small == pytest.approx(forecast(bank, origin, 128)[0], abs=0.15 * spread)
    assert np.array_equal(member.save().arrays["weights"], member.kernels.weights)


def test_with_too_few_rows_it_sits_out(bank):
    assert np.isnan(forecast(bank, bank.warm + 100, 32)[0])
