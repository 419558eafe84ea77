"""Whether the columns that a layout does not use say something that it needed. They are judged by how they behave."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Ints
from kerbcast.errors import Flag, brief
from kerbcast_tools.ingest.apply.cells import comparable
from kerbcast_tools.ingest.apply.local_time import is_in_a_clock_change
from kerbcast_tools.ingest.hints import ACCEPT_DROPPED, Hints, QuestionError
from kerbcast_tools.ingest.infer import vocabulary
from kerbcast_tools.ingest.numbers import plain_numbers
from kerbcast_tools.ingest.open.table import Table

Mask = NDArray[np.bool_]
MOST_COLUMNS = 60  # that are watched
_MOST_VALUES = 5000  # that are told apart in one column
_FEWEST_CLASHES, _PARTED_SHARE = 3, 0.9
_ROWS_A_LABEL = 4  # a lane or a site comes round again and again, unlike a row's number or a measurement
_MOST_CHANNELS = 256
_EVIDENCE = 10.0  # in nats, that zeros go with one value of a column: a chance of one in 20,000
_ZERO_SHARE = 0.9  # of the rows with that value; a counter may be off for all but a moment of an interval
_ZERO_SHARE_AT_NOUGHT = 2 / 3  # the same, if the value is 0: a coverage may be rounded down to that
_NEAR_FULL = 0.9  # of a coverage's highest value, or of the usual duration


class UnusedColumns:
    """Show it each block of a table, and then ask for its ``questions``."""

    def __init__(self, table: Table, indices: list[int], hints: Hints) -> None:
        self._table, self._hints = table, hints
        self.indices = indices[:MOST_COLUMNS]
        self._clashes, self._parted = 0, Counter[int]()  # rows whose time had another value; of those, by column
        self._rows: dict[int, Counter[str]] = defaultdict(Counter)  # by column and by what it says
        self._zeros: dict[int, Counter[str]] = defaultdict(Counter)  # of those, the ones that counted nothing

    def see_readings(
        self, frame: pl.DataFrame, keys: list[int], times: Ints, values: list[Doubles], sound: Mask
    ) -> None:
        """``keys`` are the columns that tell a row's series."""
        if not self.indices:
            return
        series = frame.select(map(str, keys)).hash_rows() if keys else pl.zeros(len(frame), pl.UInt64, eager=True)
        slots = pl.DataFrame({"series": series, "time": times}).hash_rows()
        shared = slots.is_duplicated().to_numpy() & sound
        if shared.any():
            shared[shared] = ~is_in_a_clock_change(times[shared], self._table.layout.zone or self._hints.timezone)
            readings = pl.DataFrame([each[shared] for each in values]).hash_rows()
            self._see_shared(frame.filter(shared).with_columns(slot=slots.filter(shared), reading=readings))

    def _see_shared(self, rows: pl.DataFrame) -> None:
        """Rows that share their series and time with another."""
        clashes = rows.n_unique(["slot", "reading"]) - rows.n_unique("slot")
        self._clashes += clashes
        for index in self.indices if clashes else ():
            left = rows.n_unique(["slot", str(index), "reading"]) - rows.n_unique(["slot", str(index)])
            is_label = rows.n_unique(str(index)) <= max(len(rows) / _ROWS_A_LABEL, 2)
            self._parted[index] += (clashes - left) * is_label

    def see_counts(self, frame: pl.DataFrame, counts: list[Doubles], sound: Mask) -> None:
        if self.indices and counts:
            highest = np.fmax.reduce(counts)
            self.see_rows(frame.with_columns(is_zero=pl.Series(highest == 0)), sound & (highest >= 0))

    def see_rows(self, frame: pl.DataFrame, chosen: Mask) -> None:
        """Tally what each column says."""
        rows, zeros = frame.filter(chosen), pl.col("is_zero").sum() if "is_zero" in frame.columns else pl.lit(0)
        for index in self.indices:
            groups = rows.group_by(str(index)).agg(rows=pl.len(), zeros=zeros)
            # Of a column with very many values, those that go with zeros matter most, and then the commonest.
            groups = groups.top_k(_MOST_VALUES, by=["zeros", "rows"]).with_columns(comparable(index).fill_null(""))
            for text, count, zero_count in groups.rows():
                if text in self._rows[index] or zero_count or len(self._rows[index]) < _MOST_VALUES:
                    self._rows[index][text] += count
                    self._zeros[index][text] += zero_count

    def questions(self) -> Iterator[QuestionError]:
        layout = self._table.layout
        if layout.vehicles:
            yield from map(self._merged, filter(self._may_part_vehicles, self.indices))
            return
        is_accepted = layout.accept_dropped or layout.conflicts == "first"
        best = max(self.indices, key=lambda index: self._parted[index], default=None)
        if (
            not is_accepted
            and best is not None
            and self._parted[best] >= max(_FEWEST_CLASHES, _PARTED_SHARE * self._clashes)
        ):
            yield self._merged(best)
        for index in self.indices:
            if (mark := self._mark_of_outage(index)) is not None:
                yield self._outage(index, mark)
            elif vocabulary.names_duration(self._table.header[index]):
                yield from self._short_rows(index)

    def _may_part_vehicles(self, index: int) -> bool:
        """Any vehicles add up, so nothing clashes. Whoever has named the station has said which ones should."""
        header, kinds, layout = self._table.header[index], self._rows[index], self._table.layout
        if not 1 < len(kinds.keys() - {""}) <= min(_MOST_CHANNELS, kinds.total() / _ROWS_A_LABEL) or layout.station:
            return False
        if self._hints.station_columns or (self._hints.layout and self._hints.layout.station_columns is not None):
            return vocabulary.names_station(header)
        describes = vocabulary.VEHICLE_TRAITS | vocabulary.CIRCUMSTANCES | vocabulary.MEASURES
        return not (vocabulary.variable_of(header) or vocabulary.has(header, describes - vocabulary.NAMING - {"event"}))

    def _mark_of_outage(self, index: int) -> str | None:
        """A value that goes with counts of 0, in a column that is otherwise steady, as a coverage is."""
        rows, zeros = self._rows[index], self._zeros[index]
        if vocabulary.variable_of(self._table.header[index]) or not _is_steady(rows - zeros):
            return None
        for text, count in zeros.most_common(20):
            elsewhere = (zeros.total() - count + 1) / (rows.total() - rows[text] + 2)
            least_share = _ZERO_SHARE_AT_NOUGHT if _as_numbers([text])[0] == 0 else _ZERO_SHARE
            if count >= max(least_share * rows[text], 2) and _surprise(count, rows[text], elsewhere) >= _EVIDENCE:
                return text
        return None

    def _short_rows(self, index: int) -> Iterator[QuestionError]:
        """If most counts have one duration, and some a plainly shorter one."""
        durations, counts = _as_numbers(self._rows[index]), np.array(list(self._rows[index].values()))
        if not len(counts) or 2 * counts.max() <= counts.sum():
            return
        usual, name = durations[counts.argmax()], self._name(index)
        if (is_short := durations <= _NEAR_FULL * usual).any() and usual > 0:
            column = json.dumps(self._table.name_of(index), ensure_ascii=False)
            rule = f"missing_if = [{{ column = {column}, at_most = {_NEAR_FULL * usual:g} }}]"
            yield QuestionError(
                f"{brief(self._table.header[index])} is {usual:g} in most rows, "
                f"but as little as {durations[is_short].min():g} in {counts[is_short].sum():,}",
                (f"if those were only partly counted, leave them out with {rule} in a ", Flag("layout")),
                ("if their counts are whole, add ", Flag("ignore_column", name)),
                assume={"ignored_columns": (*self._hints.ignored_columns, name)},
            )

    def _name(self, index: int) -> str:
        return str(self._table.name_of(index))

    def _merged(self, index: int) -> QuestionError:
        layout, name = self._table.layout, self._name(index)
        columns = tuple(map(str, (*(layout.station_columns or ()), name)))
        otherwise = "if they are to be counted together, ", Flag("ignore_column", name)
        return QuestionError(
            f"{brief(self._table.header[index])} tells apart rows that would be one series",
            ("if they are lanes, channels or sites, add ", Flag("station_column", list(columns))),
            otherwise if layout.vehicles else ("add ", ACCEPT_DROPPED, " to keep the first of each time"),
            assume={"station_columns": columns},
        )

    def _outage(self, index: int, mark: str) -> QuestionError:
        name, count, said = self._name(index), self._zeros[index][mark], brief(mark) if mark else "blank"
        return QuestionError(
            f"{brief(self._table.header[index])} is {said} in {count:,} rows that count 0",
            ("if the counter was off then, add ", Flag("missing_if", (name, mark))),
            ("if those zeros are true, ", Flag("ignore_column", name)),
            assume={"ignored_columns": (*self._hints.ignored_columns, name)},
        )


def _surprise(zeros: int, rows: int, usual_share: float) -> float:
    """In nats: how much likelier so many zeros are at their own share than at the usual one. 0 if they are fewer."""
    share = zeros / rows
    sides = (zeros, share / usual_share), (rows - zeros, (1 - share) / (1 - usual_share))
    return sum(count * math.log(ratio) for count, ratio in sides if count) if share > usual_share else 0.0


def _as_numbers(texts: Iterable[str]) -> Doubles:
    """NaN where a text is none."""
    return plain_numbers(pl.Series(list(texts), dtype=pl.String)).to_numpy()


def _is_steady(texts: Counter[str]) -> bool:
    """Whether most are one text, or are numbers near the highest. A speed, which is also 0 with no traffic, is not."""
    if not texts or 2 * max(texts.values()) > texts.total():
        return bool(texts)
    numbers = _as_numbers(texts)
    is_near_full = numbers >= _NEAR_FULL * np.nanmax(numbers, initial=0.0)
    return bool(2 * np.array(list(texts.values()))[is_near_full].sum() > texts.total())
