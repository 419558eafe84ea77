"""Compiling the kernels that a job needs before it calls them, and showing how far that has got.

The progress is written by hand because a box has no library for it, and its standard error is often a journal. Run as
a module, this is one of the processes that fill the JIT's cache together.
"""

import atexit
import gc
import logging
import os
import pkgutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache, partial
from importlib import import_module

import kerbcast.kernels
from kerbcast.compiler import extension
from kerbcast.compiler.registry import ENTRY_POINTS, UNLOCKED, Function, export_name

_BAR_WIDTH = 24
_LOGGED_EVERY_S = 15

WORKER_BYTES = 300_000_000
_SLOWEST_FIRST = ("neighbours", "lokrr", "profile", "day_curve")  # modules; so that the workers finish together
_SELDOM_USED = ("matrix_profile",)  # modules; the office compiles their kernels when a model first calls them
_POLL_S = 0.05
_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # numba makes many, and little garbage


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


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _can_write_cache() -> bool:
    from kerbcast.compiler.cache import cache_root

    with suppress(OSError, RuntimeError):
        cache_root().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache_root()).close()
        return True
    return False


def _module_of(kernel: Function) -> str:
    return kernel.__module__.rpartition(".")[2]


def _is_run_by_a_box(kernel: Function) -> bool:
    return kernel not in UNLOCKED


def _is_usually_called(for_training: bool, kernel: Function) -> bool:
    return _module_of(kernel) not in _SELDOM_USED and (for_training or _is_run_by_a_box(kernel))


def _orders_of_work(kernels: list[Function], workers: int) -> Iterator[list[str]]:
    """For each worker, the names of all the kernels, led by those of its own share of the modules.

    A module's kernels call the same functions, which a process translates only once.
    """
    modules = list(dict.fromkeys([*_SLOWEST_FIRST, *map(_module_of, kernels)]))
    for worker in range(workers):
        order = [*modules[worker::workers], *reversed(modules)]
        yield [export_name(each) for module in dict.fromkeys(order) for each in kernels if _module_of(each) == module]


class _Filling:
    """Compiles what the cache lacks, in a process for each core: compiling never gives its memory back.

    With no cache to fill it does nothing, and each kernel is then compiled when it is first called.
    """

    def __init__(self, is_needed: Callable[[Function], bool], most_workers: int = sys.maxsize) -> None:
        self._workers: list[subprocess.Popen[bytes]] = []
        self._cleanup = ExitStack()
        if extension.backend() != "jit" or os.environ.get("NUMBA_DISABLE_JIT", "0") != "0" or not _can_write_cache():
            return
        from kerbcast.compiler.cache import is_cached

        self._missing = [each for each in all_kernels() if is_needed(each) and not is_cached(each)]
        atexit.register(self._cleanup.close)
        with suppress(OSError):
            for names in _orders_of_work(self._missing, min(len(self._missing), usable_cores(), max(most_workers, 1))):
                worker = subprocess.Popen([sys.executable, "-Pm", __name__, *names], stderr=subprocess.DEVNULL)
                self._workers.append(self._cleanup.enter_context(worker))
                self._cleanup.callback(worker.kill)

    def wait(self, keep_waiting: Callable[[int, int], bool] = lambda done, total: True) -> None:
        """``keep_waiting`` is told how many kernels are done, and of how many."""
        if not self._workers:
            return
        from kerbcast.compiler.cache import is_cached

        total = len(self._missing)
        with CompileProgress(total, len(self._workers)) as progress, self._cleanup:
            while any(worker.poll() is None for worker in self._workers):
                progress.show(done := sum(map(is_cached, self._missing)))
                if done == total or not keep_waiting(done, total):
                    break
                time.sleep(_POLL_S)


_begun: list[_Filling] = []
_begun_lock = threading.Lock()


def fill_cache(most_workers: int, keep_waiting: Callable[[int, int], bool]) -> None:
    """Compile every kernel that a box may run, whichever bundles it is given later."""
    _Filling(_is_run_by_a_box, most_workers).wait(keep_waiting)


@cache
def begin_filling_cache(for_training: bool) -> None:
    """For a job that has other work to do first, such as reading its files."""
    _begun.append(_Filling(partial(_is_usually_called, for_training)))


@cache
def fill_cache_once(for_training: bool = False) -> None:
    """For whatever is about to call a kernel, so that all the compiling of a job is one wait."""
    with _begun_lock:
        while _begun:
            _begun.pop().wait()
    _Filling(partial(_is_usually_called, for_training)).wait()


def _work(names: list[str]) -> None:
    """Take each of the named kernels that no other process is compiling, and then wait for those that one was."""
    from kerbcast.compiler.cache import claimed, compile_cached, is_cached

    kernels = {export_name(each): each for each in all_kernels()}
    for wait in (False, True):
        for kernel in (kernels[name] for name in names):
            with claimed(kernel, wait) as is_ours:
                if is_ours and not is_cached(kernel):
                    compile_cached(kernel)


if __name__ == "__main__":
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    _work(sys.argv[1:])
