"""Training the day curve: splines, principal components, score forecasts and bootstrap bands (Wagner-Muns, 2017)."""

from dataclasses import replace
from typing import Any

import numpy as np

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.bundle.archive import Part
from kerbcast.kernels.layout import FILLED, LENGTH, START
from kerbcast.methods.day_curve import DayCurve, day_rows
from kerbcast_tools.train.features import fit_absolute
from kerbcast_tools.train.training_set import TrainingSet

LEVEL = 0.9
SPLINES = 32
_BAND_DAYS = 84
_RESAMPLES = 200
_LAG_DAYS = 21
_CARRY_HALF_LIFE_HOURS = 1.5


def spline_basis(slots: int, count: int) -> Doubles2:
    """Orthonormal columns that span ``count`` cubic B-splines, or as many as the day's slots allow."""
    count = min(count, slots * 3 // 4)
    knots = np.concatenate([[0] * 3, np.linspace(0, 1, count - 2), [1] * 3])
    places = np.linspace(0, np.nextafter(1, 0), slots)[:, None]
    splines = ((knots[:-1] <= places) & (places < knots[1:])).astype(np.float64)
    for degree in (1, 2, 3):  # Cox and de Boor: each spline is a blend of two of one degree less
        widths = knots[degree:] - knots[:-degree]
        rising = (places - knots[:-degree]) / np.where(widths > 0, widths, 1)
        splines = (rising * splines)[:, :-1] + ((1 - rising) * splines)[:, 1:]
    return np.linalg.qr(splines)[0]


def principal_components(rows: Doubles2, basis: Doubles2, variance: float, most: int) -> Doubles2:
    """The fewest components of the smoothed, centred rows that explain this share of their variance."""
    coefficients = rows @ basis
    sizes, vectors = np.linalg.eigh(coefficients.T @ coefficients)
    sizes, vectors = np.maximum(sizes[::-1], 0), vectors[:, ::-1]
    count = min(int(np.searchsorted(np.cumsum(sizes), variance * sizes.sum())) + 1, most, len(sizes))
    components = (basis @ vectors[:, :count]).T
    signs = np.sign(components[np.arange(count), np.abs(components).argmax(axis=1)])
    return np.asarray(components * signs[:, None])


def bootstrap_band(errors: Doubles2, pooling: int) -> Doubles2:
    """Section 4.4: whole days of errors are resampled, and each slot's quantiles averaged over the resamples.

    Each slot also takes in the errors of ``pooling`` slots on either side.
    """
    random, tail = np.random.default_rng(0), (1 - LEVEL) / 2
    padded = np.pad(errors, ((0, 0), (pooling, pooling)), constant_values=np.nan)
    pooled = np.lib.stride_tricks.sliding_window_view(padded, 2 * pooling + 1, axis=1)  # day, slot, offset
    flat = pooled.transpose(1, 0, 2).reshape(errors.shape[1], -1)
    order = np.argsort(flat, axis=1)
    ordered, days = np.take_along_axis(flat, order, axis=1), order // (2 * pooling + 1)
    present, slots, band = ~np.isnan(ordered), np.arange(len(flat)), np.zeros((2, len(flat)))
    overall = np.nanquantile(errors, [tail, 1 - tail])
    for _ in range(_RESAMPLES):
        copies = np.bincount(random.integers(len(errors), size=len(errors)), minlength=len(errors))
        passed = np.cumsum(copies[days] * present, axis=1)
        total = passed[:, -1]
        for side, probability in enumerate((tail, 1 - tail)):
            rank = np.clip(np.rint(probability * (total + 1)), 1, np.maximum(total, 1))
            found = ordered[slots, (passed >= rank[:, None]).argmax(axis=1)]
            band[side] += np.where(total >= 10, found, overall[side]) / _RESAMPLES
    return np.maximum(band * [[-1], [1]], 0)


def _whole_days(training: TrainingSet) -> Ints:
    """Days past the warm-up that have ended, and were mostly observed."""
    bank = training.bank
    ends = bank.days[:, START] + bank.days[:, LENGTH]
    counts = np.diff(np.searchsorted(training.observed, np.append(bank.days[0, START], ends)))
    ended = ends <= bank.head + 1
    ended &= bank.days[:, START] >= bank.warm - bank.slots // 2
    return np.flatnonzero(ended & (counts >= max(counts.max() / 2, 1)))


def untrained_curve(training: TrainingSet, residual: bool) -> Part:
    """With ``residual``, this gives the profile itself, in a wide band."""
    slots = training.bank.slots
    arrays = {
        "mean": np.zeros(slots),
        "components": np.full((1, slots), slots**-0.5),
        "lags": np.zeros((1, 1)),
        "stiffness": np.ones(1),
        "carry": residual * 0.6 * 0.5 ** ((np.arange(slots) + 1) * 24 / slots / _CARRY_HALF_LIFE_HOURS),
        "band": np.full((2, slots), 2.5),
        "narrowing": np.ones(slots),
    }
    return Part({"kind": "day-curve", "level": LEVEL, "residual": residual}, arrays)


def _with(part: Part, **arrays: Any) -> Part:
    return replace(part, arrays=part.arrays | {key: np.asarray(array, np.float32) for key, array in arrays.items()})


def _errors(training: TrainingSet, part: Part, days: Ints, slot: int) -> tuple[Doubles2, float]:
    """Forecasting each day from a slot on: the errors by slot in units of their size, and the total absolute error."""
    bank, curve = training.bank, DayCurve(part, training.bank)
    errors, total = np.full((len(days), bank.slots), np.nan), 0.0
    for row, first in zip(errors, bank.wall_positions(days, np.array([slot]))[:, 0].tolist(), strict=True):
        values, sizes, slots = curve.parts(first)
        readings = bank.values[first : first + len(values)]
        row[slots] = np.where(
            np.isnan(readings), np.nan, (bank.tracks[FILLED, first : first + len(values)] - values) / sizes
        )
        total += float(np.nansum(np.abs(readings - bank.from_working(values))))
    return errors, total


def _finish(training: TrainingSet, part: Part, days: Ints, stiffness: Doubles, pooling: int) -> Part:
    """Choose how far a revision trusts the hours seen, and size the bands."""
    slots, recent = training.bank.slots, days[-_BAND_DAYS:]
    starts = [slots * hour // 24 for hour in (6, 9, 13, 17)]
    options = [_with(part, stiffness=np.maximum(stiffness * factor, 1e-5)) for factor in (1, 4, 16, 64, 1000)]
    part = min(options, key=lambda option: sum(_errors(training, option, recent[-42:], s)[1] for s in starts))
    ahead = _errors(training, part, recent, 0)[0]
    if np.isnan(ahead).all():
        return part
    revised = [(start, _errors(training, part, recent, start)[0]) for start in starts]
    narrowing = np.ones(slots)
    for hour in range(12):
        leads = slice(hour * slots // 24, (hour + 1) * slots // 24)
        now = sum(np.nansum(np.abs(errors[:, start:][:, leads])) for start, errors in revised)
        before = sum(np.nansum(np.abs(ahead[:, start:][:, leads])) for start in starts)
        narrowing[leads.start :] = np.clip((now + 1e-6) / (before + 1e-6), 0.4, 1.1)
    band = bootstrap_band(ahead, pooling)
    if part.settings["residual"]:  # a few days understate the tails, so they are drawn towards a wide default
        band = (len(recent) * band + 2 * part.arrays["band"]) / (len(recent) + 2)
    return _with(part, band=band, narrowing=narrowing)


def _stiffness(rows: Doubles2, components: Doubles2, misses: Doubles2) -> Doubles:
    noise = float(np.mean((rows - rows @ components.T @ components) ** 2))
    return np.asarray((noise + 1e-9) / (np.mean(misses**2, axis=0) + 1e-9))


def train_residual_curve(training: TrainingSet) -> Part:
    """For ``auto``: components of the residual from the profile, with autoregressive scores."""
    bank, days, part = training.bank, _whole_days(training), untrained_curve(training, True)
    if len(days) < 3:
        return part
    rows = day_rows(bank, days, True)
    components = principal_components(rows, spline_basis(bank.slots, SPLINES), 0.9, min(6, len(days) // 4 + 1))
    first = bank.day_of(bank.warm)
    scores = day_rows(bank, np.arange(first, days[-1] + 1), True) @ components.T
    past = np.vstack([np.zeros((_LAG_DAYS, len(components))), scores])
    lagged = np.stack([past[days - first + _LAG_DAYS - lag] for lag in range(1, _LAG_DAYS + 1)], axis=2)
    # Three shapes of memory: yesterday, the last few days, and this weekday in the last weeks.
    shapes = np.zeros((3, _LAG_DAYS))
    shapes[0, 0], shapes[1], shapes[2, 6::7] = 1, 0.2 * 0.8 ** np.arange(_LAG_DAYS), (0.6, 0.3, 0.1)
    lags = np.array(
        [
            fit_absolute(lagged[:, k] @ shapes.T, scores[days - first, k], 50, np.array([0.1, 0.1, 0])) @ shapes
            for k in range(len(components))
        ]
    )
    part = _with(part, components=components, stiffness=np.ones(len(lags)))
    options = [_with(part, lags=lags * share) for share in (0.0, 0.5, 1.0)]
    part = min(options, key=lambda option: _errors(training, option, days[-2 * _BAND_DAYS :], 0)[1])
    misses = scores[days - first] - (lagged * part.arrays["lags"]).sum(axis=2)
    return _finish(training, part, days, _stiffness(rows, components, misses), max(bank.slots // 24, 1))


def train_published_curve(training: TrainingSet, options: dict[str, Any], before: int) -> Part:
    """As in the thesis: components of the readings, and a weekly seasonal ARIMA for each one's scores.

    Only the days that end before position ``before`` are learned from.
    """
    from kerbcast_tools.train.sarima import forecast_weights  # statsmodels takes a second to import

    bank, days = training.bank, _whole_days(training)
    days = days[bank.days[days, START] + bank.days[days, LENGTH] <= before]
    if len(days) < 3:
        return untrained_curve(training, True)
    basis = spline_basis(bank.slots, options["splines"])
    rows = day_rows(bank, days, False)
    mean = rows.mean(axis=0) @ basis @ basis.T
    components = principal_components(rows - mean, basis, options["variance"], 12)
    first = bank.day_of(bank.warm)
    scores = (day_rows(bank, np.arange(first, days[-1] + 1), False) - mean) @ components.T
    lags = np.array([forecast_weights(column) for column in scores.T])
    part = _with(untrained_curve(training, False), mean=mean, components=components, lags=lags)
    misses = scores[7:] - scores[:-7] if len(scores) > 9 else scores
    late = days[days >= first + 7]
    stiffness = _stiffness(rows - mean, components, misses)
    return _finish(training, _with(part, stiffness=np.ones(len(lags))), late if len(late) >= 3 else days, stiffness, 0)
