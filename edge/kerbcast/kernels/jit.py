"""Compiling kernels with numba, through a cache that survives power cuts and read-only disks."""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
import typing
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

from kerbcast.kernels import binding, lanes

# Without numba's reference-counting runtime, a kernel that tries to allocate does not compile.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_SEAL = "seal"
_registered: set[Callable[..., Any]] = set()
lanes.register()


def _numba_type(annotation: Any) -> Any:
    if typing.get_origin(annotation) is typing.Annotated:
        return numba.core.sigutils._parse_signature_string(annotation.__metadata__[0])
    if hasattr(annotation, "_fields"):
        fields = [_numba_type(hint) for hint in annotation.__annotations__.values()]
        return numba.types.BaseTuple.from_types(fields, annotation)
    return {int: numba.int64, float: numba.float64, bool: numba.boolean, None: numba.void}[annotation]


def signature(kernel: binding.Kernel[..., Any]) -> Any:
    *arguments, result = (_numba_type(hint) for hint in kernel.function.__annotations__.values())
    return result(*arguments)


def _spare_the_compiler(compiled: Any) -> None:
    """Skip the step in which numba, before it reads its cache, loads all its registries and builds its runtime.

    That is a fifth of the service's memory, and kernels link to none of it. A cache miss still loads what it needs, and
    a numba without these private names is left as it is.
    """
    with suppress(AttributeError):
        compiled._cache.load_overload = compiled._cache._load_overload


def dispatcher(kernel: binding.Kernel[..., Any], cache: bool = False) -> Any:
    for function in binding.INNER:
        if function not in _registered:
            register_jitable(**_OPTIONS)(function)
            _registered.add(function)
    if numba.config.DISABLE_JIT:
        return kernel.function
    compiled = numba.njit(cache=cache, **_OPTIONS)(kernel.function)
    _spare_the_compiler(compiled)
    compiled.compile(signature(kernel))
    compiled.disable_compile()
    return compiled


def cache_root() -> Path:
    named = os.environ.get("KERBCAST_CACHE") or os.environ.get("NUMBA_CACHE_DIR")
    return Path(named or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kerbcast")


def _checksum(folder: Path) -> bytes:
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.nb?")):
        digest.update(path.read_bytes())
    return digest.hexdigest().encode()


def _through(folder: Path, kernel: binding.Kernel[..., Any]) -> Any:
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return dispatcher(kernel, cache=True)
    finally:
        numba.config.CACHE_DIR = before


def _load_or_fill(folder: Path, kernel: binding.Kernel[..., Any]) -> Any:
    if folder.exists():
        seal = folder / _SEAL
        if seal.exists() and seal.read_bytes() == _checksum(folder):
            return _through(folder, kernel)
        aside = folder.with_suffix(".damaged")
        shutil.rmtree(aside, ignore_errors=True)
        folder.rename(aside)
        _report(f"a damaged numba cache in {folder.parent} was set aside and compiled again")
    # Filled in private and then renamed, so that no other process meets a half-written cache.
    folder.parent.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(dir=folder.parent, suffix=".part"))
    try:
        compiled = _through(draft, kernel)
        (draft / _SEAL).write_bytes(_checksum(draft))
        try:
            draft.rename(folder)
        except OSError:
            if not folder.exists():
                raise
        return compiled
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _report(fault: str) -> None:
    if fault not in binding.faults:
        binding.faults.append(fault)


def _cache_folder(kernel: binding.Kernel[..., Any]) -> Path:
    source = Path(kernel.function.__code__.co_filename)
    # All that numba itself keys on is in the name, so it never has cause to write to a sealed folder.
    key = f"{source} {source.stat().st_mtime} {numba.__version__} {binding.processor()}"
    return cache_root() / binding.fingerprint() / f"{kernel.name}-{hashlib.sha256(key.encode()).hexdigest()[:8]}"


def compile_cached(kernel: binding.Kernel[..., Any]) -> Any:
    if numba.config.DISABLE_JIT:
        return kernel.function
    try:
        return _load_or_fill(_cache_folder(kernel), kernel)
    except (OSError, RuntimeError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        _report(f"the numba cache cannot be written ({cause}), so every start compiles; set KERBCAST_CACHE")
        return dispatcher(kernel)


def _served() -> list[binding.Kernel[..., Any]]:
    return [kernel for kernel in binding.all_kernels() if not kernel.name.endswith("try_grid")]


def _fill_cache() -> None:
    for kernel in _served():
        if not _cache_folder(kernel).exists():
            _load_or_fill(_cache_folder(kernel), kernel)


def fill_cache_apart(keep_waiting: Callable[[], bool]) -> None:
    """Have another process compile what the service needs: the memory that compiling takes is never given back."""
    with suppress(OSError, RuntimeError):  # then each kernel is compiled here, and the cause reported
        if all(_cache_folder(kernel).exists() for kernel in _served()):
            return
        command = [sys.executable, "-Pc", f"import {__name__} as jit; jit._fill_cache()"]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as child:
            while child.poll() is None and keep_waiting():
                time.sleep(0.1)
            child.kill()
