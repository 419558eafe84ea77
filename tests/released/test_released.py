import json
import shutil
from pathlib import Path

import pytest

from tests.rig.box import READING
from tests.rig.command import kerbcast

SAMPLES = sorted(path for path in Path(__file__).parent.iterdir() if path.name.isdigit())


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_a_released_bundle_and_state_open_whole(sample, broker, new_box, new_client):
    assert kerbcast("inspect", sample / "S1.flow.kcb").code == 0
    box, client, expected = new_box(broker.url), new_client(broker), json.loads((sample / "next.json").read_text())
    shutil.copy(sample / "S1.flow.kcb", box.bundles)
    shutil.copytree(sample / "state", box.state)
    assert box.start().status()["faults"] == []
    client.publish(READING, json.dumps(expected["reading"]))
    forecast = expected["forecast"]
    *queued, found = client.expect(forecast["seq"])[: forecast["seq"]]
    assert [message["seq"] for message in queued] == list(range(1, forecast["seq"]))
    assert (found["seq"], found["bundle"], found["quality"]) == (forecast["seq"], forecast["bundle"], "ok")
    for ours, theirs in zip(found["forecasts"], forecast["forecasts"], strict=True):
        assert ours["time"] == theirs.pop("time")
        assert {key: ours[key] for key in theirs} == pytest.approx(theirs, rel=1e-3)
