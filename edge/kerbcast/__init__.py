"""Kerbcast's device runtime. The names in ``__all__`` are the whole public Python interface."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from kerbcast.errors import BundleError, KerbcastError, ReadingError
from kerbcast.version import __version__

# onnxruntime reads this once, at import; nothing later stops its telemetry.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

if TYPE_CHECKING:
    from kerbcast.bundle import Bundle, load_bundle
    from kerbcast.forecaster.interface import Forecaster

__all__ = ["Bundle", "BundleError", "Forecaster", "KerbcastError", "ReadingError", "__version__", "load_bundle"]

_HOMES = {"Bundle": "kerbcast.bundle", "Forecaster": "kerbcast.forecaster.interface", "load_bundle": "kerbcast.bundle"}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `kerbcast status` and `--help` do not pay for numpy.
    if name not in _HOMES:
        raise AttributeError(f"module 'kerbcast' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
