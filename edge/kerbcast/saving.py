"""The one way in which a series' objects save their state.

Each is a dataclass, and its fields are what is saved. What it is given, or can work out again, is an ``InitVar`` or is
set in ``__post_init__``. So to save one more thing, add a field with a default: older state simply lacks it.
"""

import json
from dataclasses import fields, is_dataclass
from enum import Enum
from types import UnionType
from typing import Any, get_args, get_origin

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple


def _saved_fields(kind: Any) -> dict[str, tuple[str, Any]]:
    """By its key in JSON, which has no leading underscore: each field's name and type."""
    return {field.name.lstrip("_"): (field.name, field.type) for field in fields(kind)}


def _plain(value: Any) -> Any:
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, Struct):
        return astuple(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return {key: getattr(value, name) for key, (name, _) in _saved_fields(type(value)).items()}


def as_json(value: object) -> bytes:
    """A dataclass becomes an object, a named tuple or a struct a list, and a member of an enum its name."""
    return json.dumps(value, default=_plain, separators=(",", ":")).encode()


def state_of(value: object) -> Any:
    """As it would be read back from ``as_json``. It shares nothing with the value."""
    return json.loads(as_json(value))


def load(target: Any, state: dict[str, Any]) -> None:
    """Give a dataclass a saved state. A field that already holds a dataclass is loaded in place."""
    for key, (name, kind) in _saved_fields(type(target)).items():
        if key not in state:
            continue
        if state[key] is not None and is_dataclass(current := getattr(target, name)):
            load(current, state[key])
        else:
            setattr(target, name, rebuilt(kind, state[key]))


def rebuilt(kind: Any, state: Any) -> Any:
    """A new value of an annotated type, from its state."""
    origin, arguments = get_origin(kind), get_args(kind)
    if state is None:
        return None
    if origin is UnionType:  # only ever with None
        return rebuilt(arguments[0], state)
    if origin is dict:
        return {arguments[0](key): rebuilt(arguments[1], each) for key, each in state.items()}
    if origin in (list, tuple):  # a tuple's items are all of one type
        return origin(rebuilt(arguments[0], each) for each in state)
    if isinstance(state, dict) and is_dataclass(kind):
        saved = _saved_fields(kind).items()
        return kind(**{name: rebuilt(own, state[key]) for key, (name, own) in saved if key in state})  # type: ignore[operator]
    if hasattr(kind, "_fields") or hasattr(kind, "__struct_fields__"):
        return kind(*map(rebuilt, kind.__annotations__.values(), state))
    if hasattr(kind, "__metadata__"):  # one of the array types
        return np.array(state, np.float64)
    return kind[state] if isinstance(kind, type) and issubclass(kind, Enum) else state
