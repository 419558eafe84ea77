"""The box's own settings for its series, which no bundle or saved state holds."""

from typing import TYPE_CHECKING, NamedTuple

from kerbcast.bundle.limit import Limit
from kerbcast.forecaster.output.thrift import Thrift
from kerbcast.series import SeriesId

if TYPE_CHECKING:
    from kerbcast.forecaster.series_forecaster import SeriesForecaster

EVERY_STATION = ""


class Preferences(NamedTuple):
    """A limit that is for no station in particular is under EVERY_STATION."""

    limits: dict[SeriesId, Limit]
    thrift: Thrift

    def apply_to(self, forecaster: "SeriesForecaster") -> None:
        series = forecaster.series
        limit = self.limits.get(series) or self.limits.get(SeriesId(EVERY_STATION, series.variable))
        forecaster.model.limits.override, forecaster.publisher.thrift = limit, self.thrift
