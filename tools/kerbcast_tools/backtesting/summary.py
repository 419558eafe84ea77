"""A trial's figures, as JSON and as tables, and the verdict on them in words. The report is made from these too."""

from collections import defaultdict
from statistics import fmean, geometric_mean
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kerbcast.arrays import Doubles, Doubles2, Ints
from kerbcast.clock import format_time
from kerbcast.route.trips import LEAVING_IN_S
from kerbcast_tools.backtesting.routes import (
    INCIDENT_HEADINGS,
    TRIP_HEADINGS,
    driven_trips,
    incident_rows,
    incidents_in_words,
    score_trips,
    trip_rows,
    trips_in_words,
)
from kerbcast_tools.backtesting.scores import (
    by_days_ahead,
    diebold_mariano,
    gain_from_weather,
    origins_by_condition,
    score,
    score_warnings,
    unusual_in_words,
    warnings_in_words,
    winkler,
)
from kerbcast_tools.backtesting.trial import Run, Trial, left_out_in_words
from kerbcast_tools.phrases import amount_in, counted, listed, span
from kerbcast_tools.tables import series_table
from kerbcast_tools.terminal import figure
from kerbcast_tools.train.day_curve import LEVEL as DAY_LEVEL

_PEERS = {"lightgbm": "LightGBM's", "average+regression": "that of a weekly average with regression"}
_ABOUT_LIGHTGBM = " LightGBM is a widely used machine-learning method, which was trained here on the same history."
_SIGNIFICANCE = 0.05
_LEAST_ERROR = 1e-9
_MOST_MEASURES = 4

TRAFFIC_CLASSES = ("low", "medium", "high")
HEADINGS = ("MAE", "RMSE", "MAPE", "WAPE", "MASE", "NRMSE", "coverage", "Winkler")
_FORMS = (".2f", ".2f", ".1%", ".1%", ".3f", ".3f", ".1%", ".1f")

_DECIMALS = 3


def measure_of(summary: dict[str, Any]) -> tuple[str, str, int]:
    """The variable, the unit and the interval of a series' readings."""
    return summary["variable"], summary["unit"], summary["interval_s"]


def in_plain_words(summaries: list[dict[str, Any]]) -> str:
    """The first model's error, and that against the strongest baseline that every series has."""
    scored = [summary for summary in summaries if summary["status"] == "ok"]
    if not scored:
        return "Kerbcast could not be scored, as no series has readings both before the test and in it."
    peer = next(name for name in _PEERS if all(name in summary["models"] for summary in scored))
    held = fmean(_own(summary)["overall"]["coverage"] for summary in scored)
    furthest_s = max(_own(summary)["by_horizon"][-1]["horizon_s"] for summary in scored)
    return (
        f"Kerbcast's short-term error was {_compared(scored, peer)}.{_ABOUT_LIGHTGBM * (peer == 'lightgbm')} "
        f"Up to {span(furthest_s)} ahead, Kerbcast was off on average by {_sizes(scored)}. "
        f"Its {scored[0]['level'] * 100:g}% bands held {held:.0%} of readings.{_of_days_ahead(scored)} "
        f"The model scored was {listed(sorted({each['reference'] for each in scored}))}."
    )


def _of_days_ahead(scored: list[dict[str, Any]]) -> str:
    """The first model's outlooks against repeating last week, which is what a spreadsheet would do."""
    ratios, held, furthest = [], [], 0
    for summary in scored:
        theirs = summary["models"].get("last-week", {}).get("by_days_ahead", [])
        pairs = zip(_own(summary)["by_days_ahead"], theirs, strict=False)
        if days := [(ours, other) for ours, other in pairs if ours["count"] and other["count"]]:
            ours_mae, their_mae = (
                fmean(each["mae"] for each in side) + _LEAST_ERROR for side in zip(*days, strict=True)
            )
            ratios.append(ours_mae / their_mae)
            held.append(fmean(ours["coverage"] for ours, _ in days))
            furthest = max(furthest, days[-1][0]["day"])
    if not ratios:
        return " The days ahead could not be scored."
    gap = geometric_mean(ratios) - 1
    than = f"{abs(gap):.0%} {'lower' if gap < 0 else 'higher'} than" if round(gap, 2) else "the same as"
    return (
        f" Up to {counted(furthest, 'day')} ahead, its error was {than} that of repeating last week, "
        f"and its bands held {fmean(held):.0%}."
    )


