"""Finding the module that ``kerbcast compile`` wrote, and importing it if it is still safe to."""

import hashlib
import os
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType

from kerbcast.compiler.fingerprint import PACKAGE, fingerprint, processor
from kerbcast.compiler.registry import report

COMPILED_NAME = "_kerbcast_compiled"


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
