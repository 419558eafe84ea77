"""Install a box on a blank Debian under QEMU, cut its power again and again, and check what the centre received.

Then run the aarch64 wheels under qemu-user, and compare their forecasts with this machine's. Run it as root.
"""

import argparse
import json
import random
import re
import shutil
import ssl
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.mosquitto import Mosquitto
from kerbcast.clock import DAY_S, LAST_TIME, format_time
from kerbcast.errors import KerbcastError
from kerbcast.mqtt.endpoint import Endpoint
from kerbcast.mqtt.topics import Topics
from kerbcast_tools.commands.flags import say
from kerbcast_tools.demo import synthetic
from kerbcast_tools.fleet.session import Session
from kerbcast_tools.fleet.site import CENTRE, OFFICE, Site, built_in
from kerbcast_tools.train.assemble import train_bundle
from kerbcast_tools.train.recipe import Recipe, parse_model
from rehearsal.agent import UPLINK_PORT
from rehearsal.arm import compare_with_arm
from rehearsal.image import make_disk, run
from rehearsal.machine import Machine, qemu_command

ROOT = Path(__file__).parents[2]
STATION, BOX = "S61", "kerb-0017"
_HISTORY_DAYS, _LIVE_DAYS = 35, 120
_READING_EVERY_S = 0.5
_BROKER_WINDOW_S = 1.0  # Mosquitto acknowledges a reading before it has saved it
_PAGE_PATIENCE_S = 300
_LIFE_S = (1.0, 15.0)  # from when the box's broker answers, or in every other life from when the service calls home


def _wheelhouse(folder: Path, architecture: str, extras: str = "compile") -> Path:
    settings = f"BIN={Path(sys.executable).parent}", f"BOX_ARCH={architecture}", f"BOX_EXTRAS={extras}"
    run("make", "wheelhouse", *settings, cwd=ROOT)
    return Path(shutil.move(ROOT / "wheelhouse", folder))


def _prepare_kit(kit: Path) -> list[str]:
    """What is copied to a box, but for the wheelhouse. Returns the live readings."""
    shutil.copytree(ROOT / "firmware_config", kit / "firmware_config")
    history, cut = synthetic.station(STATION, days=_HISTORY_DAYS + _LIVE_DAYS), synthetic.START + _HISTORY_DAYS * DAY_S
    content = train_bundle(history.between(0, cut), Recipe(synthetic.TIMEZONE, parse_model("auto")))
    (kit / history.series.file_name).write_bytes(content)
    Site(kit.parent / "site").provision({STATION: BOX}, built_in([kit]), f"mqtts://127.0.0.1:{UPLINK_PORT}")
    shutil.copytree(kit.parent / "site" / BOX, kit / "box")
    readings = history.between(cut, LAST_TIME).readings()
    return [json.dumps({"station": STATION, "time": format_time(at), "flow": flow}) for at, flow in readings]


def _centre(folder: Path) -> tuple[Mosquitto, Endpoint]:
    broker, centre, office = Mosquitto(folder / "centre"), folder / "site" / CENTRE, folder / "site" / OFFICE
    text = (centre / "conf.d" / "kerbcast.conf").read_text().replace("/etc/mosquitto", str(centre))
    broker.configure(re.sub(r"(?m)^listener .*", f"listener {broker.port} 127.0.0.1", text))
    tls = ssl.create_default_context(cafile=office / "ca.crt")
    tls.load_cert_chain(office / "office.crt", office / "office.key")
    return broker, Endpoint("127.0.0.1", broker.port, tls)


def _feed(machine: Machine, readings: list[str], first: int, seconds: float, once_serving: bool) -> None:
    """Each reading waits for the one before to be acknowledged, as a detector's would."""
    machine.wait_until(lambda: machine.ready, "starting its broker")
    number, next_at, deadline = first, 0.0, time.monotonic() + seconds
    if once_serving:
        machine.wait_until(lambda: machine.serving, "starting the service")
        deadline = time.monotonic() + seconds
    while (now := time.monotonic()) < deadline:
        if now >= next_at and (number == first or number - 1 in machine.acknowledged):
            machine.tell(f"publish {number} {Topics().reading(STATION)} {readings[number]}")
            number, next_at = number + 1, now + _READING_EVERY_S
        time.sleep(0.001)


