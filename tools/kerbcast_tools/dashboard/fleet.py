"""What is wrong with each box and series, in plain words with what to do, and the fleet in order of that."""

import shlex
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from kerbcast.box.status import OUTBOX_FULL, outbox_state
from kerbcast.bundle.limit import ABOVE, BELOW
from kerbcast.clock import DAY_S, HOUR_S, describe_duration
from kerbcast.forecaster.diagnosis import IN_DOUBT, SEE_REFUSAL, STATE_REMEDIES, UNTIMED
from kerbcast.forecaster.output.messages import Message
from kerbcast.forecaster.watch.health import FAULTS, INCIDENT
from kerbcast.variables import VARIABLES
from kerbcast.version import __version__
from kerbcast_tools.dashboard.board import Board
from kerbcast_tools.dashboard.series import Series
from kerbcast_tools.places import Network, SignWording

KINDS = ("offline", "fault", "stale", "incident", "regime", "outbox", "accuracy", "note")
"""Of problem, the worst first. A note needs no action."""
_GRACE_S = 300
_NOTED_FOR_S = DAY_S  # after messages were lost
_HEALTHY_BOXES_SHOWN = 3  # unless all are asked for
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


def _plain(text: str) -> str:
    """Whatever its case and accents, so that "munster" finds "Münster". An underscore parts words."""
    letters = unicodedata.normalize("NFKD", text.casefold().replace("_", " "))
    return letters if letters.isascii() else "".join(each for each in letters if not unicodedata.combining(each))


class Search:
    """It is false if it has no words, and then finds everything."""

    def __init__(self, text: str) -> None:
        self._words = _plain(text).split()

    def __bool__(self) -> bool:
        return bool(self._words)

    def finds(self, *texts: str) -> bool:
        """Whether each word is somewhere in these."""
        whole = _plain(" ".join(texts)) if self._words else ""
        return all(word in whole for word in self._words)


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
    signs: tuple[SignWording, ...] | None = None  # for the feed of signs; None gives each route one
    broker_flags: str = ""  # with which a command in a remedy reaches the broker


def _with_refusal(text: str, status: Message) -> str:
    """A box points to its last refusal, which the page has no other place for. Older boxes name it as a field."""
    if refusal := status.get("last_refusal"):
        return text.replace("see last_refusal", SEE_REFUSAL).replace(SEE_REFUSAL, f"the last was {refusal}")
    return text


def _has_lost_its_own_broker(status: Message) -> bool:
    """The status itself came by the uplink, so it is the other connection that is down."""
    return bool(status["online"] and not status.get("connected", True))


def _outbox_problems(status: Message, now: float) -> Iterator[Problem]:
    depth = status["depth"]
    if (state := outbox_state(depth, status.get("limit", 0), status["series"])) == OUTBOX_FULL:
        remedy = "check its uplink, or raise max_messages or messages_per_s under [outbox] in its settings"
        yield Problem("outbox", f"its outbox has {depth:,} messages, and drops the oldest when it is full; {remedy}")
    elif state:
        remedy = "if that keeps rising, check its uplink, or raise messages_per_s under [outbox] in its settings"
        yield Problem("outbox", f"{depth:,} messages wait to be sent; {remedy}")
    if status.get("dropped_lately") and now - status["dropped_at"] < _NOTED_FOR_S:
        remedy = "raise max_messages if its uplink is often down for so long"
        yield Problem("note", f"its full outbox dropped {status['dropped_lately']:,} messages lately; {remedy}")


def box_problems(status: Message, now: float, viewing: Viewing) -> Iterator[Problem]:
    if not status["online"]:
        since, box = describe_duration(max(now - status["heard_at"], 1)), shlex.quote(status["box"])
        retire = f"kerbcast retire {box} {viewing.broker_flags}"
        remedy = f"check its power, its uplink and its service, or if it has gone for good run: {retire}"
        yield Problem("offline", f"offline for at least {since}; {remedy}")
        return
    faults, cause = status["faults"], status["last_connection_error"]
    if _has_lost_its_own_broker(status):
        faults = [
            f"it cannot reach its own broker, which brings its detectors' readings ({cause or 'no cause is given'}); "
            "start that broker on the box, as with: systemctl restart mosquitto",
            *(fault for fault in faults if fault != cause),
        ]
    elif not status["ok"] and not faults:
        faults = ["it reports a fault, but the broker had no room for the cause; on the box, run: kerbcast status"]
    yield from (Problem("fault", _with_refusal(fault, status)) for fault in faults)
    yield from _outbox_problems(status, now)
    yield from (Problem("note", warning) for warning in status["warnings"])


def is_offline(series: Series, board: Board) -> bool:
    return series.box in board.boxes and not board.boxes[series.box]["online"]


def is_overdue(series: Series, now: float) -> bool:
    return now - series.fresh_at > 2 * max(series.interval_s, series.batch_s) + _GRACE_S


