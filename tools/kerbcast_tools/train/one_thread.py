"""Training on one thread, since sums that are split across threads would differ with the machine."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limits = ExitStack()
_holders = 0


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
