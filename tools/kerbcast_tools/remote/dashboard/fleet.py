"""What is wrong with each box and series, in plain words with what to do, and the fleet in order of that."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from kerbcast.clock import HOUR_S, describe_duration
from kerbcast.forecaster.diagnosis import IN_DOUBT, STATE_REMEDIES
from kerbcast.forecaster.output.messages import Message
from kerbcast.forecaster.watch.health import FAULTS, INCIDENT
from kerbcast_tools.places import Network
from kerbcast_tools.remote.dashboard.board import Board, Series

KINDS = ("offline", "fault", "stale", "incident", "regime", "outbox", "accuracy", "note")
"""Of problem, the worst first. A note needs no action."""
_GRACE_S = 300
_DEEP_OUTBOX = 100  # messages beyond two for each series
_WORSE_THAN_NAIVE = 1.25
_COVERAGE_SHORTFALL = 0.15
_JUDGED_AFTER = 48  # forecasts scored
_NOTES = {
    "warming_up": "a new station, whose bands stay wide for its first week",
    "gap": "some readings of the last hour are missing",
    "missing": "its last reading had no value",
    "incomplete": "its last reading was not of a whole interval, or of every lane",
    "backfill": "it is catching up on old readings",
    "no_trees": "it runs without its trees, as onnxruntime does not load on its box",
}


class Problem(NamedTuple):
    """One of KINDS, and its description."""

    kind: str
    text: str


@dataclass(frozen=True)
class Viewing:
    """How the board is to be seen."""

    timezone: str = "UTC"  # for series whose box does not say
    keep_days: int = 30
    replaying: bool = False  # the readings' times are not the present
    network: Network = field(default_factory=Network)


def box_problems(status: Message, now: float) -> Iterator[Problem]:
    if not status["online"]:
        since = describe_duration(max(now - status["heard_at"], 1))
        yield Problem("offline", f"offline for at least {since}; check its power, its uplink and its service")
        return
    yield from (Problem("fault", fault) for fault in status["faults"])
    if not status["ok"] and not status["faults"]:
        cause = status["last_connection_error"] or "no cause is given"
        yield Problem("fault", f"it cannot reach its detectors' broker ({cause}); check that broker")
    if status["depth"] > _DEEP_OUTBOX + 2 * status["series"]:
        yield Problem("outbox", f"{status['depth']:,} messages wait to be sent; if that keeps rising, check its uplink")
    if status["dropped"]:
        yield Problem("outbox", f"its full outbox has dropped {status['dropped']:,} messages; raise max_messages")
    yield from (Problem("note", warning) for warning in status["warnings"])


def is_offline(series: Series, board: Board) -> bool:
    return series.box in board.boxes and not board.boxes[series.box]["online"]


def is_overdue(series: Series, now: float) -> bool:
    return now - series.fresh_at > 2 * max(series.interval_s, series.batch_s) + _GRACE_S


def _timeliness(series: Series, now: float, viewing: Viewing) -> Iterator[Problem]:
    if not series.forecast:
        yield Problem("stale", "no forecast has come yet; check that its detector is sending readings to its box")
    elif is_overdue(series, now):
        remedy = "check its box and its detector" if series.box else "no box says that it serves it"
        yield Problem("stale", f"no forecast for {describe_duration(now - series.fresh_at)}; {remedy}")
    elif (
        not viewing.replaying
        and abs(lag := series.fresh_at - series.forecast["origin"]) > series.interval_s + series.batch_s + HOUR_S / 2
    ):
        side = "behind" if lag > 0 else "ahead of"
        remedy = "unless its box is catching up, check the detector's clock"
        yield Problem("stale", f"its newest interval is {describe_duration(abs(lag))} {side} this clock; {remedy}")


def _accuracy(series: Series) -> Iterator[Problem]:
    if series.sums[0] < min(_JUDGED_AFTER, 24 * HOUR_S / max(series.interval_s, 1)):
        return
    remedy = "check the detector's clock and unit, or build it a new bundle"
    if (ratio := series.error_ratio or 0) > _WORSE_THAN_NAIVE:
        yield Problem("accuracy", f"its error is {ratio:.1f} times that of repeating the last reading; {remedy}")
    elif (coverage := series.coverage) is not None and coverage < series.forecast["level"] - _COVERAGE_SHORTFALL:
        yield Problem("accuracy", f"only {coverage:.0%} of recent readings were within their band; {remedy}")


def series_problems(series: Series, board: Board, now: float, viewing: Viewing) -> Iterator[Problem]:
    if is_offline(series, board):
        yield Problem("offline", f"its box, {series.box}, is offline")
        return
    # The detector's own messages are newer than its box's last status.
    faults = [text for text in series.problems if text not in STATE_REMEDIES.values()]
    if series.forecast.get("reason") == "suspect" and not any(text.startswith(IN_DOUBT) for text in faults):
        faults.append(f"{IN_DOUBT}: {series.doubt or 'its readings are unlike its history'}")
    yield from (Problem("fault", text) for text in [STATE_REMEDIES.get(series.detector), *faults] if text)
    yield from _timeliness(series, now, viewing)
    if series.detector == INCIDENT:
        side = series.direction or "outside"
        yield Problem("incident", f"readings are far {side} their forecast; look for a crash, a closure or an event")
    if series.regime:
        yield Problem(
            "regime", f"{series.regime}; forecasts have adapted; if the road has not changed, check the detector"
        )
    yield from _accuracy(series)
    if series.missed:
        yield Problem("note", f"{series.missed:,} of its messages never came; the broker's queue may be too short")
    if (note := _NOTES.get(series.forecast.get("reason", ""))) and series.detector not in FAULTS:
        yield Problem("note", note)


def describe_series(series: Series, board: Board, now: float, viewing: Viewing) -> dict[str, Any]:
    row = {
        key: getattr(series, key) for key in ("station", "variable", "box", "unit", "error_ratio", "coverage", "seq")
    }
    row |= {"name": viewing.network.place_of(series.station).name, "timezone": series.timezone or viewing.timezone}
    return row | {"forecast": series.forecast, "problems": list(series_problems(series, board, now, viewing))}


def count_troubled(board: Board, now: float, viewing: Viewing) -> int:
    """The boxes and series that need attention. An offline box counts once, and an incident is not the equipment's."""
    boxes = sum(any(kind != "note" for kind, _ in box_problems(status, now)) for status in board.boxes.values())
    problems = (series_problems(series, board, now, viewing) for series in board.series.values())
    return boxes + sum(any(kind not in ("note", "offline", "incident") for kind, _ in each) for each in problems)