def _cut_power(folder: Path, kit: Path, readings: list[str], arguments: argparse.Namespace) -> bool:
    wheels = _wheelhouse(kit / "wheelhouse", "x86_64", "compile,dashboard")
    if not arguments.kvm:  # compiling is too slow under emulation, so do as for a box with no compiler
        run("env", f"KERBCAST_COMPILED={wheels}", sys.executable, "-m", "kerbcast", "compile", "--portable")
    command = qemu_command(folder, *make_disk(arguments.cache, kit, folder / "disk"), arguments.kvm)
    say(f"installing, under {command[2]}")
    run(*command)
    if "INSTALLED" not in (console := (folder / "console.log").read_text(errors="replace")):
        raise KerbcastError(f"the install failed: {console[-3000:]}")
    dice, before_cut, received = random.Random(arguments.seed), dict[int, float](), list[dict[str, Any]]()
    broker, endpoint = _centre(folder)
    with broker, Session(endpoint, [Topics().output(None, "+")]) as session:

        def forecast_from(number: int) -> bool:
            while found := session.receive(0.05):
                received.append(found[1])
            return any(message["origin"] == json.loads(readings[number])["time"] for message in received[-9:])

        for life in range(arguments.cuts + 1):
            machine = Machine(command, broker.port)
            try:
                _feed(machine, readings, len(before_cut), dice.uniform(*_LIFE_S), once_serving=life % 2 == 0)
                if life == arguments.cuts:
                    machine.wait_until(lambda m=machine: forecast_from(max(m.acknowledged)), "its last forecast")  # type: ignore[misc]
                    time.sleep(2)
                    machine.tell("status")
                    machine.wait_until(lambda m=machine: m.status, "its status")  # type: ignore[misc]
                    status, machine.status = json.loads(machine.status), ""
                    machine.tell("alone")
                    machine.wait_until(lambda m=machine: m.status, "dropping its uplink")  # type: ignore[misc]
                cut_at = time.monotonic()
            finally:
                machine.cut_power()
            before_cut |= {number: cut_at - at for number, at in machine.acknowledged.items()}
            forecast_from(0)
            say(f"life {life + 1}: {len(before_cut)} readings acknowledged, {len(received)} messages at the centre")
    return _report(readings, before_cut, received, status) & _page_comes_back(command, readings, len(before_cut) + 1)


def _page_comes_back(command: list[str], readings: list[str], first: int) -> bool:
    """Two lives with no centre. In the second, the box's own page must show the readings of both."""
    times: list[str] = []
    for _ in range(2):
        machine = Machine(command, centre_port=0)
        try:
            _feed(machine, readings, first + len(times), _LIFE_S[1], once_serving=False)
            machine.wait_until(lambda m=machine: len(m.acknowledged) > 1, "taking a reading")  # type: ignore[misc]
            time.sleep(_READING_EVERY_S)
            times += [json.loads(readings[number])["time"] for number in sorted(machine.acknowledged)]
            deadline = time.monotonic() + _PAGE_PATIENCE_S
            while times[-1] not in machine.page and time.monotonic() < deadline:
                machine.tell("page")
                time.sleep(1)
        finally:
            machine.cut_power()
    shown = sum(each in machine.page for each in times)
    print(f"alone, after a power cut: its page shows {shown} of the {len(times)} readings from before and after")
    return shown == len(times)


def _report(
    readings: list[str], before_cut: dict[int, float], received: list[dict[str, Any]], status: dict[str, Any]
) -> bool:
    by_seq = {message["seq"]: message for message in received}
    holes, clashes = max(by_seq) - len(by_seq), sum(by_seq[message["seq"]] != message for message in received)
    observed = {message["origin"]: message["observed"] for message in received if message["kind"] == "forecast"}
    sent = {number: json.loads(readings[number]) for number in before_cut}
    lost = [before_cut[number] for number, reading in sent.items() if observed.get(reading["time"]) != reading["flow"]]
    print(
        f"{len(by_seq):,} messages: {holes} holes in seq, {clashes} numbers used twice, "
        f"{len(received) - len(by_seq)} resent"
    )
    print(
        f"{len(sent):,} readings acknowledged, {len(lost)} lost", *(f"({s * 1000:.0f} ms before a cut)" for s in lost)
    )
    print(f"last status: ok is {status['ok']}, {status['kernels']} kernels, faults {status['faults']}")
    return not (holes or clashes) and max(lost, default=0) < _BROKER_WINDOW_S and status["ok"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cuts", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=("power", "arm"))
    parser.add_argument("--kvm", action="store_true", help="use KVM, which is several times faster than emulation")
    parser.add_argument("--cache", type=Path, default=ROOT / ".rehearsal", help="keeps the blank systems between runs")
    arguments, passed = parser.parse_args(), True
    arguments.cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="kerbcast-rehearsal-") as name:
        folder, kit = Path(name), Path(name) / "kit"
        readings = _prepare_kit(kit)
        if arguments.only != "arm":
            passed = _cut_power(folder, kit, readings, arguments)
        if arguments.only != "power":
            say("replaying three days on ARM; its JIT takes minutes under emulation")
            (folder / "live.jsonl").write_text("\n".join(readings[: 3 * 96]))
            wheels = _wheelhouse(folder / "arm", "aarch64")
            count, differing, gap = compare_with_arm(arguments.cache, wheels, kit, folder / "live.jsonl")
            print(f"ARM: {differing} of {count} messages differ from this machine's, by at most {gap:.1e}")
            passed &= gap < 1e-3
    return 0 if passed else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KerbcastError as error:
        sys.exit(f"rehearsal: {error}")