def _own(summary: dict[str, Any]) -> Any:
    return summary["models"][summary["reference"]]


def _sizes(scored: list[dict[str, Any]]) -> str:
    """Series with the same unit are averaged."""
    groups = defaultdict(list)
    for summary in scored:
        groups[measure_of(summary)].append((_own(summary)["overall"]["mae"], summary["typical"]))
    sizes = []
    for measure, pairs in groups.items():
        error, typical = map(fmean, zip(*pairs, strict=True))
        share = f" ({error / typical:.0%} of the mean {measure[0].replace('_', ' ')})" if typical else ""
        sizes.append(amount_in(error, *measure) + share)
    return listed(sizes, _MOST_MEASURES)


def _compared(scored: list[dict[str, Any]], peer: str) -> str:
    ours, theirs = [_own(each)["overall"] for each in scored], [each["models"][peer]["overall"] for each in scored]
    ratios = [(a["mae"] + _LEAST_ERROR) / (b["mae"] + _LEAST_ERROR) for a, b in zip(ours, theirs, strict=True)]
    gap, test = geometric_mean(ratios) - 1, theirs[0]["diebold_mariano"]
    spread = f" (lower on {sum(ratio < 1 for ratio in ratios):,} of {len(scored):,} series)" if len(scored) > 1 else ""
    if round(gap, 2) == 0 or (len(scored) == 1 and (test is None or test["p_value"] >= _SIGNIFICANCE)):
        return f"not clearly different from {_PEERS[peer]}{spread}"
    if gap > 2:
        return f"{gap + 1:,.0f} times as large as {_PEERS[peer]}{spread}"
    return f"{abs(gap):.0%} {'lower' if gap < 0 else 'higher'} than {_PEERS[peer]}{spread}"


def cells(scores: dict[str, Any]) -> list[str]:
    """The figures under HEADINGS."""
    if not scores["count"]:
        return ["no data"] + [""] * (len(HEADINGS) - 1)
    return [figure(scores[heading.lower()], form) for heading, form in zip(HEADINGS, _FORMS, strict=True)]


def verdict(test: dict[str, float] | None) -> str:
    """Of a model against the first."""
    if test is None:
        return "-"
    word = "no clear gap" if test["p_value"] >= 0.05 else "worse" if test["statistic"] > 0 else "better"
    return f"{word} (p {'< 0.001' if test['p_value'] < 0.001 else format(test['p_value'], '.3f')})"