def _badness(row: dict[str, Any]) -> tuple[Any, ...]:
    worst = min((KINDS.index(problem.kind) for problem in row["problems"]), default=len(KINDS))
    return worst, row.get("station") or row["box"], row.get("variable")


def _matches(row: dict[str, Any], words: list[str], kind: str) -> bool:
    kinds = {problem.kind for problem in row["problems"]}
    if kind and not (kinds - {"note"} if kind == "any" else kind in kinds):
        return False
    names = [
        row.get("station", ""),
        row.get("name", ""),
        row.get("variable", ""),
        row["box"],
        *(problem.text for problem in row["problems"]),
    ]
    return not words or all(word in " ".join(names).casefold() for word in words)


def describe_fleet(board: Board, now: float, viewing: Viewing, search: str, kind: str, limit: int) -> dict[str, Any]:
    """The first ``limit`` boxes and series that have these words and this kind of problem, or ``any``."""
    boxes = [
        {key: status[key] for key in ("box", "version", "depth", "series")}
        | {"problems": list(box_problems(status, now))}
        for status in board.boxes.values()
    ]
    series = [describe_series(each, board, now, viewing) for each in board.series.values()]
    view: dict[str, Any] = {}
    for name, rows in (("boxes", boxes), ("series", series)):
        counts = Counter(kind for row in rows for kind in {problem.kind for problem in row["problems"]})
        chosen = sorted((row for row in rows if _matches(row, search.casefold().split(), kind)), key=_badness)
        view[name] = {"total": len(rows), "matching": len(chosen), "rows": chosen[:limit]}
        view[name]["kinds"] = {kind: counts[kind] for kind in KINDS[:-1]}
    return view | {"kinds": {kind: view["boxes"]["kinds"][kind] + view["series"]["kinds"][kind] for kind in KINDS[:-1]}}
