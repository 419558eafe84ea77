"""Compiling all the kernels before they are needed, and showing how far that has got.

The progress is written by hand because a box has no library for it, and its standard error is often a journal. Run as
a module, this is one of the processes that fill the JIT's cache together.
"""

import logging
import os
import pkgutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from importlib import import_module

import kerbcast.kernels
from kerbcast.compiler import extension
from kerbcast.compiler.registry import ENTRY_POINTS, Function, export_name

_BAR_WIDTH = 24
_LOGGED_EVERY_S = 15

WORKER_BYTES = 300_000_000
_SLOWEST_FIRST = ("neighbours", "lokrr", "profile", "day_curve")  # modules; so that the workers finish together
_POLL_S = 0.1


class CompileProgress:
    """A bar on a terminal, and elsewhere a line of the log now and then."""

    def __init__(self, total: int, workers: int) -> None:
        self._total, self._workers, self._log = total, workers, logging.getLogger("kerbcast")
        self._started = self._logged = time.monotonic()
        self._terminal = sys.__stderr__ if sys.__stderr__ and sys.__stderr__.isatty() else None

    def __enter__(self) -> "CompileProgress":
        cores = "one core" if self._workers == 1 else f"{self._workers} cores"
        self._log.warning("compiling numba kernels on %s; this is done once for a machine", cores)
        return self

    def show(self, done: int) -> None:
        now = time.monotonic()
        if self._terminal:
            bar = ("#" * (_BAR_WIDTH * done // self._total)).ljust(_BAR_WIDTH, "-")
            line = f"compiling [{bar}] {done}/{self._total}, {now - self._started:.0f} s"
            print(f"\r{line}\x1b[K", end="", file=self._terminal, flush=True)
        elif now - self._logged >= _LOGGED_EVERY_S:
            self._logged = now
            self._log.warning("compiled %d of %d kernels", done, self._total)

    def __exit__(self, *_: object) -> None:
        if self._terminal:
            print("\r\x1b[K", end="", file=self._terminal, flush=True)


def all_kernels() -> list[Function]:
    """Importing a module registers its kernels, so every module of the package is imported."""
    for module in pkgutil.iter_modules(kerbcast.kernels.__path__, "kerbcast.kernels."):
        import_module(module.name)
    return sorted(ENTRY_POINTS, key=export_name)


def _can_write_cache() -> bool:
    from kerbcast.compiler.cache import cache_root

    with suppress(OSError, RuntimeError):
        cache_root().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache_root()).close()
        return True
    return False


def fill_cache(
    most_workers: int | None = None, keep_waiting: Callable[[int, int], bool] = lambda done, total: True
) -> None:
    """Compile every kernel that the cache lacks, in a process for each core: compiling never gives its memory back.

    ``keep_waiting`` is told how many kernels are done, and of how many. With no cache to fill it does nothing, and each
    kernel is then compiled when it is first called.
    """
    if extension.backend() != "jit" or os.environ.get("NUMBA_DISABLE_JIT", "0") != "0" or not _can_write_cache():
        return
    from kerbcast.compiler.cache import is_cached

    kernels = all_kernels()
    if not (missing := len(kernels) - sum(map(is_cached, kernels))):
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    count = max(min(cores, missing, cores if most_workers is None else most_workers), 1)
    with CompileProgress(len(kernels), count) as progress, ExitStack() as cleanup, suppress(OSError):
        command = [sys.executable, "-Pm", __name__]
        workers = [cleanup.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL)) for _ in range(count)]
        for worker in workers:
            cleanup.callback(worker.kill)
        while any(worker.poll() is None for worker in workers):
            progress.show(done := sum(map(is_cached, kernels)))
            if done == len(kernels) or not keep_waiting(done, len(kernels)):
                break
            time.sleep(_POLL_S)


@cache
def fill_cache_once() -> None:
    """For whatever is about to call a kernel, so that all the compiling on a machine is one wait."""
    fill_cache()


def _work() -> None:
    """Take each kernel that no other process is compiling, and then wait for those that one was."""
    from kerbcast.compiler.cache import claimed, compile_cached, is_cached

    def place(kernel: Function) -> int:
        return [*_SLOWEST_FIRST, module := kernel.__module__.rpartition(".")[2]].index(module)

    for wait in (False, True):
        for kernel in sorted(all_kernels(), key=place):
            with claimed(kernel, wait) as is_ours:
                if is_ours and not is_cached(kernel):
                    compile_cached(kernel)


if __name__ == "__main__":
    _work()
