"""Telling a file's format, and opening it as tables. Each worksheet of an Excel workbook that holds a table is one."""

import io
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import polars as pl

from kerbcast.errors import brief
from kerbcast_tools.ingest.hints import FileError, Hints, QuestionError
from kerbcast_tools.ingest.layout import Layout
from kerbcast_tools.ingest.layout_file import recognise
from kerbcast_tools.ingest.open.delimited import delimited, locate_header
from kerbcast_tools.ingest.open.header import SAMPLE_ROWS, Header
from kerbcast_tools.ingest.open.json_lines import COLUMNS, holds_messages, json_lines, readings_in
from kerbcast_tools.ingest.open.reshaping import reshaped
from kerbcast_tools.ingest.open.sources import DAMAGE, Decoder, Source, check_ratio
from kerbcast_tools.ingest.open.table import LINE, Table, as_text, has_text, no_table, numbered, padded, pick
from kerbcast_tools.ingest.wording import clean

OLD_MARK, NEW_MARK = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
MAX_CELLS = 20_000_000  # of a worksheet, which is read whole; an old one cannot have more

_NOT_READ = {
    r"\s*(<\?xml|<!|<[\w:]+[^<>]*>\s*<[\w:/]|<(\w+)>[^<]*</)": "XML or HTML",
    r"\s*\[\s*[\[{]|\s*\{\s*\n": "one JSON document, and not an object on each line",
}
"""How texts that are no table begin."""
_CSV = "which is not read; export it as CSV"
_TYPED_BLOCK_CELLS = 4_000_000
UNREADABLE_FILE = (*DAMAGE, OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException)
"""What the libraries raise for a file that they cannot read."""


def cause_of(error: BaseException) -> str:
    """Of one of those. Of a ``FileError`` it is the first part, without the history's options that it may offer."""
    if isinstance(error, FileError):
        return str(error.args[0])
    if isinstance(error, DAMAGE):
        return f"is damaged or cut short ({error})"
    if isinstance(error, OSError):
        return error.strerror or str(error)
    return f"is damaged, or a column has a type that cannot be read ({brief(str(error), 120)})"


def _check_sheet_sizes(source: Source) -> None:
    """One cell in a far corner would have the reader lay out billions."""
    with source.archive() as archive:
        for name in (name for name in archive.namelist() if name.startswith("xl/") and name.endswith(".xml")):
            rows = columns = 0
            with archive.open(name) as member:
                tail = b""
                while chunk := member.read(1 << 22):
                    for letters, number in dict(
                        re.findall(rb"""\br=["']([A-Za-z]{1,3})(\d{1,7})["']""", tail + chunk)
                    ).items():
                        rows = max(rows, int(number))
                        columns = max(columns, sum((letter % 32) * 26**i for i, letter in enumerate(letters[::-1])))
                    tail = chunk[-20:]
            if rows * columns > MAX_CELLS or archive.getinfo(name).file_size > 50 * MAX_CELLS:
                raise FileError(f"has a sheet of more than {MAX_CELLS:,} cells, which is the limit; save it as CSV")


def _read_sheets(source: Source) -> dict[str, pl.DataFrame]:
    import fastexcel

    if is_old := source.head().startswith(OLD_MARK):
        source = replace(source, path=None)  # the library would go by the name's ending
    else:
        _check_sheet_sizes(source)
    try:
        book = fastexcel.read_excel(source.seekable())
        return {
            name: book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
            for name in book.sheet_names
        }
    except BaseException as error:
        if not isinstance(error, fastexcel.FastExcelError) and type(error).__name__ != "PanicException":
            raise
        what = "is damaged, encrypted, or no workbook" if is_old else "is a damaged workbook"
        raise FileError(f"{what} ({brief(str(error))})") from None


def _chosen(sheets: dict[str, pl.DataFrame], wanted: str | int) -> str:
    """By its name in any case, or else by its number from 1."""
    for names in (list(map(str.casefold, sheets)), [str(number + 1) for number in range(len(sheets))]):
        if str(wanted).strip().casefold() in names:
            return list(sheets)[names.index(str(wanted).strip().casefold())]
    raise QuestionError(f"has no worksheet {brief(wanted)}", f"choose among {', '.join(map(brief, list(sheets)[:12]))}")


def workbook(source: Source, layout: Layout) -> list[Table]:
    sheets = _read_sheets(source)
    rows = {name: as_text(frame) for name, frame in sheets.items()}
    headers = {
        name: header for name in sheets if (header := locate_header(rows[name], list(range(SAMPLE_ROWS)), layout))
    }
    longest = max((header.rows for header in headers.values()), default=0)
    headers = {name: header for name, header in headers.items() if header.rows >= min(longest, 10)}
    notes = [row for name in sheets if name not in headers for row in rows[name]]
    if layout.sheet is not None:
        header = locate_header(rows[chosen := _chosen(sheets, layout.sheet)], list(range(SAMPLE_ROWS)), layout)
        headers = {chosen: header} if header else {}
    if not headers:
        raise no_table()

    def table(name: str, header: Header) -> Table:
        first, several = header.first_data, len(headers) > 1
        return Table(
            f"{source.name} [{name}]" if several else source.name,
            f"{source.stem} {name}" if several else source.stem,
            header.names,
            padded(rows[name][first:], len(header.names)),
            lambda wanted: iter([numbered(pick(sheets[name].slice(first), wanted), first + 1)]),
            lambda: f"worksheet {brief(name)}",
            rows[name][:first] + notes,
            layout=layout,
            is_one_of_several=several,
        )

    return [table(name, header) for name, header in headers.items()]


