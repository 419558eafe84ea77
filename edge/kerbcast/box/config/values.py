"""One variable's value in a mapped message: from one field or the sum of several, scaled, and in a known unit."""

from dataclasses import dataclass
from typing import Any

from kerbcast.box.config.fields import ABSENT, find
from kerbcast.errors import ReadingError, brief
from kerbcast.forecaster.intake.reading import value_or_refusal
from kerbcast.toml_file import Section
from kerbcast.variables import VARIABLES

Value = float | ReadingError | None
"""A number, why it is refused, or None where the detector says that it has none."""

SUFFIXES = ("field", "unit", "scale")
_LARGEST_SCALE = 1e6
_SPEED_UNITS = {
    **dict.fromkeys(("km/h", "kmph", "kmh", "kph"), ("km/h", 1.0)),
    **dict.fromkeys(("m/s", "mps"), ("m/s", 1.0)),
    **dict.fromkeys(("ft/s", "fps", "ftps"), ("m/s", 0.3048)),
    **dict.fromkeys(("cm/s", "cmps"), ("m/s", 0.01)),
    "mph": ("mph", 1.0),
}
"""As devices spell them: the unit that bundles know, and the factor to it."""


@dataclass(frozen=True)
class ValueSource:
    """Where a variable is found."""

    paths: tuple[str, ...]
    unit: str
    scale: float
    missing: list[float | str]  # codes for no value
    absent_is_zero: bool  # the sender leaves out a field that is zero

    def is_in(self, record: Any) -> bool:
        return any(find(record, path) is not ABSENT for path in self.paths)

    def has_place_in(self, record: Any) -> bool:
        """Whether the object that would hold its fields is there."""
        parents = (path.rpartition(".")[0] for path in self.paths)
        return all(not parent or isinstance(find(record, parent), dict) for parent in parents)

    def read(self, record: Any) -> Value:
        """A sum with a part missing is missing."""
        total = 0.0
        for path in self.paths:
            if (found := find(record, path)) is ABSENT:
                if not self.absent_is_zero:
                    return ReadingError(f"the message has no field {path}")
                continue
            value = None if found in self.missing else value_or_refusal(path, found)
            if isinstance(value, ReadingError):
                return value
            if value is None or value in self.missing:
                return None
            if value < 0 and len(self.paths) > 1:
                return ReadingError(f"{path} is {value:g}; if that means no value, list it in `missing`", "value")
            total += value
        return total * self.scale


def in_known_unit(speed: float, spelling: object) -> tuple[Value, str]:
    """A speed whose message names its unit."""
    if (known := _SPEED_UNITS.get(str(spelling).strip().lower())) is None:
        return ReadingError(f"the speed's unit {brief(spelling)} is not one of {', '.join(_SPEED_UNITS)}", "value"), ""
    return speed * known[1], known[0]


def read_value_source(section: Section, variable: str, default_path: str = "") -> ValueSource | None:
    """None if the table names no field for the variable."""
    key, scale = f"{variable}_field", section.values.get(f"{variable}_scale", 1)
    is_sum = isinstance(section.values.get(key), list)
    paths = section.items(key, str) if is_sum else list(filter(None, [section.text(key, default_path)]))
    if is_sum and (not paths or not all(paths) or len(set(paths)) < len(paths)):
        raise section.error(key, "must list the fields to add up, each once")
    if type(scale) not in (int, float) or not 0 < scale <= _LARGEST_SCALE:
        raise section.error(f"{variable}_scale", f"must be a number above 0, not {brief(scale)}")
    if f"{variable}_scale" in section.values and not paths:
        raise section.error(f"{variable}_scale", f"needs {key}")
    unit, missing = (
        section.text(f"{variable}_unit", "", VARIABLES[variable].units),
        section.items("missing", int | float | str),
    )
    absent_is_zero = section.flag("absent_is_zero") and variable == "flow"
    return ValueSource(tuple(paths), unit, float(scale), missing, absent_is_zero) if paths else None
