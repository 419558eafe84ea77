"""Holding out the end of a history, and scoring models on it."""

from collections.abc import Iterable
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Unpack

import numpy as np

from kerbcast.clock import DAY_S, LAST_TIME, Calendar
from kerbcast.errors import Flag, KerbcastError, ReadingError, UsageError, brief
from kerbcast.files import write_atomically
from kerbcast.forecaster.python_values import stamp_of
from kerbcast.kernels.catalogue import begin_filling_cache
from kerbcast.series import SeriesId
from kerbcast_tools.interface import option_values as check
from kerbcast_tools.interface.option_values import FilePath, Frame, HistoryArgument
from kerbcast_tools.interface.options import MODEL_HELP, ModelOptions, Option, Options, WeatherOptions, takes
from kerbcast_tools.interface.reading import OfficeCall
from kerbcast_tools.interface.reporter import Reporter

if TYPE_CHECKING:
    import polars as pl

    from kerbcast_tools.backtesting.trial import Trial
    from kerbcast_tools.history import History

_TEST_DAYS = 28


class Backtest:
    """What a backtest found. A notebook shows its verdict and its scores."""

    def __init__(
        self,
        call: OfficeCall,
        series: list[dict[str, Any]],
        charted: dict[SeriesId, "Trial"],
        rows: list["pl.DataFrame"],
    ) -> None:
        from kerbcast_tools.backtesting.summary import in_plain_words

        self._timezone = call.options.timezone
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

        write_atomically(Path(path), render(self.series, self._charted, self._timezone).encode())

    def __repr__(self) -> str:
        return self.verdict

    def _repr_html_(self) -> str:
        from kerbcast_tools.backtesting.report import render_for_notebook

        return render_for_notebook(self.series)


class BacktestOptions(WeatherOptions, ModelOptions, total=False):
    """Those of ``backtest``."""

    model: Annotated[
        str | Iterable[str] | None,
        Option(f"{MODEL_HELP}; the verdict is on the first", check.texts, "NAME", repeats=True, otherwise="auto"),
    ]
    test_days: Annotated[
        int | None, Option("days to hold out", check.count, "N", otherwise="28, or a quarter of a shorter history")
    ]
    test_from: Annotated[
        date | np.datetime64 | str | None,
        Option("start the test on this local date instead", check.one, "DATE", "2026-03-02"),
    ]
    no_lightgbm: Annotated[
        bool, Option("leave out that baseline, which takes most of the time", check.switch, default=False)
    ]
    output: Annotated[FilePath | None, Option("also write every forecast as a row of CSV", check.path, "FILE.csv")]
    report: Annotated[FilePath | None, Option("also write a report with charts", check.path, "FILE.html")]
    keep_rows: Annotated[
        bool, Option("keep every forecast; a large fleet's take gigabytes", check.switch, default=True, has_flag=False)
    ]


@takes(BacktestOptions)
def backtest(
    history: HistoryArgument, *, progress: bool | Reporter = False, **options: Unpack[BacktestOptions]
) -> Backtest:
    """Build models on all but the end of a history, and score them on that end as a box would have met it.

    The result has ``verdict``, and the frames ``scores`` and ``rows``. ``weather`` corrects the outlook from each
    midnight. ``read`` explains ``history`` and ``progress``.

    Raises:
        IncompleteError: If a file or a series fails, or a test has no readings. Its ``result`` has the others.
    """
    with Reporter.of(progress) as reporter:
        given = Options(BacktestOptions, options, "backtest")
        call, path, page = OfficeCall(history, given, reporter), given["output"], given["report"]
        call.check_outputs(path, page)
        result = _run_trials(call, given["keep_rows"] or bool(path))
        if path and result._rows:
            from kerbcast_tools.tables import csv_pieces

            pieces = (piece for i, table in enumerate(result._rows) for piece in csv_pieces(table, has_header=not i))
            write_atomically(path, b"".join(pieces))
            reporter.say(f"wrote {path}")
        if page and result.series:
            result.write_report(page)
            reporter.say(f"wrote {page}")
        return reporter.finished(result if result.series else None)


def _run_trials(call: OfficeCall, keeps_rows: bool) -> Backtest:
    from kerbcast_tools.backtesting.report import MAX_CHARTED
    from kerbcast_tools.backtesting.summary import rows_table, summarise
    from kerbcast_tools.backtesting.trial import Job, run_trial
    from kerbcast_tools.train.starter_file import load_starters

    options, reporter = call.options, call.reporter
    starters, with_lightgbm = load_starters(options["starter"]), not options["no_lightgbm"]
    recipes = [options.recipe(model) for model in dict.fromkeys(options["model"] or ["auto"])]
    first_day, days = _first_day(options), options["test_days"]
    weather = options.weather(reporter)
    summaries, charted, rows = dict[SeriesId, dict[str, Any]](), {}, {}
    begin_filling_cache(for_training=True)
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
                reporter.fail(series, ("before the test window: ", *trial.args))
                summaries[series] = {**series._asdict(), "status": f"failed: {trial}", "models": {}}
                continue
            summaries[series] = summary = summarise(trial)
            for caution in summary["cautions"]:
                reporter.caution(series, caution)
            if summary["status"] != "ok":
                reporter.fail(series, "its test window has no data")
            if keeps_rows and trial.runs:
                rows[series] = rows_table(trial)
            if series in call.series[:MAX_CHARTED]:
                charted[series] = trial
    return Backtest(
        call, [summaries[each] for each in sorted(summaries)], charted, [rows[each] for each in sorted(rows)]
    )


def _first_day(options: Options) -> int | None:
    """The local date of ``test_from``, as an ordinal."""
    if (given := options["test_from"]) is None:
        return None
    try:
        text = str(given).strip()
        day = date.fromisoformat(text) if len(text) <= len("2026-03-02") else None
        time, is_local = (0, True) if day else stamp_of(given)
    except (ValueError, ReadingError):
        raise UsageError(Flag("test_from"), f" must be a date such as 2026-03-02, not {brief(given)}") from None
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
