"""A table of weather. It is opened, and its times are read, as a history's are; this file adds which columns count."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import polars as pl

from kerbcast.errors import Flag, KerbcastError, Sentence, brief, parts_of, worded
from kerbcast_tools.history import Measure, Weather
from kerbcast_tools.ingest.apply.stray_rows import SecondTable, may_be_observations
from kerbcast_tools.ingest.apply.time_column import TimeColumn
from kerbcast_tools.ingest.apply.weather_days import Reports, weather_by_day
from kerbcast_tools.ingest.hints import FileError, Hints, QuestionError, Tally
from kerbcast_tools.ingest.infer import vocabulary
from kerbcast_tools.ingest.infer.times import WRITTEN_MIDNIGHT, infer_dates_or_times
from kerbcast_tools.ingest.layout import Layout
from kerbcast_tools.ingest.numbers import Numbers, is_number
from kerbcast_tools.ingest.open.formats import UNREADABLE_FILE, Rows, cause_of, open_tables
from kerbcast_tools.ingest.open.sources import Source, file_source, unwrap
from kerbcast_tools.ingest.open.table import LINE, SURPLUS, Table
from kerbcast_tools.ingest.stamps import UNREADABLE
from kerbcast_tools.ingest.wording import key

MAX_ROWS, MAX_MEASURES, MAX_COLUMNS_READ = 2_000_000, 12, 60
_ROWS_AT_ONCE = 20_000  # an unusual spelling of the time takes a kilobyte a row to parse
_TRACE, _MISSING = r"(?i)^\s*(t|tr|trace|< ?[\d.,]+)\s*$", r"(?i)^\s*(m|mm|x|\*+|-{3,}|/+)\s*$"
_MAY_HAVE_A_CLOCK = r":|\d{9}|\dT\d|^\d{5}([.,]\d+)?$"  # the last is a spreadsheet's number of days
_CODES = (
    -9999,
    -999.9,
    -999,
    -99.9,
    -99,
    99.99,
    999.9,
    9999,
    9999.9,
    99999,
)  # that weather services write for no value
_LEAST_DRY_SHARE = 0.25  # of the rows of a column that nothing names, if it is to pass for an amount
_NAME_THEM = Flag("weather_column", ("rain", "HEADER"))


def read_weather(
    given: Path | Source | Rows, hints: Hints, named: Mapping[str, str], say: Callable[[str], None]
) -> tuple[Weather, list[Sentence]]:
    """The weather, and reasons to take it with care. ``named`` gives the headers of measures, and perhaps of ``time``.

    Of the history's hints, only the zone and the order of day and month apply. ``say`` is told what was read.
    """
    name, cautions = str(given) if isinstance(given, Path) else given.name, list[Sentence]()
    own = Hints(hints.timezone, time_column=named.get("time"), layout=Layout())  # so that no layout of counts applies
    try:
        sources = unwrap(file_source(given)) if isinstance(given, Path) else [given]
        table, *others = (table for source in sources for table in open_tables(source, own))
        if others:
            raise FileError(f"holds {len(others) + 1} tables; save the one with the weather by itself")
        table.layout = infer_dates_or_times(table, own)
        chosen = {table.index(header, Flag("weather_column")): what for what, header in named.items() if what != "time"}
        times = table.indices(table.layout.time_columns)
        numeric = [
            i for i in table.readable(list(range(len(table.header)))) if i not in times and _is_numeric(table, i)
        ]
        plain = {i: what for i in numeric if (what := vocabulary.weather_in(table.header[i]))}
        candidates = chosen or plain or {i: "" for i in numeric if vocabulary.may_be_weather(table.header[i])}
        if not 0 < len(candidates) <= MAX_COLUMNS_READ:
            raise _which_columns(table, numeric)
        reports = _reports(table, list(candidates), hints.day_first, cautions.append)
        measures = _measures(table, reports, candidates, are_chosen=bool(chosen))
        if not 0 < len(measures) <= MAX_MEASURES:
            raise _which_columns(table, numeric)
        unused = [i for i, header in enumerate(table.header) if header and i not in {*times, *measures}]
        say(f"{name}: {table.describe()}" + (f"; columns not used: {table.listed(unused)}" if unused else ""))
        weather = weather_by_day(
            table, reports, measures, hints.timezone, lambda line: say(f"  {line}"), cautions.append
        )
    except QuestionError as question:
        raise KerbcastError(f"{name}: ", *question.args, "; ", *parts_of(_remedy_for(question))) from None
    except (FileError, *UNREADABLE_FILE) as error:
        raise KerbcastError(f"{name}: {cause_of(error)}") from None
    if not (chosen or plain):
        cautions.append(
            (
                f"no header names any weather, so {table.listed(list(measures))} had to do; say what is what with ",
                _NAME_THEM,
            )
        )
    elif not chosen and "rain" not in map(plain.get, measures) and (left := [i for i in numeric if i not in plain]):
        cautions.append((f"no column is plainly rain; if one of {table.listed(left)} is, add ", _NAME_THEM))
    return weather, [(f"{name}: ", *parts_of(each)) for each in cautions]


def _remedy_for(question: QuestionError) -> Sentence:
    """The first that applies to weather. A layout, and most options for reading, are the history's alone."""
    for remedy in question.remedies:
        options = {part.name for part in parts_of(remedy) if isinstance(part, Flag)}
        if "time_column" in options:
            return "name the column of times with ", Flag("weather_column", ("time", "HEADER"))
        if options <= {"weather_column", "day_first", "month_first"} and not re.search("layout|_", worded(remedy)):
            return remedy
    return "save it with dates such as 2026-03-02 and numbers such as 1.5"