def summarise(trial: Trial) -> dict[str, Any]:
    task, past, test = trial.task, trial.past, trial.test
    summary: dict[str, Any] = {
        **task.series._asdict(),
        "unit": task.unit,
        "interval_s": past.interval_s,
        "level": task.level,
    }
    first = next(iter(trial.runs.values()), None)
    summary["left_out"] = left_out = first and first.faults and first.faults.summary()
    summary["cautions"] = [f"before the test, {caution}" for caution in (first.cautions if first else [])]
    if left_out:
        summary["cautions"].append(left_out_in_words(left_out, past.interval_s))
    seen = ~np.isnan(trial.actual)
    if first is None or not seen.any():
        return summary | {"status": "no data", "models": {}}
    changes = np.abs(np.diff(past.values))[np.diff(past.times) == past.interval_s]
    naive_scale, edges = float(changes.mean()) if len(changes) else 0.0, np.quantile(past.values, [1 / 3, 2 / 3])
    classes, conditions = np.searchsorted(edges, trial.actual), origins_by_condition(trial)

    def describe(run: Run) -> dict[str, Any]:
        gaps = np.abs(trial.actual - run.forecasts[:, :, 0]) - np.abs(trial.actual - first.forecasts[:, :, 0])
        band_gaps = winkler(trial.actual, run.forecasts, task.level) - winkler(
            trial.actual, first.forecasts, task.level
        )

        def over(mask: NDArray[np.bool_], steps: int = task.steps[-1]) -> dict[str, Any]:
            chosen = seen & mask

            def tested(losses: Doubles2) -> dict[str, float] | None:
                rows = chosen.any(axis=1)
                by_origin = np.where(chosen, losses, 0)[rows].sum(axis=1) / chosen[rows].sum(axis=1)
                return None if np.isnan(by_origin).any() else diebold_mariano(by_origin, steps)

            scores = score(trial.actual[chosen], run.forecasts[chosen], task.level, naive_scale)
            return scores | {"diebold_mariano": tested(gaps), "diebold_mariano_winkler": tested(band_gaps)}

        by_horizon = [
            {"horizon_s": horizon, **over(np.arange(seen.shape[1]) == h, task.steps[h])}
            for h, horizon in enumerate(task.horizons_s)
        ]
        return {
            "bundle_bytes": run.size,
            "overall": over(seen),
            "by_horizon": by_horizon,
            "by_hour": [{"hour": hour, **over(trial.hours == hour)} for hour in range(24)],
            "by_level": [{"level": name, **over(classes == i)} for i, name in enumerate(TRAFFIC_CLASSES)],
            "by_condition": [{"condition": name, **over(rows[:, None])} for name, rows in conditions.items()],
            "day_ahead": _day_ahead(trial, run, naive_scale),
            "warnings": score_warnings(run),
            "by_days_ahead": by_days_ahead(trial, run, naive_scale),
        } | ({} if run.trips is None else {"trips": score_trips(test, run.trips)})

    window = {"test_from": format_time(int(test.times[0])), "test_to": format_time(int(test.times[-1]))}
    summary["weather"], summary["typical"] = gain_from_weather(trial, first), float(trial.truth.values.mean())
    if first.incidents:
        summary |= first.incidents.summary() | {"timezone": task.calendar.timezone}
    models = {name: describe(run) for name, run in trial.runs.items()}
    return (
        summary
        | window
        | {"status": "ok", "level_edges": edges.tolist(), "reference": next(iter(models)), "models": models}
    )


def _day_ahead(trial: Trial, run: Run, naive_scale: float) -> dict[str, Any] | None:
    if not run.days:
        return None
    times = np.concatenate([start + trial.test.interval_s * np.arange(len(curve)) for start, curve in run.days.items()])
    actual = trial.truth.at(times)
    return score(
        actual[~np.isnan(actual)], np.vstack(list(run.days.values()))[~np.isnan(actual)], DAY_LEVEL, naive_scale
    )


def overall_rows(summary: dict[str, Any]) -> tuple[list[str], list[list[str]]]:
    rows = [
        [
            name,
            *cells(model["overall"]),
            figure(model["bundle_bytes"] and model["bundle_bytes"] / 1000, ".0f"),
            verdict(model["overall"]["diebold_mariano"]),
            verdict(model["overall"]["diebold_mariano_winkler"]),
        ]
        for name, model in summary["models"].items()
    ]
    return ["model", *HEADINGS, "kB", f"against {summary['reference']}", "its band"], rows


def footnote(summary: dict[str, Any]) -> str:
    overall = summary["models"][summary["reference"]]["overall"]
    return (
        f"{overall['count']:,} forecasts from {summary['test_from']} to {summary['test_to']}, "
        f"with {summary['level']:.0%} intervals. "
        f"MAPE leaves out readings of zero ({overall['mape_zeros_left_out']:,} here). "
        "The last two columns are Diebold-Mariano tests, on absolute errors and on Winkler scores."
    )


