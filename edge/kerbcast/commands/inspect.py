"""Check a bundle as a box would, and describe it.

Example: kerbcast inspect bundles/S61.flow.kcb
"""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kerbcast.clock import format_duration
from kerbcast.errors import BundleError
from kerbcast.series import printable

if TYPE_CHECKING:
    from kerbcast.bundle import Bundle


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bundle", type=Path, metavar="BUNDLE", help="a .kcb file")
    parser.add_argument("--json", action="store_true", help="print one JSON object instead")


def _facts(bundle: "Bundle") -> dict[str, Any]:
    from kerbcast.bundle import version_of

    task, parts = bundle.task, bundle.parts
    members = list(parts.under("member.").values())
    hourly = next((part.arrays["hourly"].tolist() for part in members if "hourly" in part.arrays), None)
    return {
        **parts["about"].settings,
        **task.series._asdict(),
        "bundle": bundle.id,
        "format": version_of(parts),
        "bytes": bundle.size,
        "unit": task.unit,
        "timezone": task.calendar.timezone,
        "calendar_events": len(task.names.own_events()) if task.names else 0,
        "interval_s": task.calendar.interval_s,
        "horizons_s": task.horizons_s,
        "level": task.level,
        "members": [part.settings["kind"] for part in members],
        "trees": parts["trees"].settings.get("counts", {}) if "trees" in parts else {},
        "starter": parts["starter"].settings.get("id") if "starter" in parts else None,
        "credits": parts["starter"].settings.get("credits", []) if "starter" in parts else [],
        "hourly_l_k_r": hourly,
        **({"route": [section._asdict() for section in task.route.sections]} if task.route else {}),
    }


def _lines(facts: dict[str, Any]) -> dict[str, str]:
    validation, interval = facts["validation"], format_duration(facts["interval_s"])
    members, trees = ", ".join(dict.fromkeys(facts["members"])), sum(facts["trees"].values())
    lines = {
        "series": f"{facts['station']} {facts['variable']}" + (f" ({facts['unit']})" if facts["unit"] else ""),
        "bundle": f"{facts['bundle']}, format {facts['format']}, {facts['bytes'] / 1000:.0f} kB",
        "built by": facts["builder"],
        "calendar": f"{interval} intervals, {facts['timezone']}, holidays {facts['holidays'] or 'none'}"
        + (f", {facts['calendar_events']:,} events of its own" if facts["calendar_events"] else ""),
        "horizons": f"{', '.join(map(format_duration, facts['horizons_s']))}, with {facts['level']:.1%} intervals",
        "history": f"{facts['first']} to {facts['last']}, {facts['days']:g} days, {facts['missing_share']:.1%} missing"
        if facts["days"]
        else "none",
        "kept out": ", ".join(f"{count} {cause}" for cause, count in facts["kept_out"].items() if count) or "nothing",
        "model": f"{facts['model']}: {members}, {trees} trees"
        + (f", and starter {facts['starter']}" if facts["starter"] else ""),
        "validation": f"MAE {validation['mae']} against naive {validation['naive_mae']}, from {validation['from']}"
        if validation["mae"] is not None
        else "too little history",
    }
    if route := facts.get("route"):
        stations = ", ".join(section["station"] for section in route)
        lines["route"] = f"{sum(section['length_km'] for section in route):.1f} km, past {stations}"
    if facts["credits"]:
        lines["credits"] = f"its starter was fitted on data from {'; '.join(facts['credits'])}"
    if changes := facts.get("changes"):
        lines["regimes"] = ", ".join(f"x{change['ratio']:.2f} from {change['since']}" for change in changes)
    if validation["member_mae"]:
        lines["members"] = ", ".join(
            f"{name} {'sits out' if mae is None else mae}" for name, mae in validation["member_mae"].items()
        )
    if facts["hourly_l_k_r"]:
        lines["L, K and R"] = (
            "a forecast compares the last L readings with earlier days, at up to R intervals from this time of day, "
            "and goes by the K moments that are most alike. Here they are for each hour from midnight:"
        )
    for i, name in enumerate("LKR" if facts["hourly_l_k_r"] else ""):
        lines[f"hourly {name}"] = " ".join(f"{hour[i]:2}" for hour in facts["hourly_l_k_r"])
    return lines | {"checks": f"checksums, ranges and test vectors pass; {facts['trees_checked']}"}


def _check_trees(bundle: "Bundle") -> str:
    """Says how the check went. Trees that the kernel and onnxruntime differ on raise ``BundleError``."""
    from kerbcast.forecaster.series_forecaster import SeriesForecaster
    from kerbcast.methods.trees import RuntimeUnavailableError, check_against_onnxruntime

    forecaster = SeriesForecaster(bundle)
    graphs = forecaster.model.stack.graphs(bundle.parts)
    if forecaster.road and (trees := forecaster.road.trees):
        graphs.append((trees.graph, *trees.shape))
    try:
        for graph, columns, outputs in graphs:
            check_against_onnxruntime(graph, columns, outputs)
    except BundleError as error:
        raise BundleError(f"{bundle.name}: {error}") from None
    except RuntimeUnavailableError as error:
        return f"the trees were not compared, as {error}"
    return "onnxruntime agrees with the tree kernel" if graphs else "it has no trees"


def run(arguments: argparse.Namespace) -> int:
    from kerbcast.bundle import load_bundle

    bundle = load_bundle(arguments.bundle)
    trees_checked = _check_trees(bundle)
    try:
        facts = _facts(bundle) | {"trees_checked": trees_checked}
        lines = _lines(facts)
    except (KeyError, TypeError, ValueError, AttributeError, BundleError) as error:
        raise BundleError(f"{bundle.name}: its description is malformed ({error})") from None
    print(
        json.dumps(facts, indent=1) if arguments.json else "\n".join(f"{k:11} {printable(v)}" for k, v in lines.items())
    )
    return 0
