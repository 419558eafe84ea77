import numpy as np
import pytest

from kerbcast.kernels.unusual import by_window, mean_by_hour, shares_of_least


@pytest.mark.parametrize("weighted", [True, False])
@pytest.mark.parametrize("per_hour", [1, 4, 12])
def test_a_window_s_deviation_is_the_median_of_its_hours_ratios(per_hour, weighted):
    seen, expected = np.random.default_rng(per_hour).integers(0, 60, (2, 3 * 14 * per_hour + 5)).astype(float)
    found = np.empty(3)
    by_window(seen, expected, per_hour, 0.5, weighted, np.empty((2, 14)), found)
    for window, deviation in enumerate(found):
        own, usual = (row[::-1][: 42 * per_hour].reshape(3, 14, -1)[window].sum(axis=1) for row in (seen, expected))
        cushion = usual.mean() / 100 + 0.5
        ratios, weights = np.log((own + cushion) / (usual + cushion)), usual + cushion if weighted else np.ones(14)
        assert deviation == pytest.approx(np.quantile(ratios, 0.5, method="inverted_cdf", weights=weights))


def test_a_stretch_s_share_is_of_the_quietest_usual_day_and_is_1_where_it_says_nothing():
    day, usual, found = np.array([10, 20, np.nan, 5, 1.0]), np.array([[40.0] * 5, [90, 10, 50, 4, 4]]), np.empty(5)
    shares_of_least(day, usual, 0.5, 2, 10.0, found)
    assert found == pytest.approx([30 / 40, 1, 1, 1, 11 / 40])


def test_an_hour_has_a_mean_if_half_of_it_is_there():
    found = np.empty(3)
    mean_by_hour(np.array([[1, 2, 3, 6], [np.nan, 2, np.nan, 6], [np.nan, np.nan, np.nan, 6]]), found)
    assert found == pytest.approx([3, 4, np.nan], nan_ok=True)