def _timeliness(series: Series, now: float, viewing: Viewing) -> Iterator[Problem]:
    retire = f"kerbcast retire --station {shlex.quote(series.station)} --variable {series.variable} --force"
    unserved = f"no box says that it serves it; give it to one, or if it has gone for good run: {retire}"
    unserved += f" {viewing.broker_flags}"
    if series.was_dropped:
        yield Problem("stale", unserved)
    elif not series.forecast:
        yield Problem("stale", "no forecast has come yet; check that its detector is sending readings to its box")
    elif is_overdue(series, now):
        remedy = "check its box and its detector" if series.box else unserved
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
    if _has_lost_its_own_broker(board.boxes.get(series.box, {"online": False})):
        yield Problem("offline", f"its box, {series.box}, gets no readings, as the box's own broker is down")
        return
    # The detector's own messages are newer than its box's last status.
    status = board.boxes.get(series.box, {})
    faults = [_with_refusal(text, status) for text in series.problems if text not in STATE_REMEDIES.values()]
    if UNTIMED in faults:  # which is also why it is silent, and has no forecast
        yield Problem("fault", UNTIMED)
        return
    if series.forecast.get("reason") == "suspect" and not any(text.startswith(IN_DOUBT) for text in faults):
        faults.append(f"{IN_DOUBT}: {series.doubt or 'its readings are unlike its history'}")
    yield from (Problem("fault", text) for text in [STATE_REMEDIES.get(series.detector), *faults] if text)
    yield from _timeliness(series, now, viewing)
    is_better = series.direction == {-1: ABOVE, 1: BELOW}.get(VARIABLES[series.variable].jam_side)
    if series.detector == INCIDENT and not is_better:
        side = series.direction or "outside"
        yield Problem("incident", f"readings are far {side} their forecast; look for a crash, a closure or an event")
    if series.regime:
        remedy = "if the road has changed, build it a new bundle; if not, check the detector"
        yield Problem("regime", f"{series.regime}, and forecasts have adapted; {remedy}")
    if series.detector != INCIDENT and series.station not in board.incidents.stations:
        yield from _accuracy(series)
    if series.missed and now - series.missed_at < _NOTED_FOR_S:
        yield Problem(
            "note",
            f"{series.missed:,} of its messages never came; if its box dropped none, the broker's queue is too short",
        )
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
    boxes = sum(
        any(kind != "note" for kind, _ in box_problems(status, now, viewing)) for status in board.boxes.values()
    )
    problems = (series_problems(series, board, now, viewing) for series in board.series.values())
    boxes += len(board.alert_faults)
    return boxes + sum(any(kind not in ("note", "offline", "incident") for kind, _ in each) for each in problems)


def _badness(row: dict[str, Any]) -> tuple[Any, ...]:
    worst = min((KINDS.index(problem.kind) for problem in row["problems"]), default=len(KINDS))
    return worst, row.get("station") or row["box"], row.get("variable")


def _matches(row: dict[str, Any], search: Search, kind: str, names: list[str]) -> bool:
    kinds = {problem.kind for problem in row["problems"]}
    if kind and not (kinds - {"note"} if kind == "any" else kind in kinds):
        return False
    return not search or search.finds(row["box"], *names, *(text for problem in row["problems"] for text in problem))


def describe_fleet(
    board: Board, now: float, viewing: Viewing, search: Search, kind: str, limit: int, with_healthy_boxes: bool
) -> dict[str, Any]:
    """The first ``limit`` boxes and series that the search finds, and that have this kind of problem, or ``any``.

    Healthy boxes would bury the series that need attention, so only a few are listed unless they are asked for.
    """
    series = [describe_series(each, board, now, viewing) for each in board.series.values()]
    boxes: list[dict[str, Any]] = [
        {key: status[key] for key in ("box", "version", "depth", "series")}
        | {"problems": list(box_problems(status, now, viewing))}
        for status in board.boxes.values()
    ]
    if board.alert_faults:
        problems = [Problem("fault", text) for text in board.alert_faults]
        boxes.append(
            {"box": "this dashboard", "version": __version__, "depth": None, "series": None, "problems": problems}
        )
    served = defaultdict[str, list[str]](list)
    for row in series if search else ():
        served[row["box"]] += [row["station"], row["name"]]
    found = {
        "boxes": [row for row in boxes if _matches(row, search, kind, served[row["box"]])],
        "series": [
            row for row in series if _matches(row, search, kind, [row["station"], row["name"], row["variable"]])
        ],
    }
    troubled = sum(bool(row["problems"]) for row in found["boxes"])
    limits = {
        "boxes": limit if with_healthy_boxes else min(limit, max(troubled, _HEALTHY_BOXES_SHOWN)),
        "series": limit,
    }
    view: dict[str, Any] = {}
    for name, rows in (("boxes", boxes), ("series", series)):
        counts = Counter(kind for row in rows for kind in {problem.kind for problem in row["problems"]})
        chosen = sorted(found[name], key=_badness)
        view[name] = {"total": len(rows), "matching": len(chosen), "rows": chosen[: limits[name]]}
        view[name]["kinds"] = {kind: counts[kind] for kind in KINDS[:-1]}
    return view | {"kinds": {kind: view["boxes"]["kinds"][kind] + view["series"]["kinds"][kind] for kind in KINDS[:-1]}}
