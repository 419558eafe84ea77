"""Scoring a trial's warnings: how many jams were foreseen, how early, and how many warnings were false."""

from itertools import groupby, pairwise
from statistics import median
from typing import Any

from kerbcast.forecaster.output.warning import CLEAR, EXPECTED, NOW
from kerbcast_tools.backtesting.trial import Run


def score_warnings(run: Run) -> dict[str, Any] | None:
    """None with no limit. A jam that returns before the state has cleared is the same jam.

    It is foreseen if the state was ``expected`` just before it, and a warning is false if it cleared with no jam.
    """
    if not run.warnings:
        return None
    spells = [(state, next(group)[0]) for state, group in groupby(run.warnings, lambda each: each[1]["state"])]
    jams, false, leads_s, has_jammed = 0, 0, [], spells[0][0] == NOW
    for (before, began), (state, time) in pairwise(spells):
        if state == NOW and not has_jammed:
            jams += 1
            leads_s += [time - began] if before == EXPECTED else []
        false += state == CLEAR and not has_jammed
        has_jammed = state == NOW or (has_jammed and state != CLEAR)
    limit = {key: value for key, value in run.warnings[-1][1].items() if key not in ("chance", "state", "known")}
    counts = {"jams": jams, "foreseen": len(leads_s), "warnings": len(leads_s) + false, "false": false}
    return limit | counts | {"median_lead_s": median(leads_s) if leads_s else None}


def warnings_in_words(scores: dict[str, Any]) -> str:
    side = "below" if "below" in scores else "above"
    early = f", a median of {scores['median_lead_s'] / 60:.0f} min early" if scores["foreseen"] else ""
    return (
        f"Jams ({side} {scores[side]:g}) foreseen: {scores['foreseen']:,} of {scores['jams']:,}{early}. "
        f"False warnings: {scores['false']:,} of {scores['warnings']:,}."
    )
