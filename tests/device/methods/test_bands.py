"""The day curve and the past-error bands, against their slow references."""

import numpy as np
import pytest

from kerbcast.bundle import read_bundle
from kerbcast.kernels.layout import EXPECTED, SPREAD
from kerbcast.kernels.stack import LOWER, UPPER
from kerbcast.methods.day_curve import day_rows
from kerbcast.methods.past_errors import PastErrors
from tests.reference import bands
from tests.support import series


@pytest.mark.parametrize("model", ["auto", "fpca"])
@pytest.mark.parametrize("seen", [0, 3, 40, 95])
def test_the_day_curve_is_the_conditional_mean(model, seen):
    content, readings = series.bundle(model=model), series.live(96 + seen)
    part, box = read_bundle(content, "").parts["day"], series.machine(content)
    series.feed(box, [reading for i, reading in enumerate(readings) if i not in (110, 133)])
    bank, residual = box.model.bank, part.settings["residual"]
    day, first = bank.day_of(bank.head + 1), bank.head + 1
    past = day_rows(bank, np.arange(day - 1, bank.day_of(bank.warm) - 1, -1), residual)
    today = np.where(
        np.isnan(bank.values[first - seen : first]), np.nan, day_rows(bank, np.array([day]), residual)[0, :seen]
    )
    expected = bands.day_curve(part.arrays, past, today)
    if residual:
        expected = bank.tracks[EXPECTED, first:][: 96 - seen] + bank.tracks[SPREAD, first:][: 96 - seen] * expected
    assert box.model.day.parts(first)[0] == pytest.approx(expected, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("method", ["hs", "hs-s", "mdst", "mdst-s"])
def test_a_past_error_band_is_the_quantiles_of_the_right_errors(method):
    content = series.bundle(model=f"knn:intervals={method}")
    part, bank = read_bundle(content, "").parts["errors"], series.machine(content).model.bank
    found = np.zeros((4, 3), np.float32)
    PastErrors(part, bank, 0.025).half_widths(bank.head, np.ones(4, np.float32), found)
    for errors, step, row in zip(part.arrays["errors"], bank.steps, found, strict=True):
        sample = bands.past_error_sample(errors, step, part.settings, 96)
        expected = np.quantile(sample, [0.025, 0.975], method="weibull")
        assert [-row[LOWER], row[UPPER]] == pytest.approx(expected, rel=1e-4)
