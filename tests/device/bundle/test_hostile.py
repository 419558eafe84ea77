import io
import os
import random
import subprocess
import sys
import zipfile

import numpy as np
import onnx
import pytest

from kerbcast.bundle import FORMAT, archive, read_bundle
from kerbcast.errors import BundleError
from tests.support import series


def rezipped(**changes):
    with zipfile.ZipFile(io.BytesIO(series.bundle())) as source:
        members = {name: source.read(name) for name in source.namelist()} | changes
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as target:
        for name, content in members.items():
            target.writestr(name, content)
    return buffer.getvalue()


def array(part, key):
    return read_bundle(series.bundle(), "").parts[part].arrays[key].copy()


def with_cell(part, key, index, value):
    changed = array(part, key)
    changed[index] = value
    return series.edited(series.bundle(), part, **{key: changed})


def with_graph(change):
    model = onnx.load_from_string(array("trees", "graph").tobytes())
    change(model.graph.node[0], {attribute.name: attribute for attribute in model.graph.node[0].attribute})
    return series.edited(series.bundle(), "trees", graph=np.frombuffer(model.SerializeToString(), np.uint8))


def external(_, attributes):
    onnx.external_data_helper.set_external_data(attributes["leaf_weights"].t, "weights.bin")


def looping(_, attributes):
    attributes["nodes_trueleafs"].ints[1] = attributes["nodes_truenodeids"].ints[1] = 0


HOSTILE = {
    "unpacks past the limit": lambda: rezipped(**{"bank/readings.bin": bytes(40_000_000)}),
    "forbidden name": lambda: rezipped(**{"../escape.bin": b""}),
    "fails its checksum": lambda: rezipped(**{"bank/readings.bin": bytes(6720)}),
    "damaged manifest": lambda: rezipped(**{"manifest.json": b"[" * 100}),
    "format version 5.*upgrade": lambda: archive.pack(FORMAT, 5, read_bundle(series.bundle(), "").parts),
    "larger than the limit": lambda: series.bundle() + bytes(archive.MAX_FILE_BYTES),
    "landmarks has a value out of range": lambda: with_cell("member.2", "landmarks", (0, 0), 10**7),
    "landmarks has an index out of range": lambda: with_cell("member.2", "landmarks", (0, 0), 1),
    "hourly has an L, K or R out of range": lambda: with_cell("member.1", "hourly", (3, 0), 300),
    "names a track that does not exist": lambda: with_cell("member.0", "taps", (0, 0), 40),
    "reads the future": lambda: with_cell("member.0", "taps", (3, 1), 1),
    "not a table of local days": lambda: with_cell("bank", "days", (3, 2), 5000),
    "test vectors": lambda: with_cell("member.3", "weights", (0, -1), 9),
    "may not have external data": lambda: with_graph(external),
    "leads backwards": lambda: with_graph(looping),
    "not TreeEnsemble": lambda: with_graph(lambda node, _: setattr(node, "op_type", "Loop")),
    "column that does not exist": lambda: with_graph(lambda _, found: found["nodes_featureids"].ints.append(999)),
    "differ in length": lambda: with_graph(lambda _, found: found["nodes_missing_value_tracks_true"].ints.pop()),
    "wrong type or shape": lambda: with_graph(lambda _, found: setattr(found["leaf_weights"].t, "data_type", 11)),
    "do not form trees": lambda: with_graph(lambda _, found: found["tree_roots"].ints.append(10**6)),
    "is not known": lambda: with_graph(lambda node, _: node.attribute.add(name="post_transform", i=2, type=2)),
}


@pytest.mark.parametrize("cause", HOSTILE)
def test_a_hostile_bundle_is_refused_by_name(cause):
    with pytest.raises(BundleError, match=f"^test.kcb: .*{cause}"):
        series.machine(HOSTILE[cause]())


def test_flipped_bytes_are_refused_or_change_nothing():
    dice, sound, refused = random.Random(0), series.bundle(), 0
    for _ in range(600):
        content = bytearray(sound)
        content[dice.choice([dice.randrange(len(sound)), -dice.randrange(1, 3000)])] ^= 1 << dice.randrange(8)
        try:
            assert read_bundle(bytes(content), "").id == read_bundle(sound, "").id
        except BundleError:
            refused += 1
    assert refused > 300


@pytest.mark.slow
def test_fuzzed_values_never_take_a_kernel_out_of_bounds(tmp_path):
    """With numba off, numpy checks every index; with it on, many more cases fit in the time."""
    past = series.history(days=4, interval_s=3600)
    for model in ("auto:matrix_profile=true", "knn:intervals=mdst-s", "fpca"):
        (tmp_path / f"{model[:3]}.small").write_bytes(series.train(past, model))
        (tmp_path / f"{model[:3]}.large").write_bytes(series.bundle(model=model))
    for suffix, cases, environment in (("small", 60, {"NUMBA_DISABLE_JIT": "1"}), ("large", 200, {})):
        command = [sys.executable, "-m", "tests.support.fuzz", str(cases), *map(str, tmp_path.glob(f"*.{suffix}"))]
        done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[-3000:]
        assert 0.2 < int(done.stdout) / (3 * cases) < 0.95
