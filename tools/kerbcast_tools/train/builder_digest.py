"""A digest of all that decides what a history and its settings are built into."""

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path

import kerbcast

_SOURCES = {
    Path(kerbcast.__file__).parent: (
        "clock.py",
        "series.py",
        "bundle/*.py",
        "kernels/*.py",
        "models/*.py",
        "forecaster/watch/*.py",
        "forecaster/route/*.py",
    ),
    Path(__file__).parents[1]: ("history.py", "train/*.py"),
}
TRAINING_LIBRARIES = ("holidays", "lightgbm", "numpy", "scipy", "statsmodels", "tzdata")


@cache
def source_digest() -> str:
    """Of the code that trains a bundle. It moves with any edit there, which a version number does not."""
    digest = hashlib.sha256()
    for folder, patterns in _SOURCES.items():
        for path in (path for pattern in patterns for path in sorted(folder.glob(pattern))):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


@cache
def builder_digest() -> str:
    """That code, and the versions of the libraries that it trains with."""
    return " ".join([source_digest(), *map(version, TRAINING_LIBRARIES)])
