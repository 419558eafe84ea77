import numpy as np
import pytest

from kerbcast.kernels.unusual import by_window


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
