"""The evidence behind the newest forecast, and the steps from that evidence to the published number.

    members ─ mean ─► blend ─ + correction (the trees) + adjustments ─► value

Every number is in the reading's units. docs/python.md describes each field.
"""

import math
from typing import Any

import numpy as np

from kerbcast.arrays import Doubles
from kerbcast.bank.regimes import from_base, to_base
from kerbcast.clock import format_time
from kerbcast.forecaster.model.model import Model
from kerbcast.kernels.layout import LOG, PLAIN, ROOT
from kerbcast.kernels.stack import POINT

Explanation = dict[str, Any]

_AVERAGED_AS = {PLAIN: "values", ROOT: "square roots", LOG: "logarithms"}
_DECIMALS = 3
_LEAST_ADJUSTMENT = 0.002  # a smaller one is only the rounding of the published value


def explain(model: Model) -> Explanation:
    """For the forecast from the model's newest interval. It changes nothing in the model."""
    task, units = model.task, model.bank.units
    rows = model.forecast(is_published=False).copy()
    steps = model.stack.steps_of_last_forecast(model.hold())
    blend, carried, corrected, held = (
        _as_readings(each, units) for each in (steps.blend, steps.carried, steps.corrected, steps.held)
    )
    possible = to_base(model.bank.regimes.current, rows[:, POINT])
    adjustments = {
        "far_from_usual": carried - blend,
        "held": held - corrected,
        "kept_possible": possible - held,
        "lasting_change": rows[:, POINT] - possible,
    }
    usual_now, *usual = model.usual(np.array([0, *task.steps]))
    forecasts = [
        {"horizon_s": horizon_s, "time": format_time(model.time + horizon_s)}
        | dict(zip(("value", "lower", "upper"), row, strict=True))
        | {"usual": normal, "named_day": _name_of_day(model, model.time + horizon_s)}
        for horizon_s, row, normal in zip(task.horizons_s, rows.tolist(), usual, strict=True)
    ]
    return {
        **task.series._asdict(),
        "unit": task.unit,
        "origin": format_time(model.time),
        "observed": _listed(model.bank.readings_from(model.bank.head)[1])[0],
        "usual": usual_now,
        "named_day": _name_of_day(model, model.time),
        "forecasts": forecasts,
        "neighbours": _neighbours(model),
        "members": {name: _listed(_as_readings(values, units)) for name, values in steps.members.items()},
        "averaged_as": _AVERAGED_AS[units],
        "blend": _listed(blend),
        "correction": _listed(corrected - carried),
        "adjustments": {
            name: _listed(sizes) for name, sizes in adjustments.items() if np.abs(sizes).max() >= _LEAST_ADJUSTMENT
        },
    }


def _neighbours(model: Model) -> list[dict[str, Any]]:
    """The past moments that the forecast just made drew on, nearest first, with their readings as they were read."""
    if (member := model.stack.neighbours) is None:
        return []
    bank, found = model.bank, []
    for position, distance in zip(member.nearest().tolist(), member.distances().tolist(), strict=True):
        time = bank.time_of(position)
        stored = bank.values[position + np.array([0, *bank.steps])].astype(np.float64)
        observed, *followed = _listed(from_base(bank.regimes.knots_at(time), stored))
        found.append(
            {
                "origin": format_time(time),
                "distance": distance,
                "observed": observed,
                "followed": followed,
                "named_day": _name_of_day(model, time),
            }
        )
    return found


def _name_of_day(model: Model, time: int) -> str | None:
    return model.bank.name_of_date(model.task.calendar.date(time))


def _as_readings(working: Doubles, units: int) -> Doubles:
    """Unlike a published forecast, these may be below 0: a member that overshoots still counts in the mean."""
    if units == ROOT:
        return working * np.abs(working) - 1
    return np.exp(np.minimum(working, 30)) - 1 if units == LOG else working


def _listed(values: Doubles) -> list[float | None]:
    """As JSON can hold them, with None for a missing one."""
    return [None if math.isnan(value) else round(value, _DECIMALS) for value in values.tolist()]
