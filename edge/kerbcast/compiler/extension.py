"""Finding the module that ``kerbcast compile`` wrote, and importing it if it fits this source and this processor.

Compiled code depends on the kernels' source and on the processor's instruction sets. The JIT's cache does too.
"""

import hashlib
import os
import sys
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType

import numpy as np

from kerbcast.compiler.registry import report

PACKAGE = Path(__file__).resolve().parents[1]

COMPILED_NAME = "_kerbcast_compiled"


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


def compiled_path() -> Path:
    return Path(os.environ.get("KERBCAST_COMPILED") or PACKAGE / "kernels") / (COMPILED_NAME + EXTENSION_SUFFIXES[0])


def seal_of(path: Path, instructions: str) -> str:
    """What must still hold for a compiled module to be safe to import."""
    return f"{fingerprint()}\n{hashlib.sha256(path.read_bytes()).hexdigest()}\n{instructions}"


@cache
def compiled_module() -> ModuleType | None:
    """The compiled module, or None if there is none or it cannot be trusted."""
    path = compiled_path()
    if not path.exists():
        return None
    try:
        seal = path.with_suffix(".seal").read_text()
        needed = seal.rpartition("\n")[2]
        if seal != seal_of(path, needed) or not set(needed.split()) <= set(processor().split()):
            raise ImportError("it is stale, damaged, or made for another processor")
        spec = spec_from_file_location(COMPILED_NAME, path)
        assert spec is not None and spec.loader is not None
        module = module_from_spec(spec)
        spec.loader.exec_module(module)
    except (OSError, ImportError, ValueError) as error:
        report(f"{path} is not used ({error}); run `kerbcast compile` again")
        return None
    return module


def backend() -> str:
    """Which route the kernels take in this process: ``compiled`` or ``jit``."""
    return "jit" if compiled_module() is None else "compiled"
