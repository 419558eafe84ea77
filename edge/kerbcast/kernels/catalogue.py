"""All the kernels at once, for compiling them before they are needed. Run as a module, it fills the JIT's cache."""

import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress

from kerbcast.compiler.registry import ENTRY_POINTS, Function
from kerbcast.kernels import (  # noqa: F401 - importing a module registers its kernels
    day_curve,
    deviations,
    features,
    lokrr,
    matrix_profile,
    neighbours,
    profile,
    repeats,
    residuals,
    stack,
    starter,
)


def all_kernels(training: bool = True) -> list[Function]:
    """Without ``training``, only those that a box runs."""
    return [kernel for kernel in ENTRY_POINTS if training or kernel.__name__ != "try_grid"]


def fill_cache_apart(keep_waiting: Callable[[], bool]) -> None:
    """Have another process compile what the service needs: the memory that compiling takes is never given back."""
    from kerbcast.compiler.cache import announce_compiling, is_cached

    with suppress(OSError, RuntimeError):  # then each kernel is compiled here, and the cause reported
        if all(map(is_cached, all_kernels(training=False))):
            return
        announce_compiling()
        with subprocess.Popen([sys.executable, "-Pm", __name__], stderr=subprocess.DEVNULL) as child:
            while child.poll() is None and keep_waiting():
                time.sleep(0.1)
            child.kill()


def fill_cache(training: bool = True) -> None:
    from kerbcast.compiler.cache import compile_cached, is_cached

    for kernel in all_kernels(training):
        if not is_cached(kernel):
            compile_cached(kernel)


if __name__ == "__main__":
    fill_cache(training=False)
