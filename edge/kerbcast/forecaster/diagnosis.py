"""What is wrong with a series, in words that name the cause and the remedy."""

from kerbcast.forecaster.intake.part_counts import REMEDIES
from kerbcast.forecaster.series_forecaster import SeriesForecaster
from kerbcast.forecaster.watch.health import OUT_OF_RANGE, SILENT, STUCK, ZEROS

STATE_REMEDIES = {
    SILENT: "no value has come for two intervals; check the detector, its link to the broker, and the broker's ACL",
    STUCK: "the detector repeats one value; restart or repair it",
    ZEROS: "the detector reads only zeros; unless the road is closed, check its loop or sensor",
    OUT_OF_RANGE: "it reads far above anything in its history; check the detector's unit and calibration",
}


def diagnose(forecaster: SeriesForecaster) -> list[str]:
    problems = []
    if cause := forecaster.part_counts.cause:
        problems.append(REMEDIES[cause])
    elif forecaster.state in STATE_REMEDIES:
        problems.append(STATE_REMEDIES[forecaster.state])
    if forecaster.lanes_out:
        lanes = ", ".join(forecaster.lanes_out)
        problems.append(f"lane {lanes} gives no count, so its values are estimates; check that lane's sensor, or lanes")
    if excess := forecaster.learned.error_excess():
        problems.append(
            f"for a day its error has been {excess:.0f} times the bundle's validation error; check the detector's "
            "clock, zone and unit, and that this is the right bundle, or build a new one"
        )
    return problems
