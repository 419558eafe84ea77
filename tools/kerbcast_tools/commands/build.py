"""Make a bundle for each series in history files. A bundle is the small file that a box forecasts from.

Example: kerbcast build counts.csv -o bundles --timezone Europe/London --holidays GB-ENG

A bundle that is already in the folder keeps its settings, unless a flag changes them. A series is skipped if nothing
about it has changed, so an interrupted build resumes.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

from kerbcast_tools import build
from kerbcast_tools.commands import flags
from kerbcast_tools.interface.building import BuildOptions

_TABLE_ROWS, _NAMED = 60, 5
_GOOD_RATIO = 0.85  # of the error of repeating the last reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_history(parser)
    flags.add_options(parser, BuildOptions, required=("output", "timezone"))


def _verdict(rows: list[dict[str, Any]]) -> Iterator[str]:
    """Whether the models are good, going by the days that each was scored on and had not seen."""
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
        names = ", ".join(poor[:_NAMED]) + (f" and {len(poor) - _NAMED:,} more" if len(poor) > _NAMED else "")
        yield f"No better than repeating the last reading: {names}. Look for faults with `kerbcast backtest`."
    if unscored := len(rows) - len(scored):
        yield f"{unscored:,} more series could not be judged, for lack of history or of any change in the readings."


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
        for series, row, note, _ in outcomes[:_TABLE_ROWS]
    ]
    headings = ("series", "days", "missing", "validation MAE", "naive MAE", "size", "")
    terminal.console(True).print("", terminal.table(headings, rows, left=(0, 6)))
    for line in [*_verdict([outcome.row for outcome in outcomes if outcome.row]), *kept]:
        flags.say(line)
    flags.say(f"{len(bundles):,} of {len(outcomes):,} series are in {folder}; {folder / INDEX} lists them")
    return code
