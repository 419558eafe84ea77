"""The weekly profile and the residual's decaying means, one value at a time."""

import numpy as np


def trimmed_mean(values, weights, trim):
    """The mean of the weighted distribution between two quantiles."""
    seen = ~np.isnan(values)
    order = np.argsort(values[seen])
    edges = np.clip(np.cumsum([0, *weights[seen][order]]) / weights[seen].sum(), trim, 1 - trim)
    return np.diff(edges) @ values[seen][order] / (1 - 2 * trim)


def triangle(row, half_width):
    window = half_width + 1 - np.abs(np.arange(-half_width, half_width + 1))
    return np.convolve(row, window, "same") / np.convolve(np.ones(len(row)), window, "same")


def expected(days, kinds, kind, settings):
    """``days`` are the earlier days' readings by slot, oldest first."""
    weights = settings.affinity[kind, kinds] * settings.memory ** np.arange(len(days))[::-1]
    broad = np.array([trimmed_mean(column, weights, settings.trim) for column in days.T])
    fine = np.array([trimmed_mean(column, np.sqrt(weights), min(settings.trim, 0.3)) for column in days.T])
    return triangle(broad, settings.smoothing) + settings.detail * (fine - triangle(fine, settings.smoothing))


def decaying_mean(residuals, half_life):
    """At the last residual, with none before the first."""
    keep = 0.5 ** (1 / half_life)
    return (1 - keep) * keep ** np.arange(len(residuals))[::-1] @ residuals
