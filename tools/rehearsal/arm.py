"""The aarch64 wheels under qemu-user, against this machine's forecasts."""

import json
import sys
import zipfile
from pathlib import Path

from rehearsal.image import bootstrap, run

# onnxruntime reads this at import, and crashes on an x86 one.
_CORTEX_A72 = """processor\t: 0
Features\t: fp asimd evtstrm crc32 cpuid
CPU implementer\t: 0x41
CPU architecture: 8
CPU variant\t: 0x0
CPU part\t: 0xd08
CPU revision\t: 3

"""


def _numbers(printed: str) -> list[float]:
    found: list[float] = []
    for line in printed.splitlines():
        json.loads(line, parse_float=lambda text: found.append(float(text)))
    return found


def compare_with_arm(cache: Path, wheelhouse: Path, bundles: Path, readings: Path) -> tuple[int, int, float]:
    """How many messages a replay gives, how many differ on ARM, and the largest relative difference of a number."""
    root = bootstrap(cache / "arm64", "--variant=extract", "--architectures=arm64", "--include=python3,libstdc++6")
    (root / "proc").mkdir(exist_ok=True)
    (root / "proc/cpuinfo").write_text(_CORTEX_A72)
    site = wheelhouse / "site"
    for wheel in wheelhouse.glob("*.whl"):
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(site)
    replay = ("-m", "kerbcast", "replay", "--bundles", bundles, readings)
    settings = (f"PYTHONHOME={root}/usr", f"PYTHONPATH={site}", f"KERBCAST_CACHE={wheelhouse}/cache")
    emulator = ("qemu-aarch64-static", "-cpu", "cortex-a72", "-L", root, *(w for s in settings for w in ("-E", s)))
    ours, theirs = run(sys.executable, *replay), run(*emulator, root / "usr/bin/python3.11", *replay)
    lines = list(zip(ours.splitlines(), theirs.splitlines(), strict=True))
    gaps = [abs(a - b) / max(a, b, 1) for a, b in zip(_numbers(ours), _numbers(theirs), strict=True)]
    return len(lines), sum(a != b for a, b in lines), max(gaps)
