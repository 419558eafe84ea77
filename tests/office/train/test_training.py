import subprocess
import sys

import lightgbm
import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.optimize import nnls

from kerbcast.bundle import read_bundle
from kerbcast.clock import DAY_S, parse_time
from kerbcast.errors import KerbcastError
from kerbcast.kernels.stack import POINT
from kerbcast.methods.trees import Trees
from kerbcast.variables import VARIABLES
from kerbcast_tools.train import day_curve, features, onnx_export, trees, workers
from kerbcast_tools.train.assemble import train_bundle
from kerbcast_tools.train.blend import fit_blend, non_negative_fit
from kerbcast_tools.train.boosting import _COMMON, boost
from kerbcast_tools.train.neighbours import choose_hourly
from kerbcast_tools.train.recipe import Recipe, parse_model
from kerbcast_tools.train.sarima import forecast_weights
from kerbcast_tools.train.starter_file import packaged_starters, read_starters, write_starters
from tests.support import series
from tests.support.training_set import training_set_of


def test_an_hour_departs_from_the_all_day_choice_only_on_strong_evidence():
    def chosen_at_eight(origins_an_hour):
        hours = np.repeat(np.arange(24), origins_an_hour)
        errors = np.tile([1.0, 1.2], (len(hours), 1))
        errors[abs(hours - 8) <= 1] = 1.2, 1.0
        return choose_hourly(errors.reshape(-1, 2, 1, 1), hours)[[8, 20], 0].tolist()

    assert (chosen_at_eight(5), chosen_at_eight(200)) == ([0, 0], [1, 0])


def target_of(x):
    return np.nan_to_num(x[:, 0], nan=4) + x[:, 1] ** 2


@pytest.fixture(scope="module")
def booster():
    random = np.random.default_rng(0)
    x = random.normal(size=(2000, 3)).astype(np.float32)
    x[::7, 0] = np.nan
    return boost(x, target_of(x), np.abs(x[:, 2]), 30, objective="l1"), x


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


def test_the_c_interface_grows_the_trees_of_lightgbm_s_own_package(booster):
    model, x = booster
    settings = _COMMON | {"objective": "l1"}
    examples = lightgbm.Dataset(x, target_of(x), weight=np.abs(x[:, 2]), params=settings)
    theirs = lightgbm.train(settings, examples, 30, keep_training_booster=True)
    assert model.roots() == [tree["tree_structure"] for tree in theirs.dump_model()["tree_info"]]
    assert model.count() == 30 and (model.predict(x) == theirs.predict(x)).all()
    with pytest.raises(KerbcastError, match=r"LightGBM failed: .*objective"):
        boost(x, x[:, 1], None, 1, objective="nonsense")


@pytest.mark.parametrize("seed", range(20))
def test_the_non_negative_fit_is_scipy_s(seed):
    random = np.random.default_rng(seed)
    x = random.random((300, 4)) * [1, 1, 1, seed % 4]  # some have a column of zeros
    y = x @ random.normal(size=4) + random.normal(size=300)
    assert non_negative_fit(x, y) == pytest.approx(nnls(x, y)[0], abs=1e-9)


@pytest.mark.parametrize(("slots", "count"), [(24, 18), (96, 32), (1440, 32)])
def test_the_splines_are_scipy_s(slots, count):
    knots = np.concatenate([[0] * 3, np.linspace(0, 1, count - 2), [1] * 3])
    theirs = np.linalg.qr(BSpline.design_matrix(np.linspace(0, 1, slots), knots, 3).toarray())[0]
    assert day_curve.spline_basis(slots, count) == pytest.approx(theirs, abs=1e-9)


def test_a_bundle_is_the_same_on_one_core_and_on_many(monkeypatch):
    bundles = []
    for cores in (1, 8):
        monkeypatch.setattr(workers, "usable_cores", lambda cores=cores: cores)
        bundles.append(train_bundle(series.history().between(0, series.CUT), Recipe("UTC", parse_model("auto"))))
    assert bundles[0] == bundles[1]


def test_the_packaged_starters_pass_the_checks_of_a_user_s_file():
    assert read_starters(write_starters(packaged_starters()), "packaged").keys() == VARIABLES.keys()


@pytest.mark.slow
def test_a_forecast_imports_no_library_that_auto_does_not_need(tmp_path, ahead):
    series.write_csv(tmp_path / "h.csv", series.history(days=21))
    script = "import sys, kerbcast_tools; kerbcast_tools.forecast('h.csv', timezone='UTC'); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=ahead, capture_output=True, text=True)
    loaded = set(done.stdout.split())
    assert "polars" in loaded and not loaded & {"lightgbm", "scipy", "pandas", "sklearn", "statsmodels"}
