"""A box's image under podman: its size, and the time from its start to its first forecast. Linux only."""

import argparse
import json
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.mosquitto import Mosquitto
from kerbcast.mqtt.endpoint import Endpoint
from kerbcast.mqtt.topics import Topics
from kerbcast_tools.demo import synthetic
from kerbcast_tools.fleet.session import Session
from kerbcast_tools.history import History
from kerbcast_tools.train.assemble import train_bundle
from kerbcast_tools.train.recipe import Recipe, parse_model

_STARTS, _PATIENCE_S = 5, 60


def _podman(*arguments: str) -> str:
    try:
        return subprocess.run(["podman", *arguments], stdout=subprocess.PIPE, text=True, check=True).stdout.strip()
    except FileNotFoundError:
        raise SystemExit("podman is not installed") from None
    except subprocess.CalledProcessError:
        raise SystemExit(f"`podman {arguments[0]}` failed, for the reason above") from None


def _first_forecast_s(image: str, folder: Path, history: History) -> float:
    """From ``podman run``, with no state. The reading is retained, so that the box finds it when it subscribes."""
    topics, reading = Topics(), {"time": int(history.times[-1]) + history.interval_s, "flow": 40}
    with (
        tempfile.TemporaryDirectory() as name,
        Mosquitto(Path(name)) as broker,
        Session(Endpoint("127.0.0.1", broker.port), [topics.output(history.series, "forecast")]) as session,
    ):
        session.publish(topics.reading(history.series.station), json.dumps(reading), retain=True)
        flags = ["--detach", "--read-only", "--network=host", f"--volume={folder}:/bundles:ro"]
        started = time.perf_counter()
        container = _podman("run", *flags, image, "run", "--bundles", "/bundles", "--broker", broker.url)
        try:
            while session.receive(1) is None:
                if time.perf_counter() - started > _PATIENCE_S:
                    raise SystemExit(f"no forecast came\n{_podman('logs', container)}")
            return time.perf_counter() - started
        finally:
            _podman("rm", "--force", "--volumes", container)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", nargs="?", default="kerbcast-box")
    image, history = parser.parse_args().image, synthetic.station("synthetic", days=364)
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).chmod(0o755)
        content = train_bundle(history, Recipe(synthetic.TIMEZONE, parse_model("auto")))
        (folder / history.series.file_name).write_bytes(content)
        spans = [_first_forecast_s(image, folder, history) for _ in range(_STARTS)]
    print(f"{int(_podman('image', 'inspect', '--format={{.Size}}', image)) / 1e6:.0f} MB")
    print(f"start to first forecast: median {median(spans):.2f} s, worst {max(spans):.2f} s")


if __name__ == "__main__":
    main()