def weather_line(summary: dict[str, Any]) -> str:
    """What the weather gained in the test, and what had been learned of it. The summary must have a weather."""
    weather = summary["weather"]
    with_it, without = (amount_in(weather[key], *measure_of(summary)) for key in ("mae", "mae_without"))
    return f"A day ahead, the error was {with_it} with the weather, and {without} without it. {weather['learned']}"


def trips_table(summary: dict[str, Any]) -> tuple[list[str], list[list[str]], str] | None:
    """Of the first model: headings, rows, and what they show in words. None unless the series is a route."""
    trips = summary["models"][summary["reference"]].get("trips")
    return (list(TRIP_HEADINGS), trip_rows(trips), trips_in_words(trips)) if trips else None


def incidents_table(summary: dict[str, Any]) -> tuple[list[str], list[list[str]], str] | None:
    """As ``trips_table``, for the incidents that a route would have raised."""
    if "incidents" not in summary:
        return None
    return (
        list(INCIDENT_HEADINGS),
        incident_rows(summary["incidents"], summary["timezone"]),
        incidents_in_words(summary),
    )


def bad_day_lines(summary: dict[str, Any]) -> list[str]:
    """How unusual conditions were forecast, and how each model warned of jams."""
    models = summary["models"].items()
    jams = [f"{name}: {warnings_in_words(model['warnings'])}" for name, model in models if model["warnings"]]
    return [unusual_in_words(summary), *jams]


def rows_table(trial: Trial) -> pl.DataFrame:
    """Each model's short-term forecasts, whose kind is ``forecast``, and then a route's trips and the outlooks."""
    test, horizons_s, pieces = trial.test, np.array(trial.task.horizons_s), []
    for model, run in trial.runs.items():
        origins, times = np.repeat(test.times, len(horizons_s)), (test.times[:, None] + horizons_s).ravel()
        pieces.append(_rows(trial, model, "forecast", origins, times, run.forecasts.reshape(-1, 3)))
        if run.trips is not None:
            leaving = (test.times[:, None] + test.interval_s + np.array(LEAVING_IN_S)).ravel()
            origins, made = np.repeat(test.times, len(LEAVING_IN_S)), run.trips.reshape(-1, 3)
            pieces.append(_rows(trial, model, "trip", origins, leaving, made, driven_trips(test).ravel()))
        for start, rows in run.outlooks.items():
            times = start + test.interval_s * np.arange(len(rows))
            pieces.append(_rows(trial, model, "outlook", np.full(len(rows), start - test.interval_s), times, rows))
    return pl.concat(pieces).drop_nulls("value")


def _rows(
    trial: Trial,
    model: str,
    kind: str,
    origins: Ints,
    times: Ints,
    forecasts: Doubles2,
    observed: Doubles | None = None,
) -> pl.DataFrame:
    figures = {"observed": trial.truth.at(times) if observed is None else observed}
    figures |= dict(zip(("value", "lower", "upper"), forecasts.T, strict=True))
    others = {"model": model, "kind": kind} | {name: column.round(_DECIMALS) for name, column in figures.items()}
    return series_table(trial.test.series, {"origin": origins, "time": times}, others)


def scores_table(summaries: list[dict[str, Any]]) -> pl.DataFrame:
    """Each series' and model's overall scores. A series that could not be scored has no rows."""
    figures = [heading.lower() for heading in HEADINGS]
    texts = dict.fromkeys(("station", "variable", "model"), pl.String)
    rows = [
        [summary["station"], summary["variable"], name, *(model["overall"].get(key) for key in ("count", *figures))]
        for summary in summaries
        for name, model in summary["models"].items()
    ]
    return pl.DataFrame(rows, {**texts, "count": pl.Int64, **dict.fromkeys(figures, pl.Float64)}, orient="row")
