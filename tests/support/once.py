"""Work that parallel test workers do once and share."""

import fcntl
from contextlib import contextmanager


@contextmanager
def locked(path):
    with path.with_name(path.name + ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield path
