"""What a backtest found, in a few sentences."""

from collections import defaultdict
from statistics import fmean, geometric_mean
from typing import Any

from kerbcast_tools.phrases import amount_in, listed, span

_PEERS = {"lightgbm": "LightGBM's", "average+regression": "that of a weekly average with regression"}
_ABOUT_LIGHTGBM = " LightGBM is a widely used machine-learning method, which was trained here on the same history."
_SIGNIFICANCE = 0.05
_LEAST_ERROR = 1e-9
_MOST_MEASURES = 4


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
        f"Its {scored[0]['level'] * 100:g}% bands held {held:.0%} of readings."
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
