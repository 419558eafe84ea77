"""``kerbcast forecast`` as a Python function. What is slow to import waits for the call."""

import argparse
import logging
import os
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

from kerbcast.errors import KerbcastError, UsageError

_UNNAMED_STATION = "series"
_COMMAND_ONLY = ("output", "plot")


class _RaisingParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(message)


def forecast(
    history: Any,
    *,
    timezone: str | None = None,
    ahead: str = "24h",
    quantiles: Sequence[float] = (),
    **options: Any,
) -> Any:
    """Forecast each series of a history, with a row for each interval after its last reading.

    ``history`` is a path, or a pandas or polars frame in any layout that a file may have. The result is a frame of the
    same kind, and a polars one for a path, with the columns that ``kerbcast forecast`` prints. ``timezone`` may be left
    out if a column of the frame has a place's zone, or with ``bundles``. ``options`` are that command's other flags,
    such as ``holidays="GB-ENG"``, ``bundles="folder"``, ``wide=True`` or ``unit={"speed": "mph"}``.

    Raises ``kerbcast.KerbcastError`` unless every series could be forecast. A forecast from doubtful readings comes
    with a ``UserWarning``. What was read is logged to the logger ``kerbcast``.
    """
    from kerbcast_tools.ahead import frames
    from kerbcast_tools.commands import forecast as command

    if unfit := [name for name in _COMMAND_ONLY if name in options]:
        raise UsageError(f"{unfit[0]} is for the command alone; this function returns a frame")
    parser = _RaisingParser(allow_abbrev=False, add_help=False)
    command.add_arguments(parser)
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(history, str | os.PathLike):
            path = Path(history)
        else:
            path, own_zone = frames.write_history(history, Path(folder, _UNNAMED_STATION))
            timezone = timezone or (None if options.get("bundles") else own_zone)
        given = {"timezone": timezone, "ahead": ahead, "quantiles": ",".join(map(str, quantiles)) or None} | options
        if "scheduler" not in given:
            given.setdefault("jobs", 1)  # more would need the caller's script to guard its main code
        arguments = parser.parse_args([*_as_flags(given), "--", str(path)])
        found = command.forecast_all(arguments, logging.getLogger("kerbcast").info)
    if found.failures:
        raise KerbcastError(
            "; ".join(found.failures).replace(str(path), "the frame" if folder in str(path) else str(path))
        )
    for result in found.results:
        for caution in result.cautions:
            warnings.warn(f"{result.series}: {caution}", stacklevel=2)
    return frames.table_like(history, found.results, found.quantiles)


def _as_flags(options: dict[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        if isinstance(value, bool):
            yield from [flag] if value else ["--month-first"] if name == "day_first" else []
        elif isinstance(value, dict):
            yield from (f"{flag}={variable}={setting}" for variable, setting in value.items())
        elif value is not None:
            yield from (f"{flag}={each}" for each in (value if isinstance(value, list | tuple) else [value]))
