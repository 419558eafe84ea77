"""What is wrong with a series, in words that name the cause and the remedy."""

from kerbcast.clock import format_time
from kerbcast.forecaster.intake import account
from kerbcast.forecaster.intake.part_counts import REMEDIES
from kerbcast.forecaster.output.publisher import SILENT_INTERVALS
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.forecaster.watch.health import OUT_OF_RANGE, SILENT, STUCK, ZEROS

IN_DOUBT = "in doubt"
_NAMED_STATIONS = 5
STATE_REMEDIES = {
    SILENT: "no value has come for two intervals; check the detector, its link to the broker, and the broker's ACL",
    STUCK: "the detector repeats one value; restart or repair it",
    ZEROS: "the detector reads only zeros; unless the road is closed, check its loop or sensor",
    OUT_OF_RANGE: "it reads far above anything in its history; check the detector's unit and calibration",
}
_LOSS_REMEDIES = {
    account.EXTRA_LANE: "more lanes come than its readings declare; raise lanes, in them or in its [[input]]",
    account.TOO_LATE: "vehicles come over ten minutes late; set the clock of every camera or radar of the station",
    account.AHEAD: "vehicles are stamped well ahead of the rest; set the clock of every camera or radar of the station",
    account.REUSED_ID: "vehicles' ids come back after minutes, so the device reuses them and few are counted; send ids "
    "that do not repeat or none, or map it with id_field and same_within_ms",
    account.OLD: "readings come for intervals that already have another value; check for a second sender under this "
    "station's name, and the detector's clock",
    account.CONFLICT: "a lane's span comes twice, with different values; give each lane a name of its own",
    account.INCOMPLETE: "too few of each interval's lanes or spans come; check the link, interval_s and lanes",
}
_DOUBT_REMEDY = (
    "Check the detector. The doubt ends when its readings are usual again; if the road has changed for good, run "
    "`kerbcast accept`"
)
_REFUSED = "some of its messages are refused ({}); see last_refusal, and correct the sender or its [[input]]"
_EXPLAINED_ELSEWHERE = (account.PART_COUNT, account.DISCARDED)


def _unheard_stations(forecaster: SeriesForecaster) -> str:
    """Those of a route that have missed its last few intervals, in words; empty if there are none."""
    corridor, timeline = forecaster.corridor, forecaster.detector.timeline
    if corridor is None or (timeline.newest == timeline.earliest and not timeline.silent_intervals):
        return ""
    due = timeline.newest + (timeline.silent_intervals - SILENT_INTERVALS) * forecaster.interval_s
    unheard = [station for station, time in zip(corridor.stations, corridor.reached, strict=True) if time <= due]
    more = len(unheard) - _NAMED_STATIONS
    return ", ".join(unheard[:_NAMED_STATIONS]) + f" and {more} more" * (more > 0)


def diagnose(forecaster: SeriesForecaster) -> list[str]:
    """The series' problems, the likeliest root of the others first."""
    problems = []
    if episode := forecaster.model.doubt.episode:
        problems.append(f"{IN_DOUBT} since {format_time(episode.since)}: {episode.finding.text} {_DOUBT_REMEDY}")
    losses = [cause for cause in forecaster.detector.account.lasting_losses() if cause not in _EXPLAINED_ELSEWHERE]
    problems += [f"it is losing readings: {_LOSS_REMEDIES.get(cause, _REFUSED.format(cause))}" for cause in losses]
    if cause := forecaster.detector.part_counts.cause:
        problems.append(REMEDIES[cause])
    elif unheard := _unheard_stations(forecaster):
        problems.append(
            f"no forecast has come from {unheard}; check each one's box, and that the broker's ACL lets this box read "
            "its forecasts"
        )
    elif forecaster.publisher.state in STATE_REMEDIES and not (losses and forecaster.publisher.state == SILENT):
        problems.append(STATE_REMEDIES[forecaster.publisher.state])
    if forecaster.publisher.lanes_out:
        lanes = ", ".join(forecaster.publisher.lanes_out)
        problems.append(f"lane {lanes} gives no count, so its values are estimates; check that lane's sensor, or lanes")
    if not episode and (excess := forecaster.model.error_excess()):
        problems.append(
            f"for a day its error has been {excess:.0f} times the bundle's validation error; check the detector's "
            "clock, zone and unit, and that this is the right bundle, or build a new one"
        )
    return problems
