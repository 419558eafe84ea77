"""Binding kernels to machine code: the module compiled ahead if it is current, else numba's JIT."""

import hashlib
import os
import pkgutil
import sys
import threading
from collections.abc import Callable
from functools import cache, update_wrapper
from importlib import import_module
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any, Generic, ParamSpec, TypeVar

_P = ParamSpec("_P")
_R = TypeVar("_R")

FOLDER = Path(__file__).resolve().parent
COMPILED_NAME = "_kerbcast_compiled"
KERNELS: list["Kernel[..., Any]"] = []
INNER: list[Callable[..., Any]] = []
faults: list[str] = []
"""What went wrong with compiled code or its cache, for the status."""
_lock = threading.Lock()


class Kernel(Generic[_P, _R]):
    """A function that Python calls, bound to machine code on its first call."""

    def __init__(self, function: Callable[_P, _R]) -> None:
        update_wrapper(self, function)
        self.function = function
        self.name = f"{function.__module__.rpartition('.')[2]}_{function.__name__}"
        self._bound: Callable[_P, _R] | None = None
        KERNELS.append(self)

    def __call__(self, *args: _P.args, **kwargs: _P.kwargs) -> _R:
        return (self._bound or self.bind())(*args, **kwargs)

    def bind(self) -> Callable[_P, _R]:
        with _lock:
            if self._bound is None:
                module = compiled_module()
                if module is None:
                    self._bound = import_module("kerbcast.kernels.jit").compile_cached(self)
                else:
                    self._bound = getattr(module, self.name)
            assert self._bound is not None
            return self._bound


def all_kernels() -> list[Kernel[..., Any]]:
    for module in pkgutil.iter_modules([str(FOLDER)]):
        if not module.name.startswith("_"):
            import_module(f"kerbcast.kernels.{module.name}")
    return KERNELS


def kernel(function: Callable[_P, _R]) -> Kernel[_P, _R]:
    return Kernel(function)


def inner(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Mark a function that only kernels call."""
    INNER.append(function)
    return function


@cache
def fingerprint() -> str:
    """Changes with any kernel's source. numba's own cache misses an edit to a function in another file."""
    digest = hashlib.sha256(f"{sys.implementation.cache_tag} {version_of_numpy()}".encode())
    for path in [FOLDER.parent / "arrays.py", *sorted(FOLDER.glob("*.py"))]:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def version_of_numpy() -> str:
    return str(import_module("numpy").__version__).partition(".")[0]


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
    return Path(os.environ.get("KERBCAST_COMPILED") or FOLDER) / (COMPILED_NAME + EXTENSION_SUFFIXES[0])


def seal_of(path: Path, instructions: str) -> str:
    """What must still hold for a compiled module to be safe to import."""
    return f"{fingerprint()}\n{hashlib.sha256(path.read_bytes()).hexdigest()}\n{instructions}"


@cache
def compiled_module() -> ModuleType | None:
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
        faults.append(f"{path} is not used ({error}); run `kerbcast compile` again")
        return None
    return module


def backend() -> str:
    return "jit" if compiled_module() is None else "compiled"
