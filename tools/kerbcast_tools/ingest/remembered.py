"""How each kind of file was read, kept beside the bundles so that a rebuild need not be told again.

A kind of file is known by its header. So a flag that one export needed is never applied to another, such as the
dashboard's readings.
"""

import tomllib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec

from kerbcast.errors import KerbcastError
from kerbcast.files import write_atomically
from kerbcast.toml_file import WrongKeyError
from kerbcast_tools.ingest.hints import Hints
from kerbcast_tools.ingest.infer.vocabulary import variable_of
from kerbcast_tools.ingest.layout_file import layout_lines, layout_of
from kerbcast_tools.ingest.open.formats import UNREADABLE_FILE, Rows, open_tables
from kerbcast_tools.ingest.open.sources import Source
from kerbcast_tools.ingest.open.table import Table

FILE_NAME = "how-files-were-read.json"
_FOR_OPENING = ("encoding", "sheet", "layout")  # these may be needed to find the header at all
_OF_ONE_FILE = ("station", "accept_dropped")  # another file of the kind may be another station's, or have lost more
_NEVER_KEPT = ("timezone", "only", "interval_s")  # a bundle has its own zone and interval


class Entry(msgspec.Struct, frozen=True):
    """The options that were given for one file, by their fields in ``Hints``. A layout is kept as its TOML."""

    header: list[str]
    stem: str
    options: dict[str, Any]


def _given(hints: Hints) -> dict[str, Any]:
    """The fields that say something. ``day_first`` does so even when it is false."""
    return {name: value for name, value in vars(hints).items() if value or (name, value) == ("day_first", False)}


def _options_for(table: Table, hints: Hints) -> dict[str, Any]:
    kept = {name: value for name, value in _given(hints).items() if name not in _NEVER_KEPT}
    if any(map(variable_of, table.header)) and not hints.wide:  # so the variables were only a choice among its own
        kept.pop("variables", None)
    if kept.pop("units", {}).get("flow"):  # a bundle keeps any other unit, but not that its counts were hourly rates
        kept["units"] = {"flow": hints.units["flow"]}
    if hints.layout:
        kept["layout"] = "\n".join(layout_lines(hints.layout, []))
    return kept | ({"interval_s": hints.interval_s} if hints.vehicles else {})


def _under(hints: Hints, options: dict[str, Any]) -> Hints:
    """What is given now goes first."""
    layout = options.get("layout")
    earlier = msgspec.convert(options | {"timezone": hints.timezone, "layout": None}, Hints)
    earlier = replace(earlier, layout=layout and layout_of(tomllib.loads(layout)))
    return replace(earlier, **_given(hints))


class Remembered:
    """The entries of one folder, newest last. With no folder there are none."""

    def __init__(self, folder: Path | None = None) -> None:
        self._path, self._entries = folder and folder / FILE_NAME, list[Entry]()
        if self._path and self._path.is_file():
            try:
                self._entries = msgspec.json.decode(self._path.read_bytes(), type=list[Entry])
                for entry in self._entries:
                    _under(Hints("UTC"), entry.options)
            except (msgspec.MsgspecError, WrongKeyError, TypeError, ValueError):
                raise KerbcastError(f"{self._path}: is damaged; delete it, and give the files' flags again") from None
        self._to_save = list(self._entries)  # what this build notes does not apply to its own other files

    def _tables(self, source: Source | Rows, hints: Hints) -> Iterator[Table]:
        """The source as it opens now, and then as each earlier kind of file did."""
        ways = ({name: each.options[name] for name in _FOR_OPENING if name in each.options} for each in self._entries)
        for options in {repr(each): each for each in ({}, *ways)}.values() if self._entries else ():
            with suppress(KerbcastError, *UNREADABLE_FILE):
                yield from open_tables(source, _under(hints, options))

    def hints_for(self, source: Source | Rows, hints: Hints) -> tuple[Hints, list[str]]:
        """With what was said of the last file of its kind; and the fields of ``Hints`` that this has filled."""
        for table in self._tables(source, hints):
            if alike := [entry for entry in self._entries if entry.header == table.header]:
                entry = next((each for each in alike if each.stem == table.stem), alike[-1])
                own = (name for name in entry.options if name not in _OF_ONE_FILE or entry.stem == table.stem)
                found = _under(hints, {name: entry.options[name] for name in own})
                return found, [name for name in _given(found) if name not in _given(hints)]
        return hints, []

    def note(self, table: Table, hints: Hints) -> None:
        """A table has been read with these hints."""
        options = _options_for(table, hints)
        is_of_one_file = not options.keys().isdisjoint(_OF_ONE_FILE)

        def is_replaced(entry: Entry) -> bool:
            are_of_the_kind = not is_of_one_file and entry.options.keys().isdisjoint(_OF_ONE_FILE)
            return entry.header == table.header and (entry.stem == table.stem or are_of_the_kind)

        if options:
            self._to_save = [each for each in self._to_save if not is_replaced(each)]
            self._to_save.append(Entry(table.header, table.stem, options))

    def save(self) -> None:
        if self._path and self._to_save:
            write_atomically(self._path, msgspec.json.format(msgspec.json.encode(self._to_save)))
