"""The tree kernel against onnxruntime, which is its reference."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest

from kerbcast.bundle import load_bundle, read_bundle
from kerbcast.compiler import registry
from kerbcast.errors import BundleError
from kerbcast.methods import trees
from kerbcast.methods.trees import OnnxSession
from kerbcast_tools.train import onnx_export
from tests.support import series
from tests.support.command import kerbcast

COLUMNS, OUTPUTS = 7, 3
VALUES = np.array([-np.inf, -3e38, -1, -1e-30, -0.0, 0, 1e-30, 0.1, 1, 3e38, np.inf, np.nan], np.float32)


def random_tree(random, depth):
    """As LightGBM describes one. Some are a single leaf, and some a long chain."""
    if depth == 0 or random.random() < 0.15:
        return {"leaf_value": random.normal()}
    depths = random.permutation([depth - 1, random.integers(min(depth, 4))])
    return {
        "split_feature": int(random.integers(COLUMNS)),
        "threshold": float(random.choice(VALUES[1:-2])),
        "missing_type": "NaN",
        "default_left": random.random() < 0.5,
        "left_child": random_tree(random, depths[0]),
        "right_child": random_tree(random, depths[1]),
    }


def random_graph(random):
    ensemble = onnx_export._Ensemble(range(COLUMNS))
    for _ in range(random.integers(1, 60)):
        ensemble.add_tree(random_tree(random, random.integers(30)), int(random.integers(OUTPUTS)))
    return ensemble.graph(COLUMNS, OUTPUTS)


@pytest.mark.parametrize("seed", range(30))
def test_random_trees_agree_on_thresholds_infinities_and_missing_values(seed):
    random = np.random.default_rng(seed)
    graph, rows = random_graph(random), random.choice(VALUES, (400, COLUMNS))
    assert trees.Trees(graph, rows, OUTPUTS).run() == pytest.approx(OnnxSession(graph).run(rows), abs=2e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_graph_has_the_bytes_that_the_onnx_package_would_write(seed):
    graph = random_graph(np.random.default_rng(seed))
    onnx.checker.check_model(model := onnx.load_from_string(graph))
    attributes = {each.name: onnx.helper.get_attribute_value(each) for each in model.graph.node[0].attribute}
    node = onnx.helper.make_node("TreeEnsemble", ["table"], ["offsets"], domain="ai.onnx.ml", **attributes)
    table, offsets = (
        onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["rows", width])
        for name, width in (("table", COLUMNS), ("offsets", OUTPUTS))
    )
    theirs = onnx.helper.make_model(
        onnx.helper.make_graph([node], "trees", [table], [offsets]),
        ir_version=10,
        opset_imports=[onnx.helper.make_opsetid("", 21), onnx.helper.make_opsetid("ai.onnx.ml", 5)],
    )
    assert graph == theirs.SerializeToString(deterministic=True)


def test_the_check_catches_a_kernel_that_takes_a_threshold_the_wrong_way(monkeypatch):
    as_forest = trees._as_forest
    monkeypatch.setattr(
        trees, "_as_forest", lambda each: as_forest(each._replace(thresholds=np.nextafter(each.thresholds, -np.inf)))
    )
    with pytest.raises(BundleError, match="differ"):
        trees.check_against_onnxruntime(random_graph(np.random.default_rng(1)), COLUMNS, OUTPUTS)


@pytest.mark.parametrize("model", ["auto", "gbrt", "gbrt-nn", "gbrt-nn-s"])
def test_every_model_with_trees_forecasts_the_same_with_onnxruntime(model, monkeypatch):
    content, readings = series.bundle(model=model), series.live(40)
    ours = series.of_kind(series.feed(series.machine(content), readings), "forecast")
    monkeypatch.setattr(trees, "runner", trees.ONNXRUNTIME)
    monkeypatch.setattr(trees.trees, "run", None)
    theirs = series.of_kind(series.feed(series.machine(content), readings), "forecast")
    assert "trees" in read_bundle(content, "").parts
    for our, their in zip(ours, theirs, strict=True):
        assert [each["value"] for each in our["forecasts"]] == pytest.approx(
            [each["value"] for each in their["forecasts"]], abs=0.002
        )


@pytest.mark.parametrize("sample", ["1", "2", "3"])
def test_inspect_checks_a_released_bundle_against_onnxruntime(sample):
    path = Path(__file__).parents[2] / "released" / sample / "S1.flow.kcb"
    has_trees = load_bundle(path).parts.keys() & {"trees", "starter"}
    assert ("onnxruntime agrees" if has_trees else "it has no trees") in kerbcast("inspect", path).out


def test_a_box_that_is_set_to_a_broken_onnxruntime_says_so_and_uses_the_kernel(monkeypatch):
    before = series.feed(series.machine(), series.live(8))
    monkeypatch.setattr(trees, "runner", trees.ONNXRUNTIME)
    monkeypatch.setattr(trees, "_loaded", {})
    monkeypatch.setattr(registry, "faults", [])
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert series.feed(series.machine(), series.live(8)) == before and "onnxruntime cannot load" in registry.faults[0]


@pytest.mark.parametrize("runner", trees.RUNNERS)
def test_a_box_imports_onnxruntime_only_if_it_is_set_to(runner, tmp_path, ahead):
    (tmp_path / "S1.flow.kcb").write_bytes(series.bundle())
    flags = ["--bundles", tmp_path, "--state", tmp_path, "--broker", "mqtt://127.0.0.1:1", "--trees", runner]
    command = [sys.executable, "-X", "importtime", "-m", "kerbcast", "run", "--check", *flags]
    done = subprocess.run(command, capture_output=True, text=True, env=ahead, check=True)
    assert ("onnxruntime.capi" in done.stderr) == (runner == trees.ONNXRUNTIME)
