"""One section of a bundle. Every getter checks type, shape and range, because numba checks no bounds."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from kerbcast.errors import BundleError, brief

LARGE = 1e12


@dataclass
class Part:
    """Named settings and arrays. ``name`` is only for error messages."""

    settings: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    name: str = "part"

    def fault(self, key: str, problem: str) -> BundleError:
        return BundleError(f"{self.name}.{key} {problem}")

    def number(self, key: str, low: float = -LARGE, high: float = LARGE) -> float:
        value = self.settings.get(key)
        if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
            raise self.fault(key, f"must be a number from {low:g} to {high:g}, not {brief(value)}")
        return float(value)

    def integer(self, key: str, low: int, high: int) -> int:
        value = self.number(key, low, high)
        if not value.is_integer():
            raise self.fault(key, f"must be a whole number, not {value}")
        return int(value)

    def flag(self, key: str) -> bool:
        value = self.settings.get(key)
        if not isinstance(value, bool):
            raise self.fault(key, f"must be true or false, not {brief(value)}")
        return value

    def text(self, key: str, choices: Collection[str] | None = None) -> str:
        value = self.settings.get(key)
        if not isinstance(value, str) or len(value) > 500 or (choices is not None and value not in choices):
            wanted = f"one of {', '.join(choices)}" if choices else "short text"
            raise self.fault(key, f"must be {wanted}, not {brief(value)}")
        return value

    def array(
        self,
        key: str,
        dtype: DTypeLike,
        shape: tuple[int | range, ...],
        low: float = -LARGE,
        high: float = LARGE,
        *,
        gaps: bool = False,
    ) -> NDArray[Any]:
        """A checked, writable copy as ``dtype``. NaN passes only with ``gaps``."""
        found = self.arrays.get(key)
        if found is None:
            raise self.fault(key, "is missing")
        sizes = [size if isinstance(size, range) else (size,) for size in shape]
        if found.ndim != len(shape) or any(n not in allowed for n, allowed in zip(found.shape, sizes, strict=True)):
            raise self.fault(key, f"has shape {found.shape}, not {shape}")
        if np.dtype(dtype).kind != "f" and found.dtype.kind == "f":
            raise self.fault(key, "must hold whole numbers")
        inside = (found >= low) & (found <= high)
        if not np.all(inside | np.isnan(found) if gaps else inside):
            raise self.fault(key, f"has a value out of range ({low:g} to {high:g})")
        return np.array(found, dtype=dtype, order="C")


class Parts(dict[str, Part]):
    """Parts by name."""

    def __missing__(self, name: str) -> Part:
        raise BundleError(f"part {brief(name)} is missing")

    def under(self, prefix: str) -> "Parts":
        return Parts({name.removeprefix(prefix): part for name, part in self.items() if name.startswith(prefix)})

    def prefixed(self, prefix: str) -> "Parts":
        return Parts({prefix + name: part for name, part in self.items()})
