"""Finding a field in a detector's JSON message, and testing it."""

from typing import Any

from kerbcast.errors import ReadingError
from kerbcast.toml_file import Section

ABSENT = object()
_BOUNDS = ("above", "below")


def find(record: Any, path: str) -> Any:
    """Follow a dotted path of keys and list indices. NGSI's wrappers around a value are taken off."""
    if "|" in path and not (isinstance(record, dict) and path in record):
        options = (find(record, option) for option in path.split("|"))
        return next((found for found in options if found is not ABSENT and found is not None), ABSENT)
    for step in [path] if isinstance(record, dict) and path in record else path.split("."):
        if isinstance(record, list) and step.isdecimal() and int(step) < len(record):
            record = record[int(step)]
        elif isinstance(record, dict) and step in record:
            record = record[step]
        else:
            return ABSENT
    while isinstance(record, dict) and ("value" in record or "@value" in record):
        record = record.get("value", record.get("@value"))
    return record


def need(record: Any, path: str) -> Any:
    if (found := find(record, path)) is ABSENT:
        raise ReadingError(f"the message has no field {path.replace('|', ' or ')}")
    return found


def read_filters(section: Section) -> dict[str, Any]:
    """``where`` maps a field to a value, a list of values, or ``{ above = A, below = B }``."""
    filters = section.values.get("where", {})
    if not isinstance(filters, dict):
        raise section.error("where", "must be a table of fields")
    for path, wanted in filters.items():
        if isinstance(wanted, dict) and not all(
            key in _BOUNDS and type(v) in (int, float) for key, v in wanted.items()
        ):
            raise section.error(
                f"where.{path}", "must be a value, a list, or above and below; quote a field that has dots"
            )
    return filters


def passes(record: Any, filters: dict[str, Any]) -> bool:
    """A field that is a list passes if any of its items does."""
    for path, wanted in filters.items():
        found = find(record, path)
        if not any(_fits(item, wanted) for item in (found if isinstance(found, list) else [found])):
            return False
    return True


def _fits(found: Any, wanted: Any) -> bool:
    if not isinstance(wanted, dict):
        return found in (wanted if isinstance(wanted, list) else [wanted])
    try:
        return bool(wanted.get("above", float("-inf")) < float(found) < wanted.get("below", float("inf")))
    except (TypeError, ValueError, OverflowError):
        return False
