"""Reading a TOML file into typed structures, so that every error names the file, the key and the likely slip.

A table is a ``Table`` or a dataclass, and its annotations say what each key may hold. msgspec checks those. What they
cannot say, such as that two keys go together, the reader of that table checks, and raises ``WrongKeyError``.
"""

import re
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import is_dataclass
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, get_args, get_type_hints

import msgspec
from msgspec import Meta
from msgspec import inspect as types

from kerbcast.errors import UsageError, brief
from kerbcast.files import unicode_text

_Table = TypeVar("_Table")
Text = Annotated[str, Meta(pattern=r"\A[^\0]*\Z")]
"""No path, topic or name can hold a zero byte."""


class Table(msgspec.Struct):
    """One table of a file."""


def one_of(choices: Collection[str]) -> Meta:
    """Annotates text that must be one of some words."""
    return Meta(pattern=rf"\A({'|'.join(map(re.escape, choices))})\Z", description=f"one of {', '.join(choices)}")


class WrongKeyError(Exception):
    """``problem`` is the rest of a sentence that begins with the key. An empty key is the table as a whole."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key, self.problem = key, problem


@contextmanager
def in_table(name: str) -> Iterator[None]:
    """A wrong key in the block is one of this table's."""
    try:
        yield
    except WrongKeyError as error:
        raise WrongKeyError(f"{name}.{error.key}" if error.key else name, error.problem) from None


@contextmanager
def in_file(path: Path | None) -> Iterator[None]:
    """A wrong key in the block becomes a ``UsageError``. With no file, the keys were given as flags."""
    try:
        yield
    except WrongKeyError as error:
        raise UsageError(f"{f'{path}: ' if path else ''}{error.key} {error.problem}") from None


def path_beside(file: Path | None, text: str) -> Path | None:
    """A path that a file gives. A relative one is taken from that file's folder."""
    return (file.parent if file else Path()) / text if text else None


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(unicode_text(path.read_bytes()))
    except OSError as error:
        raise UsageError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise UsageError(f"{path}: line {line} is not UTF-8, which TOML requires") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UsageError(f"{path}: {error}") from None


@cache
def _described(kind: Any) -> tuple[dict[str, Any], tuple[types.Field, ...]]:
    """A kind of table's annotations, and its fields."""
    return get_type_hints(kind, include_extras=True), getattr(types.type_info(kind), "fields", ())


def typed(values: dict[str, Any], kind: type[_Table]) -> _Table:
    """Raises ``WrongKeyError``. Each key is tried alone first, so that it can say what the wrong one should be."""
    annotations, fields = _described(cast(type, kind))
    for key, value in values.items():
        if key not in annotations:
            near = get_close_matches(key, annotations, 1)
            raise WrongKeyError(
                key, f"is not a key; did you mean {near[0]}?" if near else f"is not one of {', '.join(annotations)}"
            )
        _check(key, value, annotations[key])
    for field in fields:
        if field.required and field.name not in values:
            raise WrongKeyError(field.name, f"is not set; it must be {_in_words(field.type)}")
    return msgspec.convert(values, kind)


def _check(key: str, value: Any, annotation: Any) -> None:
    if inner := _table_within(annotation):
        tables = {f"{key}[{i}]": each for i, each in enumerate(value, 1)} if isinstance(value, list) else {key: value}
        for name, table in tables.items():
            if isinstance(table, dict):
                with in_table(name):
                    typed(table, inner)
    try:
        msgspec.convert(value, annotation)
    except msgspec.ValidationError:
        shown = "" if inner else f", not {brief(value)}"  # a table may hold a secret
        raise WrongKeyError(key, f"must be {_in_words(types.type_info(annotation))}{shown}") from None


def _table_within(annotation: Any) -> Any:
    """The kind of table that a key holds one or several of; None if it holds none."""
    if isinstance(annotation, type) and (issubclass(annotation, Table) or is_dataclass(annotation)):
        return annotation
    return next(filter(None, map(_table_within, get_args(annotation))), None)


def _in_words(kind: types.Type) -> str:
    match kind:
        case types.Metadata():
            return str((kind.extra_json_schema or {}).get("description") or _in_words(kind.type))
        case types.UnionType():
            return ", or ".join(_in_words(each) for each in kind.types if not isinstance(each, types.NoneType))
        case types.IntType() if kind.ge is not None and kind.le is not None:
            return f"a whole number from {kind.ge:,} to {kind.le:,}"
        case types.IntType() | types.FloatType():
            return "a number above 0" if kind.gt == 0 else "a number"
        case types.BoolType():
            return "true or false"
        case types.StrType():
            return "text in quotes"
        case types.ListType() | types.VarTupleType() if isinstance(kind.item_type, types.StructType):
            return "tables, each headed in double brackets"
        case types.ListType() | types.VarTupleType():
            return f"a list, in which each is {_in_words(kind.item_type)}"
    return "a table"
