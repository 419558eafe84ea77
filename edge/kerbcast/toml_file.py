"""One table of a TOML file, read so that every error names its key."""

import difflib
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from kerbcast.errors import UsageError, brief
from kerbcast.files import unicode_text


class Section:
    """A TOML table with typed getters.

    A key that is not among ``keys`` is refused at once, with the nearest that is.
    """

    def __init__(self, values: object, name: str, file: Path | None, keys: Collection[str]) -> None:
        self._name, self._file = name, file
        if not isinstance(values, dict):
            raise self.error("", "must be a table")
        self.values: dict[str, Any] = values
        for key in values.keys() - keys:
            near = difflib.get_close_matches(key, keys, 1)
            raise self.error(
                key, f"is not a key; did you mean {near[0]}?" if near else f"is not one of {', '.join(keys)}"
            )

    def error(self, key: str, problem: str) -> UsageError:
        return UsageError(
            f"{f'{self._file}: ' if self._file else ''}{'.'.join(filter(None, (self._name, key)))} {problem}"
        )

    def section(self, key: str, keys: Collection[str]) -> "Section":
        return Section(self.values.get(key, {}), ".".join(filter(None, (self._name, key))), self._file, keys)

    def sections(self, key: str, keys: Collection[str]) -> list["Section"]:
        return [Section(item, f"{key}[{i}]", self._file, keys) for i, item in enumerate(self.items(key, dict), 1)]

    def text(self, key: str, default: str = "", choices: Collection[str] | None = None) -> str:
        value = self.values.get(key, default)
        if not isinstance(value, str) or "\0" in value:
            raise self.error(key, "must be text in quotes")
        if choices is not None and key in self.values and value not in choices:
            raise self.error(key, f"must be one of {', '.join(choices)}, not {brief(value)}")
        return value

    def number(self, key: str, default: int, low: int, high: int) -> int:
        value = self.values.get(key, default)
        if key in self.values and (isinstance(value, bool) or not isinstance(value, int) or not low <= value <= high):
            raise self.error(key, f"must be a whole number from {low:,} to {high:,}, not {brief(value)}")
        return int(value)

    def flag(self, key: str) -> bool:
        if not isinstance(value := self.values.get(key, False), bool):
            raise self.error(key, f"must be true or false, not {brief(value)}")
        return value

    def items(self, key: str, kind: Any) -> list[Any]:
        value = self.values.get(key, [])
        if not isinstance(value, list) or not all(isinstance(item, kind) for item in value):
            raise self.error(
                key, f"must be written [[{key}]]" if kind is dict else "must be a list of the right kind of value"
            )
        return value

    def path(self, key: str) -> Path | None:
        """A relative path is taken from the configuration file's folder."""
        text = self.text(key)
        return (self._file.parent if self._file else Path()) / text if text else None


def read_toml(path: Path, keys: Collection[str]) -> Section:
    try:
        return Section(tomllib.loads(unicode_text(path.read_bytes())), "", path, keys)
    except OSError as error:
        raise UsageError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise UsageError(f"{path}: line {line} is not UTF-8, which TOML requires") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UsageError(f"{path}: {error}") from None
