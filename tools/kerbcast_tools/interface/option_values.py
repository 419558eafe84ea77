"""The keywords that several functions share, and the types of their values."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from datetime import timedelta, tzinfo
from typing import Any, Literal, Protocol, TypeAlias, TypedDict, TypeVar

import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., Any])


class AnyFrame(Protocol):
    """A pandas ``DataFrame`` or ``Series``, or a polars ``DataFrame`` or ``LazyFrame``."""

    def head(self) -> Any:
        """All four have this, and a path does not."""


Frame: TypeAlias = Any
"""A pandas frame if the history was one, and otherwise a polars frame."""
FilePath: TypeAlias = str | os.PathLike[str]
HistoryArgument: TypeAlias = FilePath | AnyFrame | Iterable[FilePath | AnyFrame]
Length: TypeAlias = str | timedelta | np.timedelta64
Names: TypeAlias = str | int | Iterable[str | int]
ByVariable: TypeAlias = Mapping[str, str | float] | str | Iterable[str]


class ReadOptions(TypedDict, total=False):
    """How a history is read. ``read`` explains each."""

    timezone: str | tzinfo | None
    only: Names | None
    variable: str | Iterable[str] | None
    unit: ByVariable | None
    interval: Length | None
    column: ByVariable | None
    station_column: Names | None
    station: str | int | None
    time_column: str | int | None
    stamp: Literal["start", "end"] | None
    day_first: bool | None
    month_first: bool | None
    decimal: Literal["point", "comma"] | None
    encoding: str | None
    vehicles: bool | None
    wide: bool | None
    layout: FilePath | None
    sheet: str | int | None
    missing_if: Mapping[str, str | float] | str | Iterable[str] | None
    ignore_column: Names | None
    accept_dropped: bool | None


class ModelOptions(ReadOptions, total=False):
    """How the models are built, and where. ``build`` explains each."""

    holidays: str | None
    calendar: FilePath | AnyFrame | None
    routes: FilePath | AnyFrame | None
    horizons: Length | Iterable[Length] | None
    level: float | None
    warn_below: ByVariable | None
    warn_above: ByVariable | None
    starter: FilePath | None
    jobs: int | None
    scheduler: str | None


def spelled_out(options: Any) -> Callable[[_Function], _Function]:
    """Show a function's ``**options`` as the keywords of this ``TypedDict``, to ``help`` and to a notebook."""

    def decorate(function: _Function) -> _Function:
        signature, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
        shared = [
            inspect.Parameter(name, keyword, default=None, annotation=kind)
            for name, kind in options.__annotations__.items()
        ]
        function.__signature__ = signature.replace(parameters=own + shared)  # type: ignore[attr-defined]
        return function

    return decorate


def is_frame(value: object) -> bool:
    """Whether it is from pandas or polars, neither of which is imported to find out."""
    return hasattr(value, "head") and any(
        kind.__module__.startswith(("pandas", "polars")) for kind in type(value).mro()
    )
