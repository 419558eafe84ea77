"""Make a bundle for each series in history files. A bundle is the small file that a box forecasts from.

Example: kerbcast build counts.csv -o bundles --timezone Europe/London --holidays GB-ENG
Example: kerbcast build readings.csv -o bundles --extend

A bundle that is already in the folder keeps its settings, unless a flag changes them. A series is skipped if nothing
about it has changed, so an interrupted build resumes.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, Any

from kerbcast_tools import build
from kerbcast_tools.commands import flags
from kerbcast_tools.interface.building import BuildOptions
from kerbcast_tools.phrases import listed

if TYPE_CHECKING:
    from kerbcast_tools.train.fleet import Outcome

_TABLE_ROWS = 60
_MOST_MISSING = 0.3  # of a history; the days that a model was scored on may then be few, or unlike the rest
_SAME_WITHIN = 0.02  # of the error; a week of forecasts cannot tell two bundles apart more finely
_GOOD_RATIO = 0.85  # of the error of repeating the last reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_history(parser)
    flags.add_options(parser, BuildOptions, required=("output",))


def _verdict(rows: list[dict[str, Any]]) -> Iterator[str]:
    """Whether the models are good, going by the days that each was scored on and had not seen."""
    if patchy := [f"{row['station']} {row['variable']}" for row in rows if row["missing_share"] > _MOST_MISSING]:
        yield f"Not judged, as over {_MOST_MISSING:.0%} of the history is missing: {listed(patchy)}. Is a file lost?"
    rows = [row for row in rows if row["missing_share"] <= _MOST_MISSING]
    scored = [row for row in rows if row["validation_mae"] is not None and row["naive_mae"]]
    ratios = {f"{row['station']} {row['variable']}": row["validation_mae"] / row["naive_mae"] for row in scored}
    if not ratios:
        if rows:
            yield "There is too little history to say whether the models are good."
        return
    ratio, poor = median(ratios.values()), [name for name, each in ratios.items() if each >= 1]
    judgement = "good" if ratio <= _GOOD_RATIO else "fair" if ratio < 1 else "poor"
    subject = "The model is" if len(rows) == 1 else "The models are"
    errors = "its error was" if len(rows) == 1 else "the typical error was"
    yield (
        f"{subject} {judgement}: on days held back from training, {errors} {abs(1 - ratio):.0%} "
        f"{'lower' if ratio < 1 else 'higher'} than that of repeating the last reading."
    )
    if poor:
        yield f"No better than repeating the last reading: {listed(poor)}. Look for faults with `kerbcast backtest`."
    if unscored := len(rows) - len(scored):
        yield f"{unscored:,} more series could not be judged, for lack of history or of any change in the readings."


def _against_earlier(outcomes: list["Outcome"]) -> Iterator[str]:
    """Whether the bundles are better than those that they have replaced."""
    if not (compared := {str(each.series): each.comparison for each in outcomes if each.comparison}):
        return
    days = max(each.days for each in compared.values())
    yield f"Against the bundles that were replaced, on up to {days} recent days that neither was trained on:"
    better = [
        f"{name} ({1 - each.ratio:.0%} less error)" for name, each in compared.items() if each.ratio < 1 - _SAME_WITHIN
    ]
    worse = [
        f"{name} ({each.ratio - 1:.0%} more error)" for name, each in compared.items() if each.ratio > 1 + _SAME_WITHIN
    ]
    same = [name for name, each in compared.items() if abs(each.ratio - 1) <= _SAME_WITHIN]
    for verdict, names in (("better", better), ("worse", worse), ("much the same", same)):
        if names:
            yield f"  {verdict}: {listed(names)}"


def run(arguments: argparse.Namespace) -> int:
    from kerbcast_tools import terminal
    from kerbcast_tools.train.fleet import INDEX

    (bundles, code), folder = flags.call(build, arguments), Path(arguments.output)
    if bundles is None:
        return code
    outcomes, kept = bundles.account()
    outcomes = sorted(outcomes, key=lambda outcome: outcome.row is not None)
    rows = [
        [
            str(series),
            f"{row['days']:.0f}",
            f"{row['missing_share']:.1%}",
            terminal.figure(row["validation_mae"]),
            terminal.figure(row["naive_mae"]),
            f"{row['bytes'] / 1000:.0f} kB",
            str(note),
        ]
        if row
        else [str(series), *[""] * 5, "FAILED"]
        for series, row, note, *_ in outcomes[:_TABLE_ROWS]
    ]
    headings = ("series", "days", "missing", "validation MAE", "naive MAE", "size", "")
    terminal.console(True).print("", terminal.table(headings, rows, left=(0, 6)))
    for line in [*_verdict([outcome.row for outcome in outcomes if outcome.row]), *_against_earlier(outcomes), *kept]:
        flags.say(line)
    flags.say(f"{len(bundles):,} of {len(outcomes):,} series are in {folder}; {folder / INDEX} lists them")
    return code
