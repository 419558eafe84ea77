"""Errors whose message is meant for the user, who never sees a traceback."""


class KerbcastError(Exception):
    """Something the user can put right. The message says what, where, and what to do."""


class UsageError(KerbcastError):
    """A wrong flag or configuration key."""


class BundleError(KerbcastError):
    """A bundle or a saved state that is damaged, hostile, or of a newer format."""


class ReadingError(KerbcastError):
    """A refused reading. ``cause`` is the short name under which it is counted."""

    def __init__(self, message: str, cause: str = "malformed") -> None:
        super().__init__(message)
        self.cause = cause
        self.station: str | None = None
        """Whose message it was, if that could be read."""


def brief(value: object, limit: int = 60) -> str:
    """Quote outside text for a message: short, and with control characters escaped."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."
