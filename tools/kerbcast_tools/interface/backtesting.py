"""Holding out the end of a history, and scoring models on it."""

from collections.abc import Iterable
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from kerbcast.clock import DAY_S, LAST_TIME, Calendar
from kerbcast.errors import KerbcastError, ReadingError, UsageError, brief
from kerbcast.files import write_atomically
from kerbcast.forecaster.python_values import stamp_of
from kerbcast.series import SeriesId
from kerbcast_tools.interface.audience import Audience
from kerbcast_tools.interface.keywords import AnyFrame, FilePath, Frame, HistoryArgument, ModelOptions, spelled_out
from kerbcast_tools.interface.options import Options
from kerbcast_tools.interface.reading import Call

if TYPE_CHECKING:
    import numpy as np
    import polars as pl

    from kerbcast_tools.backtesting.trial import Trial
    from kerbcast_tools.history import History

_TEST_DAYS = 28


class Backtest:
    """What a backtest found. A notebook shows its verdict and its scores."""

    def __init__(
        self, call: Call, series: list[dict[str, Any]], charted: dict[SeriesId, "Trial"], rows: list["pl.DataFrame"]
    ) -> None:
        from kerbcast_tools.backtesting.summary import in_plain_words

        self._returned, self._charted, self._rows = call.returned, charted, rows
        self.series = series
        """Every figure of each series, as ``kerbcast backtest --json`` prints them."""
        self.verdict: str = in_plain_words(series)
        """The first model against the strongest baseline, in plain words."""

    @cached_property
    def scores(self) -> Frame:
        """A row for each series and model, baselines included, with its errors and its band's coverage."""
        from kerbcast_tools.backtesting.summary import scores_table

        return self._returned(scores_table(self.series))

    @cached_property
    def rows(self) -> Frame:
        """Every forecast that was made, beside what was then observed."""
        import polars as pl

        if not self._rows:
            raise KerbcastError("this backtest has no rows, as nothing was forecast or keep_rows was False")
        return self._returned(pl.concat(self._rows))

    def write_report(self, path: FilePath) -> None:
        """Write one HTML file with the verdict, the tables and the charts. It needs no network."""
        from kerbcast_tools.backtesting.report import render

        write_atomically(Path(path), render(self.series, self._charted).encode())

    def __repr__(self) -> str:
        return self.verdict

    def _repr_html_(self) -> str:
        from kerbcast_tools.backtesting.report import render_for_notebook

        return render_for_notebook(self.series)


@spelled_out(ModelOptions)
def backtest(
    history: HistoryArgument,
    *,
    model: str | Iterable[str] | None = None,
    test_days: int | None = None,
    test_from: "date | np.datetime64 | str | None" = None,
    no_lightgbm: bool = False,
    weather: FilePath | AnyFrame | None = None,
    output: FilePath | None = None,
    report: FilePath | None = None,
    keep_rows: bool = True,
    progress: bool | Audience = False,
    **options: Unpack[ModelOptions],
) -> Backtest:
    """Build models on all but the end of a history, and score them on that end as a box would have met it.

    The result has ``verdict``, and the frames ``scores`` and ``rows``. ``read`` and ``build`` explain the other
    keywords.

    Args:
        model: One model or several. The first is the one that the verdict is about, and the default is ``"auto"``.
        test_days: How many days to hold out. The default is 28, or a quarter of a shorter history.
        test_from: The local date on which the test starts instead.
        no_lightgbm: Whether to leave out that baseline, which takes most of the time.
        weather: A file or a frame with ``time`` and columns of numbers. It corrects the outlook from each midnight.
        output: Also write ``rows`` to this file, as CSV.
        report: Also write the report to this HTML file.
        keep_rows: Whether to keep every forecast. For a large fleet they take gigabytes.

    Raises:
        IncompleteError: If a file or a series fails, or a test has no readings. Its ``result`` has the others.
    """
    with Audience.of(progress) as audience:
        own = {"model": model, "test_days": test_days, "test_from": test_from, "no_lightgbm": no_lightgbm}
        given = Options.of(backtest, options, output=output, report=report, weather=weather, **own)
        call, path, page = Call(history, given, audience), given.path("output"), given.path("report")
        call.check_outputs(path, page)
        result = _run_trials(call, keep_rows or bool(path))
        if path and result._rows:
            from kerbcast_tools.tables import csv_pieces

            pieces = (piece for i, table in enumerate(result._rows) for piece in csv_pieces(table, has_header=not i))
            write_atomically(path, b"".join(pieces))
            audience.say(f"wrote {path}")
        if page and result.series:
            result.write_report(page)
            audience.say(f"wrote {page}")
        return audience.finished(result if result.series else None)


def _run_trials(call: Call, keeps_rows: bool) -> Backtest:
    from kerbcast_tools.backtesting.report import MAX_CHARTED
    from kerbcast_tools.backtesting.summary import rows_table, summarise
    from kerbcast_tools.backtesting.trial import Job, run_trial
    from kerbcast_tools.train.starter_file import load_starters

    options, audience = call.options, call.audience
    starters, with_lightgbm = load_starters(options.path("starter")), not options.is_set("no_lightgbm")
    recipes = [options.recipe(model) for model in dict.fromkeys(map(str, options.items("model") or ["auto"]))]
    first_day, days = _first_day(options), options.count("test_days")
    weather = options.weather(audience.say)
    summaries, charted, rows = dict[SeriesId, dict[str, Any]](), {}, {}
    with call.reading():
        jobs = (
            Job(
                each,
                recipes,
                *_window(each, options.timezone, first_day, days),
                starters[each.series.variable],
                with_lightgbm,
                weather,
            )
            for each in call.histories()
        )
        for job, trial in call.run_each("backtesting", run_trial, jobs):
            series = job.history.series
            if isinstance(trial, KerbcastError):
                audience.fail(series, f"before the test window: {trial}")
                summaries[series] = {**series._asdict(), "status": f"failed: {trial}", "models": {}}
                continue
            summaries[series] = summary = summarise(trial)
            for caution in summary["cautions"]:
                audience.caution(series, caution)
            if summary["status"] != "ok":
                audience.fail(series, "its test window has no data")
            if keeps_rows and trial.runs:
                rows[series] = rows_table(trial)
            if series in call.series[:MAX_CHARTED]:
                charted[series] = trial
    return Backtest(
        call, [summaries[each] for each in sorted(summaries)], charted, [rows[each] for each in sorted(rows)]
    )


def _first_day(options: Options) -> int | None:
    """The local date of ``test_from``, as an ordinal."""
    if (given := options.one("test_from")) is None:
        return None
    try:
        text = str(given).strip()
        day = date.fromisoformat(text) if len(text) <= len("2026-03-02") else None
        time, is_local = (0, True) if day else stamp_of(given)
    except (ValueError, ReadingError):
        raise UsageError(f"--test-from must be a date such as 2026-03-02, not {brief(given)}") from None
    if day:
        return min(max(day, date(1971, 1, 1)), date(2199, 1, 1)).toordinal()
    return Calendar("UTC" if is_local else options.timezone, 60).date(time)


def _window(history: "History", timezone: str, first_day: int | None, days: int | None) -> tuple[int, int]:
    """When the test begins, and when it has ended."""
    end = int(history.times[-1])
    calendar = Calendar.around(end, timezone, history.interval_s)
    if first_day:
        cut = calendar.midnight(first_day)
        return cut, cut + days * DAY_S if days else LAST_TIME
    days = days or min(max(len(history.times) // calendar.slots // 4, 1), _TEST_DAYS)
    return calendar.midnight(calendar.date(end) + 1 - days), LAST_TIME
