"""The score of a series' published forecasts, as ``watch`` and the dashboard keep it."""

from typing import Any, NamedTuple


class Score(NamedTuple):
    """Sums over the forecasts whose readings have come. The dashboard's database holds them in this order."""

    forecasts: float = 0.0
    error: float = 0.0  # absolute
    naive_error: float = 0.0  # of repeating the reading that each forecast was made from
    hits: float = 0.0  # readings within the band

    @classmethod
    def of(cls, observed: Any, value: Any, lower: Any, upper: Any, last_reading: Any) -> "Score":
        """Of one forecast. With arrays, its fields are arrays that have yet to be summed."""
        return cls(1, abs(observed - value), abs(observed - last_reading), (lower <= observed) & (observed <= upper))

    def then(self, later: "Score", keep: float = 1.0) -> "Score":
        """Both together. ``keep`` is the weight that this earlier one keeps."""
        return Score(*(keep * total + more for total, more in zip(self, later, strict=True)))

    @property
    def mae(self) -> float:
        return self.error / self.forecasts

    @property
    def naive_mae(self) -> float:
        return self.naive_error / self.forecasts

    @property
    def coverage(self) -> float:
        return self.hits / self.forecasts
