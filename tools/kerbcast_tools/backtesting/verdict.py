"""What a backtest found, in one sentence."""

from statistics import fmean, geometric_mean
from typing import Any

_PEERS = {"lightgbm": "LightGBM's", "average+regression": "that of a weekly average with regression"}
_SIGNIFICANCE = 0.05
_LEAST_ERROR = 1e-9


def one_sentence(summaries: list[dict[str, Any]]) -> str:
    """The first model against the strongest baseline that every series has."""
    scored = [summary for summary in summaries if summary["status"] == "ok"]
    if not scored:
        return "Kerbcast could not be scored, as no series has readings both before the test and in it."
    peer = next(name for name in _PEERS if all(name in summary["models"] for summary in scored))
    ours = [summary["models"][summary["reference"]]["overall"] for summary in scored]
    theirs = [summary["models"][peer]["overall"] for summary in scored]
    ratios = [(a["mae"] + _LEAST_ERROR) / (b["mae"] + _LEAST_ERROR) for a, b in zip(ours, theirs, strict=True)]
    gap, test = geometric_mean(ratios) - 1, theirs[0]["diebold_mariano"]
    if round(gap, 2) == 0 or (len(scored) == 1 and (test is None or test["p_value"] >= _SIGNIFICANCE)):
        compared = f"not clearly different from {_PEERS[peer]}"
    else:
        size = (
            f"{gap + 1:,.0f} times as large as"
            if gap > 2
            else f"{abs(gap):.0%} {'lower' if gap < 0 else 'higher'} than"
        )
        compared = f"{size} {_PEERS[peer]}"
    spread = f" (lower on {sum(ratio < 1 for ratio in ratios):,} of {len(scored):,} series)" if len(scored) > 1 else ""
    held = fmean(each["coverage"] for each in ours)
    return (
        f"Kerbcast's short-term error was {compared}{spread}, and its {scored[0]['level'] * 100:g}% bands held "
        f"{held:.0%} of readings."
    )