def _is_numeric(table: Table, index: int) -> bool:
    """A column that begins with blanks may be too."""
    cells = [cell for cell in table.cells(index) if not re.match(f"{_TRACE}|{_MISSING[4:]}", cell)]
    return bool(table.header[index]) and (not cells or any(map(is_number, cells)))


def _which_columns(table: Table, numeric: list[int]) -> QuestionError:
    cause = f"needs from 1 to {MAX_MEASURES} columns of weather, with numbers that change, and no header shows which"
    return QuestionError(
        f"{cause} (there are {table.listed(numeric or range(len(table.header)))})", ("add ", _NAME_THEM)
    )


def _reports(table: Table, columns: list[int], day_first: bool | None, caution: Callable[[str], None]) -> Reports:
    """The rows that have a time. As in a history, a few that cannot be read are left out, and more are a question."""
    times, tally, pieces, rows = TimeColumn(table, may_mix_zones=True), Tally(), list[pl.DataFrame](), 0
    numbers, second = Numbers(None, table.separator, table.row_word), SecondTable(table, times.indices, columns)
    stamp = pl.concat_str(pl.col(map(str, times.indices)).cast(pl.String), separator=":" if _has_clock(table) else " ")
    blocks = table.blocks(sorted({*times.indices, *columns}))
    for frame in (piece for block in blocks for piece in block.iter_slices(_ROWS_AT_ONCE)):
        if (rows := rows + len(frame)) > MAX_ROWS:
            raise FileError(f"has more than {MAX_ROWS:,} rows, which is the limit")
        is_sound = (seconds := times.read(frame, day_first)) != UNREADABLE
        second.see(frame, is_sound)
        if SURPLUS in frame.columns:
            is_sound &= (frame[SURPLUS].str.strip_chars() == "").fill_null(True).to_numpy()
        if lost := may_be_observations(frame.filter(~is_sound), times.indices, columns):
            where = table.quote_cell(frame, ~is_sound & frame[str(times.first)].is_not_null().to_numpy(), times.first)
            tally.add("rows dropped: no readable time, or too many cells", lost, where, lost)
        frame = frame.with_columns(seconds=seconds, is_zoned=times.zoned_rows).filter(is_sound)
        for index, cells in {i: numbers.survey("", _without_marks(frame[str(i)])) for i in columns}.items():
            values, bad = numbers.read("", cells, frame[LINE])
            if len(bad):
                where = table.quote_cell(frame, np.arange(len(frame)) == bad[0], index)
                tally.add(f"values of {brief(table.header[index])} dropped: not a number", len(bad), where, len(bad))
            values = np.where(np.isfinite(values) & ~np.isin(values, _CODES), values, np.nan)
            frame = frame.with_columns(pl.Series(str(index), values))
        forms = {"is_date": ~stamp.str.contains(_MAY_HAVE_A_CLOCK), "is_midnight": stamp.str.contains(WRITTEN_MIDNIGHT)}
        pieces.append(frame.select(LINE, "seconds", "is_zoned", *map(str, columns), **forms))
    if question := second.question() or tally.question(rows, "mend them"):
        raise question
    if not sum(map(len, pieces)):
        raise FileError("has no rows of data")
    for line in tally.lines():
        caution(line)
    return pl.concat(pieces)


def _has_clock(table: Table) -> bool:
    return any(each is not None for each in (table.layout.clock, table.layout.hour, table.layout.second_of_day))


def _without_marks(cells: pl.Series) -> pl.Series:
    """A trace of rain is too little to measure, and so 0."""
    return cells.str.replace(_TRACE, "0").str.replace(_MISSING, "") if cells.dtype == pl.String else cells


def _measures(table: Table, reports: Reports, candidates: dict[int, str], are_chosen: bool) -> dict[int, Measure]:
    """By column. ``candidates`` says what each column is, with an empty text where no header tells."""
    seen = {index: reports[str(index)].drop_nans() for index in candidates}
    found, taken = dict[int, Measure](), set[str]()
    for index in sorted(candidates, key=lambda index: -len(seen[index])):
        what, values, header = candidates[index], seen[index], table.header[index]
        if values.n_unique() < 2 and are_chosen:
            raise FileError(f"{brief(header)} has no numbers that change")
        may_be_a_code_or_a_count = not what and len(candidates) > 1 and ((values >= 0) & (values % 1 == 0)).all()
        if values.n_unique() < 2 or may_be_a_code_or_a_count or (what and what in taken):
            continue
        taken.add(what)  # a second temperature would add little, and would share the effect of the first
        is_amount = vocabulary.weather_in(what) in vocabulary.AMOUNTS
        if not what:
            is_amount = bool((values == 0).sum() >= _LEAST_DRY_SHARE * len(values) and (values >= -1).all())
        parts = re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]", header)
        name, unit = parts.groups() if parts else (header, "mm" if key(header) in vocabulary.AMOUNTS else "")
        found[index] = Measure(what if are_chosen else name, unit, is_amount)
    return dict(sorted(found.items()))
