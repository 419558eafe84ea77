"""What to tell a person about readings that a box would have doubted."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from kerbcast.clock import format_time

if TYPE_CHECKING:
    from kerbcast.forecaster.watch.doubt import Doubt

Doubted = dict[str, str]
"""A time of doubt, as a bundle records it: ``since``, with ``until`` if the readings came back, or else ``text``."""


def doubts_of(doubt: "Doubt") -> list[Doubted]:
    """Oldest first."""
    found = [{"since": format_time(first), "until": format_time(last + 1)} for first, last in doubt.disbelieved]
    if episode := doubt.episode:
        found.append({"since": format_time(episode.since), "text": episode.finding.text})
    return found


def doubts_in_words(about: Mapping[str, Any]) -> list[str]:
    """A sentence for each time of doubt that a bundle's ``about`` part records."""
    return [
        f"its readings from {each['since']} to {each['until']} were unlike the station's, and were not used"
        if "until" in each
        else f"its readings since {each['since']} are in doubt: {each['text']} Forecasts follow them, right or wrong."
        for each in about.get("doubted", [])
    ]
