"""Least absolute deviations, since forecasts are judged by absolute error and traffic has outliers."""

import numpy as np

from kerbcast.arrays import Doubles, Doubles2


def fit_absolute(x: Doubles2, y: Doubles, penalty: float, prior: Doubles, weights: Doubles | None = None) -> Doubles:
    """By reweighted least squares, drawn towards ``prior`` as if ``penalty`` rows agreed with it."""
    solution = prior
    for _ in range(6 if len(y) else 0):
        misses = np.abs(y - x @ solution)
        weighted = x.T * ((1.0 if weights is None else weights) / np.maximum(misses, 0.3 * np.median(misses) + 1e-9))
        products = weighted @ x
        ridge = np.diag(penalty * products.diagonal() / len(y) + 1e-9)
        solution = prior + np.linalg.solve(products + ridge, weighted @ (y - x @ prior))
    return solution
