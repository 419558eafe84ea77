"""Training the neighbour methods: L, K and R for each hour of the day, loess, and fitted rank weights."""

import math
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from kerbcast.arrays import Doubles2, Doubles4, Ints, Ints2
from kerbcast.bundle.archive import Part
from kerbcast.kernels import neighbours
from kerbcast.kernels.layout import EXPECTED, FAST, FILLED, MEDIUM
from kerbcast.kernels.neighbours import ANY_TIME, VOTE, Grid
from kerbcast.kernels.stack import RELATIVE, SIZE
from kerbcast.kernels.trajectories import ERROR, POINT
from kerbcast.methods.neighbours import Neighbours
from kerbcast_tools.train.training_set import Trained, TrainingSet, spread_out

ROLES = (RELATIVE, RELATIVE, RELATIVE, RELATIVE, SIZE)
_TUNING_ORIGINS = 1500
_STACK_ORIGINS = 700
_PRIOR_ORIGINS = 150  # an hour's own evidence is weighed against the all-day evidence as if that were this many
_PUBLISHED_ORIGINS = 8000


def plain_part(training: TrainingSet, hourly: tuple[int, int, int], **settings: Any) -> Part:
    """Weighted Euclidean distance and a plain mean, unless ``settings`` say otherwise."""
    defaults = {
        "kind": "neighbours",
        "distance": "weighted",
        "p": 2,
        "head": 1,
        "tail": 2,
        "epsilon": 0.0,
        "delta": 2,
        "profile_weight": 0.0,
        "quantile": (1 - training.task.level) / 2,
        "outliers": "none",
        "z_limit": 2.0,
        "low_cut": 0.1,
        "high_cut": 0.1,
        "weights": "f1",
        "exponent": 2.0,
        "fitted": 0,
        "penalty": 0.0,
    }
    arrays: dict[str, Any] = {
        "hourly": np.tile(np.array(hourly, np.int16), (24, 1)),
        "smoother": np.zeros((0, 0)),
        "by_rank": np.zeros((len(training.bank.steps), 0)),
        "taps": lag_features(1),
    }
    return Part(defaults | settings, arrays)


def lag_features(lags: int) -> Ints2:
    return np.array([(FILLED, -lag, 0) for lag in range(lags)], np.int64)


def _with(part: Part, **arrays: Any) -> Part:
    return replace(part, arrays=part.arrays | arrays)


