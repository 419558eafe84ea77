"""The box's status: what it says of each series, and when it is published."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from kerbcast.bundle.day_names import DayNames
from kerbcast.clock import DAY_S, UNIX_EPOCH_DATE, format_time
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.series import SeriesId

_LONGEST_GAP_S = 60.0
OUTBOX_DEEP, OUTBOX_FULL = "deep", "full"
_SPARE_MESSAGES = 100
_NEARLY_FULL = 0.9  # of its limit
_outlived_by = lru_cache(maxsize=1024)(DayNames.outlived_by)  # the status is looked at far more often than once a day


def describe_series(forecaster: SeriesForecaster, problems: list[str], batch_s: float = 0.0) -> dict[str, Any]:
    """``batch_s`` is how often its detector uploads, if that comes in batches."""
    task, regimes = forecaster.task, forecaster.model.bank.regimes
    scores = [
        {"horizon_s": horizon, "mae": round(score[0], 3), "coverage": round(score[1], 3)}
        for horizon, score in zip(task.horizons_s, forecaster.model.stack.scores(), strict=True)
        if score
    ]
    entry: dict[str, Any] = {
        **forecaster.series._asdict(),
        "bundle": forecaster.bundle_id,
        "seq": forecaster.writer.seq,
    }
    entry |= {"origin": format_time(forecaster.time), "detector": forecaster.publisher.state, "scores": scores}
    entry["timezone"] = task.calendar.timezone
    account, ratio, episode = (
        forecaster.detector.account,
        forecaster.model.level_ratio(),
        forecaster.model.doubt.episode,
    )
    entry["inputs"] = {key: getattr(account, key) for key in ("used", "repeats", "waiting")}
    entry["inputs"]["dropped"] = dict(account.dropped)
    entry["level_ratio"] = None if ratio is None else round(ratio, 3)
    if route := task.route:
        entry["route"] = [
            {**section.series._asdict(), "unit": section.unit, "length_km": round(section.length_km, 3)}
            | {"free_kmh": round(free_kmh, 1)}
            | ({"at": section.position} if section.position else {})
            for section, free_kmh in zip(route.sections, route.free_kmh, strict=True)
        ]
    if episode:
        entry["doubt"] = {"since": format_time(episode.since), "cause": episode.finding.text}
    if batch_s:
        entry["batch_s"] = round(batch_s)
    if problems:
        entry["problems"] = problems
    if offset_s := forecaster.detector.intake.grid.notable_offset_s:
        entry["clock_offset_s"] = offset_s
    if regimes.current.size and not episode:
        entry["regime_since"] = format_time(regimes.eras[-1].start)
    return entry


def outbox_state(depth: int, limit: int, series: int) -> str:
    """OUTBOX_FULL; or OUTBOX_DEEP if more messages wait than one interval brings, with some to spare; or else empty."""
    if depth >= _NEARLY_FULL * limit > 0:
        return OUTBOX_FULL
    return OUTBOX_DEEP if depth > _SPARE_MESSAGES + 2 * series else ""


def outlived_bundles(forecasters: Iterable[SeriesForecaster]) -> list[str]:
    """A warning for each way in which bundles' dates have run out. Series that share it share one warning."""
    found: dict[str, list[SeriesId]] = {}
    for each in (each for each in forecasters if each.task.names and each.time):
        for text in _outlived_by(each.task.names, each.time // DAY_S + UNIX_EPOCH_DATE):
            found.setdefault(text, []).append(each.series)
    return [f"{first}{f' and {len(rest)} more' if rest else ''}: {text}" for text, (first, *rest) in found.items()]


class Schedule:
    """News goes out at once, but ever more slowly while it keeps coming: the uplink may be metered."""

    def __init__(self, every_s: float) -> None:
        self.every_s, self._gap_s = every_s, 0.0
        self._sent_at, self._news = -every_s, object()

    def reset(self) -> None:
        self._gap_s, self._news = 0.0, object()

    def is_due(self, news: object, now: float) -> bool:
        quiet_s = now - self._sent_at
        if quiet_s < (self.every_s if news == self._news else min(self._gap_s, self.every_s)):
            return False
        self._gap_s = min(self._gap_s * 1.5 + 0.1, _LONGEST_GAP_S) if quiet_s < 2 * self._gap_s + 1 else 0.1
        self._sent_at, self._news = now, news
        return True
