"""Compiling the same kernels into an extension module, with ``numba.pycc``."""

import tempfile
import warnings
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from numba import types

from kerbcast.compiler import extension, jit
from kerbcast.compiler.extension import processor
from kerbcast.compiler.registry import UNLOCKED, Function, export_name
from kerbcast.errors import KerbcastError
from kerbcast.files import write_atomically

_UNLOCK = types.ExternalFunction("PyEval_SaveThread", types.voidptr())
_LOCK = types.ExternalFunction("PyEval_RestoreThread", types.void(types.voidptr))


def _entry(kernel: Function) -> Callable[..., Any]:
    """pycc takes no options, so it exports a function that calls the kernel as the JIT compiles it."""
    names = ", ".join(list(kernel.__annotations__)[:-1])
    scope = {"compiled": jit.dispatcher(kernel), "unlock": _UNLOCK, "lock": _LOCK, "__name__": __name__}
    call = f"compiled({names})"
    body = (
        f"thread = unlock(); result = {call}; lock(thread); return result" if kernel in UNLOCKED else f"return {call}"
    )
    exec(f"def {export_name(kernel)}({names}): {body}", scope)
    entry: Callable[..., Any] = scope[export_name(kernel)]
    return entry


def compile_ahead(kernels: list[Function], portable: bool) -> Path:
    """Write the module and its seal, and return its path.

    A ``portable`` one runs on any processor of this architecture.
    """
    target = extension.compiled_path()
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise KerbcastError(f"{target.parent}: {error.strerror}; name a writable folder in KERBCAST_COMPILED") from None
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pycc is pending deprecation, with no successor yet
        try:
            compiler = import_module("numba.pycc").CC(extension.COMPILED_NAME, source_module=__name__)
        except (ImportError, RuntimeError) as error:
            raise KerbcastError(f"compiling needs a C compiler, Python's headers and setuptools ({error})") from None
        compiler.output_dir, compiler.output_file = folder, target.name
        compiler.target_cpu = "" if portable else "host"
        compiler.use_nrt = False  # or each array that is passed in would be given a reference count on the heap
        for kernel in kernels:
            compiler.export(export_name(kernel), jit.signature(kernel))(_entry(kernel))
        try:
            compiler.compile()
        except Exception as error:  # setuptools' own error types move between its versions
            raise KerbcastError(f"the C compiler failed; are Python's headers installed? ({error})") from None
        write_atomically(target, (Path(folder) / target.name).read_bytes())
    write_atomically(target.with_suffix(".seal"), extension.seal_of(target, "" if portable else processor()).encode())
    return target
