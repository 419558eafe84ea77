"""A weekly seasonal ARIMA chosen by AIC, restated as weights on past days so that the device needs no filter."""

import itertools
import warnings

import numpy as np
from statsmodels.tsa.arima_process import ArmaProcess
from statsmodels.tsa.statespace.sarimax import SARIMAX

from kerbcast.arrays import Doubles

WEEK = 7
LAG_DAYS = 56
_FITTED_DAYS = 112


def forecast_weights(scores: Doubles, fitted_days: int = _FITTED_DAYS) -> Doubles:
    """Weights on the last LAG_DAYS scores, yesterday first. Scores are centred, so there is no intercept."""
    weights = np.zeros(LAG_DAYS)
    if len(scores) < 3 * WEEK or np.std(scores) < 1e-9:  # too little to fit: the thesis's commonest choice
        weights[WEEK - 1] = len(scores) >= WEEK
        return weights
    scale = float(np.std(scores))
    series = scores[-fitted_days:] / scale
    # AIC cannot compare orders of differencing, so that is settled first: by whether it shrinks the variance.
    differenced = int(np.var(series[WEEK:] - series[:-WEEK]) < np.var(series))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = []
        for p, q, seasonal_p, seasonal_q in itertools.product((0, 1, 2), (0, 1), (0, 1), (0, 1)):
            seasonal = (seasonal_p, differenced, seasonal_q, WEEK)
            try:
                fits.append(
                    SARIMAX(series, order=(p, 0, q), seasonal_order=seasonal, simple_differencing=True).fit(disp=False)
                )
            except np.linalg.LinAlgError:
                continue
    best = min(fits, key=lambda fit: fit.aic if np.isfinite(fit.aic) else np.inf)
    # The exact predictor from a finite past; cutting short the AR(infinity) form fails near an MA unit root.
    size = min(LAG_DAYS, len(scores)) - WEEK * differenced
    covariances = ArmaProcess(best.polynomial_reduced_ar, best.polynomial_reduced_ma).acovf(size + 1)
    places = np.arange(size)
    predictor = np.linalg.lstsq(covariances[np.abs(places[:, None] - places)], covariances[1:])[0]
    weights[:size] = predictor
    if differenced:
        weights[WEEK : WEEK + size] -= predictor
        weights[WEEK - 1] += 1
    return weights