def _radii(training: TrainingSet, wanted: tuple[int, ...]) -> Ints:
    return np.unique(np.minimum(wanted, training.bank.slots // 12))


def choose_hourly(errors: Doubles4, hours: Ints) -> Ints2:
    """For each hour, the indices of the best L, K and R, shrunk to the all-day choice where evidence is thin."""
    flat = errors.reshape(len(errors), -1)
    usable = ~np.isnan(flat).any(axis=1)
    flat, hours = flat[usable], hours[usable]
    if not len(flat):
        return np.tile(np.array(errors.shape[1:]) // 2, (24, 1))
    overall = flat.mean(axis=0) / max(flat.mean(), 1e-12)
    chosen = []
    for hour in range(24):
        apart = np.minimum((hours - hour) % 24, (hour - hours) % 24)
        weights = np.maximum(1 - apart / 2, 0)
        own = weights @ flat
        chosen.append(np.argmin(weights.sum() * own / max(own.mean(), 1e-12) + _PRIOR_ORIGINS * overall))
    return np.column_stack(np.unravel_index(chosen, errors.shape[1:]))


def _tune_hourly(
    training: TrainingSet, part: Part, grid: Grid, all_day: bool = False, most: int = _TUNING_ORIGINS
) -> Part:
    origins = spread_out(training.tuning, most // (4 if grid.radii[0] == ANY_TIME else 1))
    widest = np.tile([values[-1] for values in grid], (24, 1))
    member = Neighbours(_with(part, hourly=widest), training.bank)
    errors = np.zeros((len(origins), *map(len, grid)))
    own_scratch = deepcopy(member.work)
    neighbours.try_grid(training.bank.view, origins, member.search, member.voting, grid, own_scratch, errors)
    hours = training.bank.slots_of(origins) * 24 // training.bank.slots
    chosen = choose_hourly(errors, hours)
    if all_day:
        chosen[:] = choose_hourly(errors, np.zeros_like(hours))[0]
    return _with(part, hourly=np.column_stack([values[chosen[:, i]] for i, values in enumerate(grid)]).astype(np.int16))


def train_for_stack(training: TrainingSet, vote: bool, regression: bool, tune: bool = True) -> Trained:
    """A trimmed mean of the neighbours, and a ridge regression on the nearest 200, both aware of the profile."""
    part = plain_part(training, (1, 1, 1), profile_weight=0.3, outliers="tail", low_cut=0.3, high_cut=0.3, quantile=0.1)
    scale = max(900 // training.task.calendar.interval_s, 1)
    grid = Grid(np.array([2, 4, 8]), np.array([12, 24, 40]), _radii(training, (scale, 3 * scale, 5 * scale)))
    middle = np.tile(np.array([values[len(values) // 2] for values in grid], np.int16), (24, 1))
    part = _tune_hourly(training, part, grid, most=_STACK_ORIGINS) if tune else _with(part, hourly=middle)
    features = [(FILLED, 0, 0), (FILLED, -1, 0), (FAST, 0, 0), (MEDIUM, 0, 0), (EXPECTED, 0, 0), (EXPECTED, 0, 1)]
    part.settings |= {"fitted": 150 * regression, "penalty": 0.03}
    part.arrays["taps"] = np.array(features, np.int64)
    columns = training.run(part, training.origins)
    if not vote:
        columns[:, :, :POINT] = np.nan
    voters = {VOTE: "neighbours"} if vote else {}
    if regression:
        return Trained(part, columns, ROLES, voters | {POINT: "local-regression"}, (ERROR,))
    return Trained(part, columns, ROLES, voters)


def loess_matrix(lags: int, span: int) -> Doubles2:
    """Local quadratics with tricube weights on the ``span`` nearest past points, evaluated at the last ``lags``."""
    places = np.arange(lags + span, dtype=np.float64)
    matrix = np.zeros((lags, len(places)))
    for row, place in zip(matrix, places[-lags:], strict=True):
        apart = np.abs(places - place)
        root = np.sqrt(np.maximum(1 - (apart / np.sort(apart)[span - 1]) ** 3, 0) ** 3)
        row[:] = np.linalg.pinv(np.vander(places - place, 3) * root[:, None])[-1] * root
    return matrix.round(12)


def train_knn(training: TrainingSet, options: dict[str, Any]) -> list[Trained]:
    """Habtemichael and Cetin: an hour of lags, ten candidates, from the same time on earlier days."""
    slots = training.bank.slots
    lags = min(options["lags"] or max(slots // 24, 2), neighbours.MAX_LAGS, slots // 2)
    part = plain_part(training, (lags, options["k"], 0), outliers="winsorise", weights="rank-exponent")
    part.settings["exponent"] = options["exponent"]
    if options["distance"] == "correlation":  # equation 1
        part.settings["distance"] = "pearson"
    if training.days < 2 * options["k"] + 7:  # with more days, K is under half of the candidates in any case
        part.settings["whole_count"] = True
    part.arrays["smoother"] = loess_matrix(lags, max(math.ceil(options["span"] * slots), 4))
    return [Trained(part, training.run_latest(part, _PUBLISHED_ORIGINS), ROLES, {VOTE: "knn"})]


def train_trajectories(training: TrainingSet, options: dict[str, Any]) -> list[Trained]:
    """Arslan et al., with the hourly models of section 5.3.2."""
    bank = training.bank
    settings = {key: value for key, value in options.items() if key not in ("seasonal", "intervals", "quantise")}
    if options["filter"] == "none":
        settings = {key: value for key, value in settings.items() if not key.startswith("filter")}
    settings["epsilon"] = options["epsilon"] or 0.1 * float(np.std(bank.values[training.observed[: 7 * bank.slots]]))
    by_rank = options["weights"] == "regression"
    part = plain_part(training, (1, 1, 1), **settings | ({"weights": "f1"} if by_rank else {}))
    radii = _radii(training, (0, 1, 3, 6)) if options["seasonal"] else np.array([ANY_TIME])
    grid = Grid(np.array([2, 4, 8, 14, 20]), np.array([10, 20, 40, 80]), radii)
    part = _tune_hourly(training, part, grid, all_day=by_rank)
    if by_rank:
        part = _with(part, by_rank=_rank_weights(training, part))
        part.settings["weights"] = "regression"
    return [Trained(part, training.run_latest(part, _PUBLISHED_ORIGINS), ROLES, {VOTE: "trajectories"})]


def _rank_weights(training: TrainingSet, part: Part) -> Doubles2:
    """Model 3 of section 5.1: least squares of the target on the continuations, nearest first."""
    bank, count = training.bank, int(part.arrays["hourly"][0, 1])
    member, out = Neighbours(part, bank), np.zeros((1, len(bank.steps), neighbours.COLUMNS), np.float32)
    found = {}
    for origin in spread_out(training.tuning, 3000).tolist():
        member.write(np.array([origin]), out)
        if len(nearest := member.nearest()) == count:
            found[origin] = nearest
    if len(found) < 10 * count:
        return np.zeros((len(bank.steps), 0))  # too little history: the plain mean stands in
    origins, positions, filled = np.array(list(found)), np.array(list(found.values())), bank.tracks[FILLED]
    designs = [np.column_stack([filled[positions + step], np.ones(len(found))]) for step in bank.steps]
    return np.array(
        [np.linalg.lstsq(x, filled[origins + step])[0] for x, step in zip(designs, bank.steps, strict=True)]
    )


def train_local_regression(training: TrainingSet, options: dict[str, Any]) -> list[Trained]:
    """Arslan et al., section 5.2: least squares on the nearest trajectories, with L, K and R chosen for the day."""
    origins = spread_out(training.tuning, 600 if options["seasonal"] else 300)
    targets = training.targets(origins)
    radii = _radii(training, (2, 6)).tolist() if options["seasonal"] else [ANY_TIME]
    parts = [
        _with(plain_part(training, (lags, 10, radius), fitted=count, penalty=1e-9), taps=lag_features(lags))
        for lags in (2, 4, 8)
        for count in (100, 200, 400)
        for radius in radii
    ]
    errors = np.array([np.abs(training.run(part, origins)[:, :, POINT] - targets).ravel() for part in parts])
    part = parts[int(np.argmin(errors[:, ~np.isnan(errors).any(axis=0)].sum(axis=1)))]
    return [Trained(part, training.run_latest(part, _PUBLISHED_ORIGINS), ROLES, {POINT: "local-regression"})]


def train_band_neighbours(training: TrainingSet, method: str) -> Trained:
    """ST, ST-S and its hourly form, of section 6.2. L, K and R are chosen by the Winkler score of the quantiles."""
    hourly, bank = method == "st-h", training.bank
    origins = spread_out(training.tuning, {"st": 300, "st-s": 600, "st-h": _TUNING_ORIGINS}[method])
    targets, penalty = training.targets(origins), 2 / (1 - training.task.level)
    radii = np.array([ANY_TIME]) if method == "st" else _radii(training, (2, 4, 6) if hourly else (4,))
    grid = Grid(np.array([2, 4, 8] if hourly else [4, 8]), np.array([40, 80, 160]), radii)
    scores = np.zeros((len(origins), *map(len, grid)))
    for index in np.ndindex(scores.shape[1:]):
        lags, count, radius = (int(values[i]) for values, i in zip(grid, index, strict=True))
        out = training.run(plain_part(training, (lags, count, radius)), origins)
        low, high = out[:, :, neighbours.LOW], out[:, :, neighbours.HIGH]
        outside = np.maximum(np.maximum(low - targets, targets - high), 0)
        scores[(slice(None), *index)] = (high - low + penalty * np.nan_to_num(outside)).sum(axis=1)
    chosen = choose_hourly(scores, bank.slots_of(origins) * 24 // bank.slots * hourly)
    chosen = np.column_stack([values[chosen[:, i] if hourly else chosen[[0] * 24, i]] for i, values in enumerate(grid)])
    part = _with(plain_part(training, (1, 1, 1)), hourly=chosen.astype(np.int16))
    return Trained(part, training.run_latest(part, _PUBLISHED_ORIGINS), ROLES, {}, for_trees=False)
