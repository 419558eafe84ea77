"""Gathering the series that a starter is trained on, and deriving those of variables that have few of their own."""

from dataclasses import replace

import numpy as np

from kerbcast.series import SeriesId
from kerbcast_tools.history import History
from kerbcast_tools.train.recipe import Recipe
from kerbcast_tools.train.starter import FLEET_SERIES, sample_of

Source = tuple[History, Recipe]
_LEAST_SPEED = 3.0


def by_variable(sources: list[Source]) -> dict[str, list[Source]]:
    """Travel time goes as 1 / speed, and occupancy as flow / speed, so stations that measure those stand in."""
    known = {history.series: (history, recipe) for history, recipe in sources}
    derived: dict[SeriesId, Source] = {}
    for (station, variable), (speed, recipe) in known.items():
        if variable != "speed":
            continue
        slowness = 1 / np.maximum(speed.values, _LEAST_SPEED)
        series = SeriesId(station, "travel_time")
        derived[series] = replace(speed, series=series, unit="s", values=(10_000 * slowness).round(1)), recipe
        flow = known.get(SeriesId(station, "flow"), (None,))[0]
        if flow and flow.interval_s == speed.interval_s:
            times, in_speed, in_flow = np.intersect1d(speed.times, flow.times, return_indices=True)
            density, series = flow.values[in_flow] * slowness[in_speed], SeriesId(station, "occupancy")
            if density.any():
                values = np.minimum(8 * density / density.mean(), 100).round(2)
                derived[series] = History(series, "%", speed.interval_s, times, values), recipe
    groups = {}
    for variable in sorted({series.variable for series in known | derived}):
        own, others = ([series for series in each if series.variable == variable] for each in (known, derived))
        chosen = sample_of({*own, *(others if len(own) < FLEET_SERIES else ())})
        groups[variable] = [(derived | known)[series] for series in chosen]
    return groups
