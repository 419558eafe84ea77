import lightgbm
import numpy as np
import pytest

from kerbcast.bundle import read_bundle
from kerbcast.clock import DAY_S, parse_time
from kerbcast.errors import KerbcastError
from kerbcast.kernels.stack import POINT
from kerbcast.methods.trees import Trees
from kerbcast_tools.train import day_curve, features, onnx_export, trees
from kerbcast_tools.train.blend import fit_blend
from kerbcast_tools.train.neighbours import choose_hourly
from kerbcast_tools.train.sarima import forecast_weights
from tests.support import series
from tests.support.training_set import training_set_of


def test_an_hour_departs_from_the_all_day_choice_only_on_strong_evidence():
    def chosen_at_eight(origins_an_hour):
        hours = np.repeat(np.arange(24), origins_an_hour)
        errors = np.tile([1.0, 1.2], (len(hours), 1))
        errors[abs(hours - 8) <= 1] = 1.2, 1.0
        return choose_hourly(errors.reshape(-1, 2, 1, 1), hours)[[8, 20], 0].tolist()

    assert (chosen_at_eight(5), chosen_at_eight(200)) == ([0, 0], [1, 0])


@pytest.fixture(scope="module")
def booster():
    random = np.random.default_rng(0)
    x = random.normal(size=(2000, 3)).astype(np.float32)
    x[::7, 0] = np.nan
    y = np.nan_to_num(x[:, 0], nan=4) + x[:, 1] ** 2
    return lightgbm.train({"objective": "l1", "verbose": -1, "num_threads": 1}, lightgbm.Dataset(x, y), 30), x


def test_the_tree_kernel_gives_lightgbm_s_answers(booster):
    model, x = booster
    rows = np.vstack([x, np.array([[np.nan, np.nan, 1]], np.float32)])  # one column had gaps in training, one had none
    found = Trees(onnx_export.export({1: [model]}, 2, x, range(2)), rows, 2).run()
    assert found[:, 1] == pytest.approx(model.predict(rows), abs=1e-4) and not found[:, 0].any()


def test_the_parity_check_catches_a_threshold_rounded_the_wrong_way(booster, monkeypatch):
    monkeypatch.setattr(
        onnx_export, "_at_most", lambda value: np.nextafter(np.float32(min(value, 3e38)), np.inf, dtype="f")
    )
    with pytest.raises(KerbcastError, match="differ"):
        onnx_export.export({0: [booster[0]]}, 1, booster[1], range(2))


def test_the_corrections_that_are_scored_owe_nothing_to_the_holdout():
    training = training_set_of()
    rows = fit_blend(training, [features.train_stack_window(training), features.train_ridge(training)], False)
    forests = []
    for shift in (0, 50):
        rows.targets[rows.held] += shift
        forests.append(trees.train_stack_trees(training, rows, np.ones(rows.table.shape[2], bool), True, False))
    assert POINT in forests[0].boosters and forests[0].corrections[rows.held].any()
    assert (forests[0].corrections[rows.held] == forests[1].corrections[rows.held]).all()


@pytest.mark.parametrize("model", ["auto", "fpca"])
def test_the_validation_error_is_what_a_box_built_before_the_holdout_would_have_had(model):
    validation = read_bundle(series.bundle(model=model), "").parts["about"].settings["validation"]
    split = parse_time(validation["from"])
    readings = series.history().between(split, series.CUT).readings()
    actual, messages = dict(readings), series.feed(series.machine(series.bundle(model=model, until=split)), readings)
    forecasts = [each for message in series.of_kind(messages, "forecast") for each in message["forecasts"]]
    misses = [abs(each["value"] - actual.get(parse_time(each["time"]), np.nan)) for each in forecasts]
    assert 0.97 < validation["mae"] / np.nanmean(misses) < 1.1  # fpca is not scored across midnight


def test_knn_keeps_its_k_on_a_short_history():
    box = series.machine(series.train(series.history(days=14), "knn"))
    series.feed(box, series.live(20, start=series.CUT - 21 * DAY_S))
    assert len(box.model.stack.members[1].nearest()) == 10


def test_local_regression_fits_as_many_lags_as_it_compares():
    arrays = read_bundle(series.bundle(model="local-regression"), "").parts["member.1"].arrays
    assert len(arrays["taps"]) == arrays["hourly"][0, 0] > 1


def test_gbrt_nn_gives_every_horizon_the_whole_continuation():
    box = series.machine(series.bundle(model="gbrt-nn"))
    series.feed(box, series.live(40))
    member, bank = box.model.stack.members[-1], box.model.bank
    member.write(np.array([bank.head]), columns := np.zeros((1, 4, member.width), np.float32))
    assert (columns[0] == columns[0, 0]).all()
    assert len(set(columns[0, 0, :4].tolist())) == 4 == member.width - 1  # and then the distance


def test_a_bundle_holds_every_member_and_its_hourly_choices():
    parts = read_bundle(series.bundle(), "").parts
    assert parts["about"].settings["validation"]["member_mae"].keys() == {
        "neighbours",
        "local-regression",
        "lokrr",
        "ridge",
    }
    assert parts["member.1"].arrays["hourly"].shape == (24, 3)
    kernels = parts["member.2"].arrays
    assert (kernels["weights"].shape, kernels["weights"].dtype) == ((96, 4, 32), np.int16) and kernels["landmarks"][
        :, 0
    ].all()


def test_components_are_as_few_as_explain_the_variance():
    random, hours = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 96)
    shapes = np.array([np.sin(hours), np.cos(2 * hours)])
    rows = random.normal(size=(300, 2)) * [3, 1] @ shapes + random.normal(0, 0.05, (300, 96))
    basis = day_curve.spline_basis(96, 32)
    assert len(day_curve.principal_components(rows, basis, 0.8, 12)) == 1
    components = day_curve.principal_components(rows, basis, 0.97, 12)
    assert len(components) == 2 and shapes @ components.T @ components == pytest.approx(shapes, abs=0.02)


def test_the_bootstrap_band_finds_each_slot_s_quantiles():
    errors = np.random.default_rng(0).normal(size=(600, 2)) * [1, 5]
    assert day_curve.bootstrap_band(errors, 0) == pytest.approx(np.array([[1.645, 8.22]] * 2), rel=0.12)


def test_the_seasonal_arima_carries_the_week_forward():
    week = np.array([5, 4, 6, 5, 3, -9, -14.0])
    scores = np.tile(week, 16) + np.random.default_rng(0).normal(0, 1, 112)
    weights = forecast_weights(scores)
    assert weights @ scores[::-1][: len(weights)] == pytest.approx(week[0], abs=1)
