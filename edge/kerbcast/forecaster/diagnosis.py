"""What is wrong with a series, in words that name the cause and the remedy."""

import shlex

from kerbcast.clock import format_time
from kerbcast.forecaster.intake import account
from kerbcast.forecaster.intake.part_counts import REMEDIES
from kerbcast.forecaster.output.publisher import SILENT_INTERVALS
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.forecaster.watch.health import OUT_OF_RANGE, SILENT, STUCK, ZEROS
from kerbcast.route.halts import FAILED
from kerbcast.route.road import Road
from kerbcast.series import SeriesId
from kerbcast.variables import SPEED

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
    "Check the detector. The doubt ends when its readings are usual again; if the road has changed for good, deploy "
    "its bundle with --accept, or on the box run `sudo kerbcast accept {}`"
)
SEE_REFUSAL = "see the last refusal"
"""The words in whose place the dashboard quotes it."""
_REFUSED = f"some of its messages are refused ({{}}); {SEE_REFUSAL}, and correct the sender or its [[input]]"
UNTIMED = "its vehicles come with no speed; give the camera a speed zone, or stop serving this station's speed"
_EXPLAINED_ELSEWHERE = (account.PART_COUNT, account.DISCARDED)


def as_arguments(series: SeriesId) -> str:
    """What names it to ``kerbcast accept`` and ``kerbcast reset``."""
    return f"{shlex.quote(series.station)} --variable {series.variable}"


def _listed(feeds: list[SeriesId], own: list[SeriesId]) -> str:
    """A station's name stands for all of its series, if the one in ``own`` that gives its speed is among them."""
    whole = {series.station for series in feeds if series in own}
    names = list(dict.fromkeys(each.station if each.station in whole else str(each) for each in feeds))
    more = len(names) - _NAMED_STATIONS
    return ", ".join(names[:_NAMED_STATIONS]) + (f" and {more} more" if more > 0 else "")


def _unheard_stations(forecaster: SeriesForecaster) -> str:
    """Those of a route that have missed its last few intervals, in words; empty if there are none."""
    corridor, timeline = forecaster.corridor, forecaster.detector.timeline
    if corridor is None or (timeline.newest == timeline.earliest and not timeline.silent_intervals):
        return ""
    due = timeline.newest + (timeline.silent_intervals - SILENT_INTERVALS) * forecaster.interval_s
    return _listed(corridor.unheard_since(due), [section.series for section in corridor.route.sections])


def _stations_at_fault(road: Road) -> list[str]:
    """What a route has found wrong with its stations."""
    sections, problems = road.route.sections, []
    own = [section.series for section in sections]
    if ahead := road.corridor.with_clocks_ahead():
        problems.append(
            f"the stamps of {_listed(ahead, own)} are ahead of the other stations', so its readings are not used; set "
            "the detector's clock"
        )
    halts = road.view.pictures[-1].halts if road.view.pictures else {}
    if failed := [own[section] for section, halt in halts.items() if halt.verdict == FAILED]:
        problems.append(
            f"no vehicles are seen at {_listed(failed, own)}, though traffic is passing; check its loop or sensor"
        )
    for each in road.view.agreement.disagreeing[:_NAMED_STATIONS]:
        problems.append(
            f"{SeriesId(each.station, each.variable)} has read {each.ratio:g} times what its neighbours imply since "
            f"{format_time(each.since)}; check the detector, or build the route again if the road has changed"
        )
    return problems


def diagnose(forecaster: SeriesForecaster) -> list[str]:
    """The series' problems, the likeliest root of the others first."""
    problems = []
    if episode := forecaster.model.doubt.episode:
        remedy = _DOUBT_REMEDY.format(as_arguments(forecaster.series))
        problems.append(f"{IN_DOUBT} since {format_time(episode.since)}: {episode.finding.text} {remedy}")
    losses = [cause for cause in forecaster.detector.account.lasting_losses() if cause not in _EXPLAINED_ELSEWHERE]
    problems += [f"it is losing readings: {_LOSS_REMEDIES.get(cause, _REFUSED.format(cause))}" for cause in losses]
    if cause := forecaster.detector.part_counts.cause:
        problems.append(REMEDIES[cause])
    elif forecaster.series.variable == SPEED.name and forecaster.detector.intake.vehicles.are_untimed:
        problems.append(UNTIMED)
    elif unheard := _unheard_stations(forecaster):
        problems.append(
            f"no forecast has come from {unheard}; check each one's box, and that the broker's ACL lets this box read "
            "its forecasts"
        )
    elif forecaster.publisher.state in STATE_REMEDIES and not (losses and forecaster.publisher.state == SILENT):
        problems.append(STATE_REMEDIES[forecaster.publisher.state])
    if forecaster.road:
        problems += _stations_at_fault(forecaster.road)
    if forecaster.publisher.lanes_out:
        lanes = ", ".join(forecaster.publisher.lanes_out)
        problems.append(f"lane {lanes} gives no count, so its values are estimates; check that lane's sensor, or lanes")
    if not episode and (excess := forecaster.model.error_excess()):
        problems.append(
            f"for a day its error has been {excess:.0f} times the bundle's validation error; check the detector's "
            "clock, zone and unit, and that this is the right bundle, or build a new one"
        )
    return problems
