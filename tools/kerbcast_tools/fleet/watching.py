"""The live view: each series' forecasts against what then happened, from the messages alone."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from rich.console import Console, ConsoleOptions, Group, RenderResult
from rich.live import Live
from rich.text import Text

from kerbcast.clock import format_duration, format_time, parse_time
from kerbcast.errors import ReadingError
from kerbcast.mqtt.messages import DetectorNews, Forecast, Status, as_typed
from kerbcast.series import SeriesId, printable
from kerbcast_tools import terminal
from kerbcast_tools.fleet.live_score import Score

_BARS = "▁▂▃▄▅▆▇█"
_TRAIL = 200
MAX_SERIES = 5000
_LINES_A_SERIES = 4


@dataclass
class SeriesView:
    """The nearest horizon of one series."""

    seq: int = 0
    origin: int = 0
    horizon_s: int = 0
    note: str = ""
    detector: str = "ok"
    coming: dict[int, tuple[float, float, float, float]] = field(default_factory=dict)  # value, bounds, naive
    trail: deque[tuple[float, float, bool]] = field(default_factory=lambda: deque(maxlen=_TRAIL))
    score: Score = field(default_factory=Score)

    def take(self, message: Forecast) -> None:
        nearest, origin, seq = message.forecasts[0], parse_time(message.origin), message.seq
        observed = math.nan if message.observed is None else message.observed
        made = nearest.value, nearest.lower, nearest.upper, observed
        target, interval_s = origin + int(nearest.horizon_s), max(message.interval_s, 1)
        if seq <= self.seq and origin <= self.origin:
            return
        for _ in range(min((origin - self.origin) // interval_s - 1, _TRAIL) if self.origin else 0):
            self.trail.append((math.nan, math.nan, True))
        value, lower, upper, naive = self.coming.get(origin, (math.nan,) * 4)
        self.trail.append((observed, value, not (observed < lower or observed > upper)))
        if not math.isnan(observed + value + naive):
            self.score = self.score.then(Score.of(observed, value, lower, upper, naive))
        self.coming = {time: entry for time, entry in self.coming.items() if origin < time < target} | {target: made}
        self.seq, self.origin, self.horizon_s = seq, origin, target - origin
        self.note = f"degraded: {message.reason}" if message.reason else ""

    def summary(self) -> str:
        value, lower, upper, observed = self.coming[self.origin + self.horizon_s]
        now = "-" if math.isnan(observed) else f"{observed:g}"
        ahead = f"in {format_duration(self.horizon_s)} {value:.1f} ({lower:.1f} to {upper:.1f})"
        return f"{format_time(self.origin)} read {now}, {ahead}"

    def figures(self) -> list[str]:
        """MAE, the naive forecast's, and the share in band."""
        if not (score := self.score).forecasts:
            return ["no data", "", ""]
        return [f"{score.mae:.2f}", f"{score.naive_mae:.2f}", f"{score.coverage:.0%}"]


class TerminalView:
    """Keeps the recent messages of every series, and draws them as a rich renderable."""

    def __init__(self, title: str) -> None:
        self.title, self.footer = title, ""
        self.tracks: dict[SeriesId, SeriesView] = {}
        self.boxes: dict[str, str] = {}

    def take(self, message: dict[str, Any]) -> str | None:
        """Returns a line about it, for output that is not a terminal. A foreign message is passed over."""
        with suppress(ReadingError):
            if isinstance(found := as_typed(message), Status):
                self.boxes[found.box] = "offline" if not found.online else "ok" if found.ok else "has a fault"
                return printable(f"box {found.box}: {self.boxes[found.box]}")
            if isinstance(found, Forecast | DetectorNews):
                return self._take_of_series(found)
        return None

    def _take_of_series(self, message: Forecast | DetectorNews) -> str | None:
        series = SeriesId(message.station, printable(message.variable))
        if series not in self.tracks and len(self.tracks) >= MAX_SERIES:
            return None
        track = self.tracks.setdefault(series, SeriesView())
        if isinstance(message, DetectorNews):
            track.detector = printable(message.state)
            return printable(f"{series}: {message.text or f'detector {track.detector}'}")
        track.take(message)
        return printable(f"{series}: {track.summary()} {track.note}".rstrip()) if track.coming else None

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        tracks = sorted((series, track) for series, track in self.tracks.items() if track.origin)
        height = console.height - 5
        yield _line(
            (printable(self.title), "bold"),
            "   ",
            printable(", ".join(f"{box}: {state}" for box, state in self.boxes.items())),
        )
        yield _line("red marks a reading outside its band" if tracks else "waiting for forecasts", style="dim")
        roomy = len(tracks) * _LINES_A_SERIES <= height
        for series, track in tracks[:height]:
            yield (
                _panel(series, track, options.max_width)
                if roomy
                else _line(f"{series}  {track.summary()}  ", _flags(track))
            )
        if len(tracks) > height:
            yield _line(f"and {len(tracks) - height} more; choose with --station", style="dim")
        yield _line(printable(self.footer), style="dim")

    def scores(self) -> Any:
        rows = [
            [str(series), f"{track.score.forecasts:.0f}", *track.figures()]
            for series, track in sorted(self.tracks.items())
        ]
        return terminal.table(
            ("series", "forecasts", "MAE", "naive MAE", "in band"), rows, title="Score at the nearest horizon"
        )

    @contextmanager
    def shown(self, console: Console) -> Iterator[Live | None]:
        if not console.is_terminal:
            yield None
            return
        with Live(self, console=console, auto_refresh=False) as live:
            yield live


def _line(*pieces: str | Text | tuple[str, str], style: str = "") -> Text:
    return Text.assemble(*pieces, style=style, no_wrap=True, overflow="ellipsis")


def _flags(track: SeriesView) -> Text:
    return Text(
        printable(" ".join(filter(None, ("" if track.detector == "ok" else track.detector, track.note)))), "bold yellow"
    )


def _panel(series: SeriesId, track: SeriesView, width: int) -> Group:
    trail = list(track.trail)[-max(width - 12, 1) :]
    top = max((value for entry in trail for value in entry[:2] if not math.isnan(value)), default=0) or 1

    def bar(value: float) -> str:
        return " " if math.isnan(value) else _BARS[min(max(int(value / top * len(_BARS)), 0), len(_BARS) - 1)]

    score = "MAE {}, naive {}, {} in band".format(*track.figures()) if track.score.forecasts else ""
    return Group(
        _line((str(series), "bold"), f"  {score}  ", _flags(track)),
        _line("  read     ", *((bar(observed), "green" if inside else "red") for observed, _, inside in trail)),
        _line("  forecast ", *((bar(value), "cyan") for _, value, _ in trail)),
        _line("           ", track.summary(), style="dim"),
    )
