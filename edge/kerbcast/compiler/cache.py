"""A cache of JIT-compiled kernels that survives power cuts and read-only disks.

Each kernel has a folder of its own, sealed with a checksum. numba alone would fail at every start on a file cut short.
"""

import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numba

from kerbcast.compiler.extension import fingerprint, processor
from kerbcast.compiler.jit import dispatcher
from kerbcast.compiler.registry import Function, export_name, report

_SEAL = "seal"


def cache_root() -> Path:
    named = os.environ.get("KERBCAST_CACHE") or os.environ.get("NUMBA_CACHE_DIR")
    return Path(named or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kerbcast")


def _checksum(folder: Path) -> bytes:
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.nb?")):
        digest.update(path.read_bytes())
    return digest.hexdigest().encode()


def _through(folder: Path, kernel: Function) -> Any:
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return dispatcher(kernel, cache=True)
    finally:
        numba.config.CACHE_DIR = before


def _load_or_fill(folder: Path, kernel: Function) -> Any:
    if folder.exists():
        seal = folder / _SEAL
        if seal.exists() and seal.read_bytes() == _checksum(folder):
            return _through(folder, kernel)
        aside = folder.with_suffix(".damaged")
        shutil.rmtree(aside, ignore_errors=True)
        folder.rename(aside)
        report(f"a damaged numba cache in {folder.parent} was set aside and compiled again")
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


@cache
def _folder_name(kernel: Function) -> Path:
    source = Path(kernel.__code__.co_filename)
    # All that numba itself keys on is in the name, so it never has cause to write to a sealed folder.
    key = f"{source} {source.stat().st_mtime} {numba.__version__} {processor()}"
    return Path(fingerprint(), f"{export_name(kernel)}-{hashlib.sha256(key.encode()).hexdigest()[:8]}")


def _cache_folder(kernel: Function) -> Path:
    return cache_root() / _folder_name(kernel)


def compile_cached(kernel: Function) -> Any:
    """The kernel as machine code, from the cache if possible.

    A cache that cannot be written is reported and done without.
    """
    if numba.config.DISABLE_JIT:
        return kernel
    try:
        return _load_or_fill(_cache_folder(kernel), kernel)
    except (OSError, RuntimeError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        report(f"the numba cache cannot be written ({cause}), so every start compiles; set KERBCAST_CACHE")
        return dispatcher(kernel)


def is_cached(kernel: Function) -> bool:
    return _cache_folder(kernel).exists()


@contextmanager
def claimed(kernel: Function, wait: bool) -> Iterator[bool]:
    """Whether this process may compile a kernel, since no other is. A claim ends with the process that holds it."""
    lock = _cache_folder(kernel).with_suffix(".lock")
    lock.parent.mkdir(parents=True, exist_ok=True)
    with lock.open("ab") as file:
        is_ours = True
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except BlockingIOError:
                is_ours = False
        yield is_ours
