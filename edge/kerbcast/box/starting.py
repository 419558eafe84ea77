"""A note in the state folder by which a service that is still compiling tells ``kerbcast status`` so."""

import fcntl
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_NOTE = "starting"
_NOTE_BYTES = 100


@contextmanager
def starting_note(state: Path) -> Iterator[Callable[[str], None]]:
    """Gives a function that sets the note. It counts only while locked, so one that a crash leaves says nothing."""
    with ExitStack() as stack:
        notes: list[BinaryIO] = []

        def write(text: str) -> None:
            with suppress(OSError):  # the service reports a folder that it cannot use
                if not notes:
                    state.mkdir(parents=True, exist_ok=True)
                    notes.append(stack.enter_context((state / _NOTE).open("wb", buffering=0)))
                    stack.callback((state / _NOTE).unlink, missing_ok=True)
                    fcntl.flock(notes[0], fcntl.LOCK_SH)
                notes[0].seek(0)
                notes[0].write(text.ljust(_NOTE_BYTES).encode())

        yield write


def read_starting_note(state: Path) -> str | None:
    """What a service that is starting has last said; None if none is."""
    with suppress(OSError), (state / _NOTE).open("rb") as note:
        try:
            fcntl.flock(note, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return note.read(_NOTE_BYTES).decode(errors="replace").strip()
    return None
