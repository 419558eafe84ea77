"""Scoring unusual conditions apart from ordinary ones. They are few, so the average hides them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kerbcast.clock import HOUR_S
from kerbcast.forecaster.watch.level import distance, is_slower
from kerbcast.standstill import free_flow_of
from kerbcast.variables import JAM_SHARE
from kerbcast_tools.backtesting.trial import Trial

ORDINARY, UNUSUAL, LASTING = CONDITIONS = ("ordinary", "unusual", "over an hour")
_LEAST_GAP = 0.1  # of a busy interval's reading; a quiet night is often twice or half the usual, by chance
_PEERS = {"lightgbm": "LightGBM's", "naive": "that of repeating the last reading"}


def origins_by_condition(trial: Trial) -> dict[str, NDArray[np.bool_]]:
    """Which origins are in each of CONDITIONS. The last is a part of the unusual ones.

    A speed is unusual under 70 % of its usual value, and a travel time or an occupancy above the usual divided by 0.7.
    A count is unusual that far to either side.
    """
    variable, test, usual = trial.task.variable, trial.test, next(iter(trial.runs.values())).usual
    if variable.jam_side:
        unusual = is_slower(test.values, usual, JAM_SHARE, variable)
    else:
        unusual = distance(test.values, usual) > -np.log(JAM_SHARE)
    if variable.follows_demand:
        unusual &= np.abs(test.values - usual) > _LEAST_GAP * free_flow_of(trial.past.values, variable)
    begins = unusual & ~np.append(False, unusual[:-1] & (np.diff(test.times) <= HOUR_S))
    since = np.maximum.accumulate(np.where(begins, test.times, 0))
    return {ORDINARY: ~unusual, UNUSUAL: unusual, LASTING: unusual & (test.times - since >= HOUR_S)}


def unusual_in_words(summary: dict[str, Any]) -> str:
    """How the first model did from unusual origins, in one sentence."""
    at = CONDITIONS.index(UNUSUAL)
    scores = {name: model["by_condition"][at] for name, model in summary["models"].items()}
    if not (ours := scores[summary["reference"]])["count"]:
        return "The test had no unusual conditions, so it does not show how a bad day is forecast."
    compared = " and ".join(
        f"{ours['mae'] / scores[name]['mae']:.2f} times {words}"
        for name, words in _PEERS.items()
        if name in scores and scores[name]["mae"]
    )
    return (
        f"In unusual conditions ({ours['count']:,} forecasts), the error of {summary['reference']} was "
        f"{compared or format(ours['mae'], '.2f')}, and its band held {ours['coverage']:.0%} of readings."
    )
