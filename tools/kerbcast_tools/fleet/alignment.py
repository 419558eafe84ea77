"""The orders that would bring the boxes into line with the table of stations and the office's bundles."""

from collections.abc import Mapping
from typing import NamedTuple

from kerbcast.mqtt.orders import ADD, INSTALL, REMOVE
from kerbcast.series import SeriesId
from kerbcast_tools.fleet.site import Built

Running = Mapping[str, Mapping[SeriesId, str]]
"""By box, each series that it serves, with its bundle's id. An offline box gives no ids."""


class Change(NamedTuple):
    """One order to be."""

    box: str
    action: str
    series: SeriesId
    why: str = ""

    def __str__(self) -> str:
        verb = {ADD: "add", INSTALL: "update", REMOVE: "remove"}[self.action]
        return f"{self.box}: {verb} {self.series}" + (self.why and f" ({self.why})")


def changes_for(box_of: Mapping[str, str], built: Mapping[SeriesId, Built], running: Running) -> list[Change]:
    """Removals come first, so that no two boxes speak for a series at once.

    A box that the table does not name is another fleet's, and loses only what the table gives to one of its own. A
    series that has no bundle here stays where it is, as nothing could take its place.
    """
    removals, others, own_boxes = [], [], set(box_of.values())
    for box, served in sorted(running.items()):
        for series in sorted(served):
            if (wanted := box_of.get(series.station)) and wanted != box and series in built:
                removals.append(Change(box, REMOVE, series, f"it moves to {wanted}"))
            elif not wanted and (box in own_boxes or series.station in box_of):
                removals.append(Change(box, REMOVE, series, "the table gives it no box"))
    for series, each in sorted(built.items()):
        if box := box_of.get(series.station, ""):
            runs = running.get(box, {}).get(series)
            if runs is None:
                others.append(Change(box, ADD, series, "" if box in running else "the box has not been heard from"))
            elif runs != each.id:
                others.append(Change(box, INSTALL, series, f"{runs} to {each.id}" if runs else "the box is offline"))
    return removals + others
