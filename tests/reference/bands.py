"""Slow, plain forms of the day curve and of the bands from past errors."""

import numpy as np


def day_curve(arrays, past_days, today):
    """The rest of a day, by conditioning the Gaussian of the whole day on the part seen, which may hold NaN.

    ``past_days`` are rows, the latest first.
    """
    mean, components, lags, stiffness, carry = (
        arrays[key].astype(float) for key in ("mean", "components", "lags", "stiffness", "carry")
    )
    curve, hour = mean.copy(), len(mean) // 24
    for weights, component in zip(lags, components, strict=True):
        curve += component * sum(w * (day - mean) @ component for w, day in zip(weights, past_days, strict=False))
    seen = np.flatnonzero(~np.isnan(today))
    if len(seen):
        covariance = components.T @ np.diag(1 / stiffness) @ components  # in units of the noise's variance
        gain = covariance[:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)] + np.eye(len(seen)))
        curve += gain @ (today[seen] - curve[seen])
        misfit = sum(today[s] - curve[s] for s in seen if s >= len(today) - hour) / hour
    else:
        misfit = (past_days[0] - mean)[-hour:].mean() - curve[0]
    return curve[len(today) :] + carry[: len(mean) - len(today)] * misfit


def past_error_sample(errors, step, settings, slots):
    """Arslan et al., section 6: the errors whose quantiles give the band ``step`` intervals after the last of them."""
    now, lags, known = len(errors) - 1, settings["lags"], np.nan_to_num(errors)

    def in_season(place):
        return any(abs(now + step - day * slots - place) <= settings["radius"] for day in range(1, now // slots + 2))

    def distance(place):
        return sum((lags - i) * (known[place - step - i] - known[now - i]) ** 2 for i in range(lags))

    places = [place for place in range(now, lags + step - 1, -1) if not np.isnan(errors[place])]
    places = list(filter(in_season, places)) if settings["seasonal"] else places
    return errors[(sorted(places, key=distance) if settings["similar"] else places)[: settings["count"]]]
