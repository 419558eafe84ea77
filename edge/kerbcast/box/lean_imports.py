"""Keeping the service's libraries from loading modules that it may never use. They are a tenth of its memory.

paho, numpy and the standard library load much at the top of a file that only TLS, a proxy, WebSockets or the JIT need.
"""

import sys
import threading
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_NEVER_USED = ("dns", "bz2", "lzma")  # paho and zipfile load these wherever they are installed
_SELDOM_USED = ("urllib.request", "uuid", "pickle", "tempfile", "random", "difflib", "tomllib", "stringprep")
_OWN_HASHES = ("_md5", "_sha1", "_sha2" if sys.version_info >= (3, 12) else "_sha256", "_sha3", "_blake2")
_loading = threading.RLock()


class _NeverRaisedError(Exception):
    """Stands in an ``except`` clause for an error of a module that has not been loaded."""


class _Deferred(ModuleType):
    """Takes a module's place, and loads it when one of its names is first used."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that look through every module ask for these
            raise AttributeError(name)
        with _loading:
            if sys.modules.get(self.__name__) is self:
                del sys.modules[self.__name__]
            vars(self).update(vars(module := import_module(self.__name__)))
        return getattr(module, name)


def _defer(name: str, errors: tuple[str, ...] = ()) -> None:
    """``errors`` are the module's exceptions, which may be named in an ``except`` clause without loading it."""
    if name not in sys.modules:
        sys.modules[name] = stand_in = _Deferred(name)
        vars(stand_in).update(dict.fromkeys(errors, _NeverRaisedError))
        package, _, last = name.rpartition(".")
        if package:
            setattr(import_module(package), last, stand_in)


def shut_out(name: str) -> None:
    """Make a module that is not yet loaded look as if it were not installed."""
    sys.modules.setdefault(name, None)  # type: ignore[arg-type]


def install() -> None:
    """Call before paho or hashlib is imported, and only in a process that is the service's own."""
    for name in _NEVER_USED:
        shut_out(name)
    if all(map(find_spec, _OWN_HASHES)):
        shut_out("_hashlib")  # so hashlib uses Python's own hashes and not OpenSSL's; a box hashes little
    for name in _SELDOM_USED:
        _defer(name)
    _defer("ssl", ("SSLWantReadError", "SSLWantWriteError"))
