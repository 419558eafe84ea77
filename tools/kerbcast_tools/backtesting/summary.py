"""A trial's figures, as the JSON that the table and the report are also made from."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kerbcast.arrays import Doubles2
from kerbcast.clock import format_time
from kerbcast_tools.backtesting.conditions import origins_by_condition, unusual_in_words
from kerbcast_tools.backtesting.days_ahead import by_days_ahead, gain_from_weather
from kerbcast_tools.backtesting.faults import left_out_in_words
from kerbcast_tools.backtesting.incidents import INCIDENT_HEADINGS, incident_rows, incidents_in_words
from kerbcast_tools.backtesting.jams import score_warnings, warnings_in_words
from kerbcast_tools.backtesting.metrics import diebold_mariano, score, winkler
from kerbcast_tools.backtesting.trial import Run, Trial
from kerbcast_tools.backtesting.trips import TRIP_HEADINGS, score_trips, trip_rows, trips_in_words
from kerbcast_tools.backtesting.verdict import measure_of
from kerbcast_tools.phrases import amount_in
from kerbcast_tools.terminal import figure
from kerbcast_tools.train.day_curve import LEVEL as DAY_LEVEL

TRAFFIC_CLASSES = ("low", "medium", "high")
HEADINGS = ("MAE", "RMSE", "MAPE", "WAPE", "MASE", "NRMSE", "coverage", "Winkler")
_FORMS = (".2f", ".2f", ".1%", ".1%", ".3f", ".3f", ".1%", ".1f")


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
