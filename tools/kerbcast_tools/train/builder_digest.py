"""A digest of all that decides what a history and its settings are built into."""

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path

import kerbcast

_PACKAGES = (Path(kerbcast.__file__).parent, Path(__file__).parents[1])
TRAINING_LIBRARIES = ("holidays", "lightgbm", "numpy", "scipy", "statsmodels", "tzdata")


@cache
def source_digest() -> str:
    """Of both packages' code. It moves with any edit, which a version number does not.

    It has more than the trainer uses, because a list of the trainer's own files goes out of date in silence.
    """
    digest = hashlib.sha256()
    for package in _PACKAGES:
        for path in sorted(package.rglob("*.py"), key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


@cache
def builder_digest() -> str:
    """That code, and the versions of the libraries that it trains with."""
    return " ".join([source_digest(), *map(version, TRAINING_LIBRARIES)])