class Rows(NamedTuple):
    """A table that is in memory already, as a Python caller's is."""

    name: str
    stem: str  # the station, where the table names none
    header: list[str]
    cells: pl.DataFrame
    layout: Layout  # what the columns' types show


def open_tables(source: Source | Rows, hints: Hints) -> list[Table]:
    """Each with the user's layout, or else the built-in one that fits it, if any does."""
    tables = [_in_memory(source, hints)] if isinstance(source, Rows) else _open(source, hints)
    for table in tables:
        if not hints.layout and table.layout.name is None and (known := recognise(table.header, table.title_text)):
            table.layout = table.layout.over(known)
    return list(map(reshaped, tables))


def _open(source: Source, hints: Hints) -> list[Table]:
    layout = hints.layout or Layout()
    hints = replace(hints, encoding=hints.encoding or layout.encoding)
    head = source.head()
    if not head.strip(b" \t\r\n\xef\xbb\xbf"):
        raise FileError("is empty")
    if head.startswith((NEW_MARK, OLD_MARK)):
        return workbook(source, Layout(sheet=hints.sheet).over(layout))
    if head.startswith(b"%PDF"):
        raise FileError(f"is a PDF, {_CSV}")
    if head.startswith(b"PAR1"):
        return [replace(_parquet(source), layout=layout)]
    decoder = Decoder(hints)

    def blocks() -> Iterator[bytes]:
        with source.open() as stream:
            yield from decoder.blocks(stream)

    with source.open() as stream:
        start = stream.read(1 << 18)
        while (
            start.count(b"\n") + start.count(b"\r") < SAMPLE_ROWS
            and len(start) < 1 << 23
            and (more := stream.read(len(start)))
        ):
            start += more
    lines = b"".join(Decoder(hints).blocks(io.BytesIO(start))).decode(errors="replace").split("\n")
    lines = [line + "\n" for line in lines[:SAMPLE_ROWS]]
    if holds_messages(next((line for line in lines if "{" in line), "")):
        return [replace(_saved_messages(source, blocks), layout=layout)]
    for pattern, kind in _NOT_READ.items():
        if re.match(pattern, "".join(lines)[:2000]):
            raise FileError(f"is {kind}, {_CSV}")
    if "".join(lines).lstrip().startswith("{"):
        return [replace(json_lines(source, blocks), layout=layout)]
    layout = hints.layout or recognise(None, "".join(lines[:5]).lstrip()) or layout
    return [delimited(source, lines, blocks, decoder, layout)]


def _parquet(source: Source) -> Table:
    content = source.seekable()
    scan = pl.scan_parquet(content, glob=False)
    names, count = scan.collect_schema().names(), scan.select(pl.len()).collect().item()
    check_ratio(count * len(names), content.stat().st_size if isinstance(content, Path) else len(content))
    return _typed_table(source, names, scan, count, "Parquet", first_line=1)


def _in_memory(rows: Rows, hints: Hints) -> Table:
    """Its rows are numbered from 0, as pandas and polars number them."""
    if rows.cells.is_empty():
        raise FileError("has no rows")
    table = _typed_table(rows, rows.header, rows.cells.lazy(), len(rows.cells), "a frame", first_line=0)
    return replace(table, layout=(hints.layout or Layout()).over(rows.layout), row_word="row")


def _typed_table(
    source: Source | Rows, header: list[str], scan: pl.LazyFrame, count: int, kind: str, first_line: int
) -> Table:
    def read(wanted: list[int]) -> Iterator[pl.DataFrame]:
        size = max(_TYPED_BLOCK_CELLS // len(wanted), 1000)
        chosen = scan.select(pl.nth(index).alias(str(index)) for index in sorted(wanted))
        for first in range(0, count, size):
            yield numbered(chosen.slice(first, size).collect(), first + first_line)

    return Table(
        source.name,
        source.stem,
        list(map(clean, header)),
        as_text(scan.head(SAMPLE_ROWS).collect()),
        read,
        lambda: kind,
        nested=frozenset(i for i, dtype in enumerate(scan.collect_schema().dtypes()) if not has_text(dtype)),
    )


def _saved_messages(source: Source, blocks: Callable[[], Iterator[bytes]]) -> Table:
    rows = readings_in(line for block in blocks() for line in block.splitlines())
    if not rows:
        raise FileError("holds a box's messages, but no forecast among them")
    kinds = (pl.Int64, pl.String, pl.String, pl.Float64, pl.String, pl.UInt32)
    frame = pl.DataFrame(rows, dict(zip([*COLUMNS, LINE], kinds, strict=True)), orient="row")
    return Table(
        source.name,
        source.stem,
        COLUMNS,
        as_text(frame.drop(LINE)),
        lambda wanted: iter([pick(frame, wanted).with_columns(frame[LINE])]),
        lambda: "saved messages",
    )
