import numpy as np
import pytest

from kerbcast.kernels import neighbours
from kerbcast.kernels.layout import FILLED
from kerbcast.kernels.neighbours import ANY_TIME, HIGH, LOW, VOTE, Grid
from kerbcast.kernels.trajectories import DISTANCES, OUTLIER_RULES, POINT, WEIGHTINGS
from kerbcast.methods.neighbours import Neighbours
from kerbcast_tools.train.neighbours import lag_features, loess_matrix, plain_part
from tests.reference import neighbours as reference
from tests.support.training_set import training_set_of

LAGS, COUNT, RADIUS = 6, 15, 2
METRIC = {"p": 3, "head": 2, "tail": 1, "epsilon": 30.0, "delta": 1}


@pytest.fixture(scope="module")
def training():
    return training_set_of(missing=0.05)


def candidates(bank, origin, radius):
    """Observed, with the furthest target observed by the origin, and near this time of day."""
    return [
        at
        for at in range(bank.warm, origin - 3)
        if not np.isnan(bank.values[at] + bank.values[at + 4])
        and (radius == ANY_TIME or min((at - origin) % 96, (origin - at) % 96) <= radius)
    ]


def search(bank, origin, measure=reference.weighted, count=COUNT, radius=RADIUS):
    def trajectory(at):
        return bank.tracks[FILLED, at - LAGS + 1 : at + 1].astype(float)

    return reference.nearest(trajectory, origin, candidates(bank, origin, radius), measure, count)


def run(training, part, origin):
    member, out = Neighbours(part, training.bank), np.zeros((1, 4, neighbours.COLUMNS), np.float32)
    member.write(np.array([origin]), out)
    return member.nearest().tolist(), out[0]


@pytest.mark.parametrize("name", DISTANCES)
def test_each_distance_finds_the_neighbours_of_a_plain_search(training, name):
    part, measure = (
        plain_part(training, (LAGS, COUNT, RADIUS), distance=name, **METRIC),
        reference.distances(**METRIC)[name],
    )
    for origin in training.bank.head - np.array([1, 30, 64, 95]):
        assert run(training, part, origin)[0] == search(training.bank, origin, measure)[0].tolist()


def test_without_the_seasonal_filter_any_time_of_day_is_searched(training):
    origin = training.bank.head - 30
    found = run(training, plain_part(training, (LAGS, COUNT, ANY_TIME)), origin)[0]
    assert (
        found == search(training.bank, origin, radius=ANY_TIME)[0].tolist() != search(training.bank, origin)[0].tolist()
    )


@pytest.mark.parametrize("outliers", OUTLIER_RULES)
def test_each_weighting_and_outlier_rule_votes_as_the_papers_say(training, outliers):
    bank, origin = training.bank, training.bank.head - 62
    positions, apart = search(bank, origin)
    for name in WEIGHTINGS[:-1]:
        settings = {"weights": name, "outliers": outliers, "z_limit": 1.2, "low_cut": 2, "high_cut": 2, "quantile": 0.2}
        out = run(training, plain_part(training, (LAGS, COUNT, RADIUS), **settings), origin)[1]
        for row, step in zip(out, bank.steps, strict=True):
            values = bank.tracks[FILLED, positions + step].astype(float)
            assert row[VOTE] == pytest.approx(
                reference.combine(values, reference.weights(name, apart), outliers, 1.2, 2)
            )
            assert row[[LOW, HIGH]] == pytest.approx(np.quantile(values, [0.2, 0.8], method="weibull"))


def test_regression_weights_belong_to_ranks(training):
    bank, origin = training.bank, training.bank.head - 62
    part = plain_part(training, (LAGS, COUNT, RADIUS), weights="regression")
    part.arrays["by_rank"] = weights = np.random.default_rng(0).random((4, COUNT + 1))
    continuations = bank.tracks[FILLED, search(bank, origin)[0] + bank.steps[:, None]]
    expected = (weights[:, :-1] * continuations).sum(axis=1) + weights[:, -1]
    assert run(training, part, origin)[1][:, VOTE] == pytest.approx(expected)


@pytest.mark.parametrize("penalty", [1e-9, 0.05])
def test_local_regression_is_a_ridge_fit_on_the_neighbours(training, penalty):
    bank, origin = training.bank, training.bank.head - 62
    part = plain_part(training, (LAGS, COUNT, RADIUS), fitted=60, penalty=penalty)
    part.arrays["taps"] = lag_features(3)
    positions, filled = search(bank, origin, count=60)[0], bank.tracks[FILLED].astype(float)
    inputs, query = filled[positions[:, None] - np.arange(3)], filled[origin - np.arange(3)]
    expected = [reference.ridge_forecast(inputs, filled[positions + step], query, penalty) for step in bank.steps]
    assert run(training, part, origin)[1][:, POINT] == pytest.approx(expected, rel=1e-5)


def test_knn_smooths_its_lags_and_corrects_for_missing_ones(training):
    bank, span = training.bank, 20
    part = plain_part(training, (LAGS, 10, 0))
    part.arrays["smoother"] = loess_matrix(LAGS, span)

    def trajectory(at):
        known = bank.tracks[FILLED, at - 60 : at + 1].astype(float)
        smooth = [reference.loess(known, i, span) for i in range(len(known) - LAGS, len(known))]
        return np.where(np.isnan(bank.values[at - LAGS + 1 : at + 1]), np.nan, smooth)

    origin = next(at for at in range(bank.head, 0, -1) if np.isnan(bank.values[at - 2]))
    expected = reference.nearest(trajectory, origin, candidates(bank, origin, 0), reference.weighted, 10)[0]
    assert run(training, part, origin)[0] == expected.tolist()


def test_the_grid_search_gives_the_errors_of_separate_searches(training):
    bank, origins = training.bank, training.tuning[-200::23].copy()
    grid, errors = Grid(np.array([2, 6]), np.array([5, 12]), np.array([1, 3])), np.zeros((len(origins), 2, 2, 2))
    member = Neighbours(plain_part(training, (6, 12, 3)), bank)
    neighbours.try_grid(bank.view, origins, member.search, member.voting, grid, member.work, errors)
    for index in np.ndindex(2, 2, 2):
        votes = training.run(plain_part(training, [axis[i] for axis, i in zip(grid, index, strict=True)]), origins)
        misses = np.abs(votes[:, :, VOTE] - bank.tracks[FILLED, origins[:, None] + bank.steps])
        assert errors[:, *index] == pytest.approx(misses.sum(axis=1), rel=1e-4)


@pytest.mark.parametrize("radius", [0, 3, 4, 9])
def test_runs_of_any_length_find_the_neighbours_of_a_plain_search(training, radius):
    for origin in training.bank.head - np.array([0, 47, 95]):
        found = run(training, plain_part(training, (LAGS, 10, radius)), origin)[0]
        assert found == search(training.bank, origin, count=10, radius=radius)[0].tolist()


def test_a_first_filter_lets_through_the_candidates_that_the_usual_distance_then_orders(training):
    bank, origin = training.bank, training.bank.head - 62
    part = plain_part(training, (LAGS, 10, RADIUS), filter="pearson", filter_lags=LAGS, filter_count=40)
    passed = search(bank, origin, reference.distances(**METRIC)["pearson"], count=40)[0]
    expected = [at for at in search(bank, origin, count=1000)[0].tolist() if at in passed][:10]
    assert run(training, part, origin)[0] == expected != search(bank, origin, count=10)[0].tolist()
