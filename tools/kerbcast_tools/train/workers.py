"""Running one function over many series, so that it gives the same result here, on local cores or on a Dask cluster.

Each step of training uses one thread, since sums that are split across threads would differ with the machine. A digest
of the code and its libraries tells whether a worker, or an earlier build, would make the same bundle.
"""

import hashlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

import kerbcast
from kerbcast import __version__
from kerbcast.errors import KerbcastError, brief, hide_library_warnings
from kerbcast.kernels.catalogue import fill_cache_once, usable_cores

_lock = threading.Lock()
_limits = ExitStack()
_holders = 0

_PACKAGES = (Path(kerbcast.__file__).parent, Path(__file__).parents[1])
TRAINING_LIBRARIES = ("holidays", "lightgbm", "numpy", "scipy", "statsmodels", "tzdata")

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


@contextmanager
def one_thread() -> Iterator[None]:
    """BLAS has one setting for the process, which the last thread to leave puts back. OpenMP's is the thread's own."""
    global _holders
    pools = ThreadpoolController()
    with _lock:
        if not _holders:
            _limits.enter_context(pools.select(user_api="blas").limit(limits=1))
        _holders += 1
    try:
        with pools.select(user_api="openmp").limit(limits=1):
            yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limits.close()


def side_by_side(steps: Sequence[Callable[[], _Result]]) -> list[_Result]:
    """The results of independent steps of one series' training, each on a thread of its own if there are cores for it.

    A step's own sums stay on one thread, so the results are the same however many cores there are.
    """
    if len(steps) < 2 or usable_cores() < 2 or multiprocessing.parent_process():  # other workers have the other cores
        return [step() for step in steps]
    with ThreadPoolExecutor(len(steps)) as pool:
        return list(pool.map(lambda step: step(), steps))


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


def _version() -> str:
    return f"{__version__} (source {source_digest()})"


def _attempt(function: Callable[[_Job], _Result], job: _Job, version: str) -> _Result | KerbcastError:
    """A failure is a result, so that it stops no other series."""
    if version != _version():
        return KerbcastError(f"a worker has kerbcast {_version()}, not {version}")
    try:
        return function(job)
    except KerbcastError as error:
        return KerbcastError(*error.args)
    except Exception as error:
        if os.environ.get("KERBCAST_DEBUG"):
            raise
        return KerbcastError(f"internal error ({type(error).__name__}: {error}); set KERBCAST_DEBUG=1 to see where")


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    _hold_interrupts(False)
    hide_library_warnings()

    def die_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=die_with_parent, daemon=True).start()


def _hold_interrupts(holds: bool) -> None:
    if os.name == "posix":
        signal.pthread_sigmask(signal.SIG_BLOCK if holds else signal.SIG_UNBLOCK, [signal.SIGINT])


class _Pool(ProcessPoolExecutor):
    """Local workers. Each starts with Ctrl-C held back, which in the midst of its imports would print a traceback."""

    def __init__(self, size: int) -> None:
        super().__init__(size, multiprocessing.get_context("spawn"), _start_worker)

    def submit(self, function: Callable[..., _Result], /, *arguments: Any, **keywords: Any) -> Future[_Result]:
        _hold_interrupts(True)
        try:
            return super().submit(function, *arguments, **keywords)
        finally:
            _hold_interrupts(False)


def _cluster(address: str, stack: ExitStack) -> tuple[Executor, Callable[[], int]]:
    from distributed import Client

    try:
        client = stack.enter_context(Client(address, timeout=15, set_as_default=False))
    except (OSError, ValueError) as error:
        raise KerbcastError(f"the Dask scheduler at {address} cannot be reached ({error})") from None
    try:
        client.wait_for_workers(1, timeout=120)
    except TimeoutError:
        raise KerbcastError(f"the Dask scheduler at {address} has had no worker for two minutes") from None
    return client.get_executor(pure=False), lambda: max(sum(client.nthreads().values()), 1)


def run_jobs(
    function: Callable[[_Job], _Result], jobs: Iterable[_Job], cores: int, scheduler: str | None = None
) -> Iterator[tuple[_Job, _Result | KerbcastError]]:
    """Results as they finish. Only about two jobs for each worker are drawn from ``jobs`` ahead of time."""
    if cores <= 1 and not scheduler:
        yield from ((job, _attempt(function, job, _version())) for job in jobs)
        return
    waiting, running = iter(jobs), dict[Future[Any], _Job]()
    if (first := next(waiting, None)) is None:
        return
    waiting = chain([first], waiting)
    if not scheduler:
        fill_cache_once(for_training=True)  # here, and not in every worker at the same time
    with ExitStack() as stack:
        executor, size = _cluster(scheduler, stack) if scheduler else (_Pool(cores), lambda: cores)
        if not scheduler:
            stack.callback(lambda: executor.shutdown(wait=not running, cancel_futures=True))
        while True:
            room = 2 * size()
            while len(running) < room and (job := next(waiting, None)) is not None:
                try:
                    running[executor.submit(_attempt, function, job, _version())] = job
                except BrokenExecutor:
                    executor = _Pool(cores)
                    running[executor.submit(_attempt, function, job, _version())] = job
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job = running.pop(future)
                yield job, _outcome(future, function, job)


def _outcome(future: Future[Any], function: Callable[[_Job], _Result], job: _Job) -> Any:
    try:
        try:
            return future.result()
        except BrokenExecutor:
            # One dead process breaks the whole pool. Alone, each job shows whether it was the cause.
            with _Pool(1) as alone:
                return alone.submit(_attempt, function, job, _version()).result()
    except Exception as error:
        if os.environ.get("KERBCAST_DEBUG") and not isinstance(error, BrokenExecutor):
            raise
        return KerbcastError(f"its worker was lost, perhaps for lack of memory ({brief(str(error), 160)})")
