"""What compiled code depends on: the kernels' source, and this machine's processor."""

import hashlib
import sys
from functools import cache
from pathlib import Path

import numpy as np

PACKAGE = Path(__file__).resolve().parents[1]


@cache
def fingerprint() -> str:
    """Changes with any kernel's source. numba's own cache misses an edit to a function in another file."""
    digest = hashlib.sha256(f"{sys.implementation.cache_tag} {np.__version__.partition('.')[0]}".encode())
    for pattern in ("arrays.py", "kernels/*.py", "compiler/*.py"):
        for path in sorted(PACKAGE.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def processor() -> str:
    """The instruction sets of this machine, where Linux tells them."""
    try:
        with Path("/proc/cpuinfo").open() as file:
            line = next((line for line in file if line.startswith(("flags", "Features"))), "")
    except OSError:
        return ""
    vector = ("sse", "ssse", "avx", "fma", "bmi", "f16c", "asimd", "sve", "atomics")
    return " ".join(sorted(flag for flag in line.split() if flag.startswith(vector)))
