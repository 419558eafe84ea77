"""How soon routes' incidents are found, against a log of the true ones. docs/incidents.md describes the files."""

import argparse
import json
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import polars as pl

from kerbcast.clock import parse_time
from kerbcast_tools import backtest, terminal

_MAJOR_VEHICLE_HOURS = 50  # of delay
_NEAR_SECTIONS = 1.5  # an incident is found only if it is placed within so many mean sections of the truth
_LATE_S = 300  # and no later than this after it was cleared
_DRAINS_S = 7200  # an alarm this long after an incident was cleared may still be of its queue, so it is not false
_SHUT, _MAJOR, _MINOR = _KINDS = ("road shut", "major, with a lane open", "minor")


class Logged(NamedTuple):
    """A true incident."""

    start: int
    end: int
    km: float
    kind: str


def _read_log(path: Path, test_from: int) -> list[Logged]:
    logged = []
    for row in pl.read_csv(path).iter_rows(named=True) if path.exists() else ():
        is_major = row["delay_vehicle_hours"] >= _MAJOR_VEHICLE_HOURS
        kind = _SHUT if row["passing_kmh"] == 0 else _MAJOR if is_major else _MINOR
        logged.append(Logged(parse_time(row["start"]), parse_time(row["end"]), row["position_km"], kind))
    return [each for each in logged if each.start >= test_from]


def _minutes_to_find(true: Logged, raised: list[dict[str, Any]], near_km: float) -> float | None:
    times = (parse_time(each["found"]) for each in raised if abs(each["at_km"] - true.km) <= near_km)
    return min(((time - true.start) / 60 for time in times if true.start < time <= true.end + _LATE_S), default=None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--variable", help="hear only this one, such as speed")
    arguments = parser.parse_args()
    minutes: dict[str, list[float | None]] = {kind: [] for kind in _KINDS}
    others = []
    for name, facts in sorted(json.loads((arguments.folder / "corridors.json").read_text()).items()):
        routes, unit = arguments.folder / f"{name}.route.csv", {"speed": facts.pop("unit")}
        options = facts | {"routes": routes, "only": name, "unit": unit, "variable": arguments.variable}
        (summary,) = backtest(arguments.folder / f"{name}.csv.gz", no_lightgbm=True, keep_rows=False, **options).series
        logged = _read_log(arguments.folder / f"{name}.incidents.csv", parse_time(summary["test_from"]))
        near_km = _NEAR_SECTIONS * fmean(pl.read_csv(routes)["length_km"])
        for true in logged:
            minutes[true.kind].append(_minutes_to_find(true, summary["incidents"], near_km))
        times = [parse_time(each["found"]) for each in summary["incidents"]]
        unexplained = sum(not any(each.start < time <= each.end + _DRAINS_S for each in logged) for time in times)
        others.append([name, str(facts["test_days"]), str(len(times)), str(unexplained)])
    rows = []
    for kind, each in minutes.items():
        if found := [value for value in each if value is not None]:
            rows.append([kind, f"{len(found)} of {len(each)}", f"{fmean(found):.1f}", f"{max(found):.1f}"])
        else:
            rows.append([kind, f"0 of {len(each)}", "", ""])
    console = terminal.console(False)
    console.print(terminal.table(("incidents", "found", "mean minutes", "most minutes"), rows), "")
    console.print(terminal.table(("road", "days", "raised", "not in the log"), others))


if __name__ == "__main__":
    main()
