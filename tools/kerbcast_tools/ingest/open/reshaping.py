"""Tables whose rows lack their dates or stations, turned into tables whose rows have them."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

import polars as pl

from kerbcast.errors import brief
from kerbcast_tools.ingest.hints import QuestionError
from kerbcast_tools.ingest.open.table import LINE, SURPLUS, Table, as_text, is_written, padded
from kerbcast_tools.ingest.stamps import is_written_date

DAY, VALUE = "day of the row", "value"
"""The headers of the columns that are added."""


def reshaped(table: Table) -> Table:
    """As its layout asks."""
    table = _filled_down(table) if table.layout.fill_down else table
    if table.layout.days_across:
        return _dated(_with_days_down(table))
    return _dated(_with_dates_carried_down(table)) if table.layout.date_above_rows else table


def _dated(table: Table) -> Table:
    return replace(table, layout=replace(table.layout, time=DAY))


def _rebuilt(table: Table, header: list[str], whole_blocks: Callable[[], Iterator[pl.DataFrame]]) -> Table:
    """``whole_blocks`` gives every column of the new header, named by its index."""

    def blocks(wanted: list[int]) -> Iterator[pl.DataFrame]:
        for frame in whole_blocks():
            yield frame.select(*map(str, wanted), LINE, *({SURPLUS} & set(frame.columns)))

    first = next(blocks(list(range(len(header)))), pl.DataFrame())
    sample = padded(as_text(first.drop(LINE, SURPLUS, strict=False)), len(header))
    return replace(table, header=header, sample=sample, blocks=blocks, counts=set())


def _filled_down(table: Table) -> Table:
    """In the columns that the layout lists, an empty cell has what last stood above it."""
    names = [str(table.index(column)) for column in table.layout.fill_down or ()]

    def blocks() -> Iterator[pl.DataFrame]:
        latest: dict[str, str | None] = dict.fromkeys(names)
        for frame in table.blocks(list(range(len(table.header)))):
            frame = frame.filter(is_written())
            for name in latest if len(frame) else ():
                cells = pl.col(name).cast(pl.String).str.strip_chars().replace("", None)
                frame = frame.with_columns(cells.forward_fill().fill_null(pl.lit(latest[name], pl.String)))
                latest[name] = frame[name][-1]
            yield frame

    return _rebuilt(table, table.header, blocks)


def _with_dates_carried_down(table: Table) -> Table:
    """Each row gets the date that last stood above it, on a line of its own."""
    pattern, width = re.compile(table.layout.date_above_rows or "", re.IGNORECASE), len(table.header)
    in_titles = [found[1] for line in table.title_text.splitlines() if (found := pattern.search(line))]

    def blocks() -> Iterator[pl.DataFrame]:
        latest = in_titles[-1] if in_titles else None
        for frame in table.blocks(list(range(width))):
            cells, dates = pl.exclude(LINE).cast(pl.String), []
            for line in frame.select(pl.concat_str(cells, separator=table.joint, ignore_nulls=True)).to_series():
                found = pattern.search(line or "")
                latest = found[1] if found else latest
                dates.append((latest, found is None))
            marks = pl.DataFrame(dates, {str(width): pl.String, "is_data": pl.Boolean}, orient="row")
            yield frame.hstack(marks).filter("is_data").drop("is_data")

    return _rebuilt(table, [*table.header, DAY], blocks)


def _with_days_down(table: Table) -> Table:
    """Each column that is headed by a date becomes rows, after the other columns."""
    dated = [i for i, name in enumerate(table.header) if sum(map(str.isdigit, name)) >= 3]
    if not table.layout.date_format and (odd := [i for i in dated if not is_written_date(table.header[i])]):
        raise QuestionError(f"{brief(table.header[odd[0]])} is no whole date", "give the layout a date_format")
    if not dated:
        raise QuestionError("the layout has days_across, but no header is a date", "give it the header_line")
    others = [i for i in range(len(table.header)) if i not in dated]

    def blocks() -> Iterator[pl.DataFrame]:
        for frame in table.blocks(list(range(len(table.header)))):
            kept = [pl.col(str(old)).alias(str(new)) for new, old in enumerate(others)]
            kept += map(pl.col, {LINE, SURPLUS} & set(frame.columns))
            day, value = str(len(others)), str(len(others) + 1)
            yield pl.concat(
                frame.select(*kept, pl.lit(table.header[i]).alias(day), pl.col(str(i)).cast(pl.String).alias(value))
                for i in dated
            )

    return _rebuilt(table, [*(table.header[i] for i in others), DAY, VALUE], blocks)
