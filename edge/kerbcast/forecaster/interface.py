"""The public Python interface to one series' forecaster."""

from collections.abc import Sequence
from datetime import datetime

from kerbcast.bundle import Bundle
from kerbcast.clock import format_time, parse_stamp
from kerbcast.forecaster.intake.reading import Sample, parse_value
from kerbcast.forecaster.output.messages import Message
from kerbcast.forecaster.series_forecaster import SeriesForecaster


class Forecaster:
    """Feed one series its readings, and take the messages that a box would publish.

    >>> import kerbcast
    >>> forecaster = kerbcast.Forecaster(kerbcast.load_bundle("bundles/S1.flow.kcb"))
    >>> message = forecaster.feed("2026-02-09T08:00:00Z", 812)[0]
    >>> message["kind"], message["origin"], message["observed"]
    ('forecast', '2026-02-09T08:00:00Z', 812)
    >>> [forecast["time"][11:16] for forecast in message["forecasts"]]
    ['08:15', '08:30', '08:45', '09:00']
    >>> forecaster.feed("2026-02-09T08:00:00Z", 812)  # a repeat changes nothing
    []
    """

    def __init__(self, bundle: Bundle) -> None:
        self._series = SeriesForecaster(bundle)

    def feed(self, time: datetime | str | float, value: float | None) -> list[Message]:
        """``time`` is the start of the interval, in the station's zone if it has none. ``value`` may be None or NaN.

        A repeated or late reading gives no messages. An impossible one raises ``ReadingError`` and changes nothing.
        """
        stamp = time.isoformat() if isinstance(time, datetime) else time if isinstance(time, str) else float(time)
        number = None if value is None or value != value else parse_value("the value", float(value))
        start, local = parse_stamp(stamp)
        return self._series.feed(Sample(start, number, local=local))

    def outlook(self, seconds: float, quantiles: Sequence[float] = ()) -> list[Message]:
        """A row for each interval in the ``seconds`` after the last reading, up to 14 days. It changes no message.

        Each has ``time``, ``value``, ``lower`` and ``upper`` at the bundle's level, ``usual``, and ``quantiles`` in the
        order asked for. If the series has a limit to warn of, ``chance`` is that of the row's reading being past it.
        There are no rows before the first reading. A request out of range raises ``KerbcastError``.
        """
        outlook = self._series.outlook(seconds, list(quantiles))
        columns = {"time": list(map(format_time, outlook.times.tolist()))}
        columns |= {name: column.tolist() for name, column in outlook.figures().items()}
        columns["quantiles"] = outlook.quantiles.tolist()
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def prepare(self) -> None:
        """Do now the learning that the next ``feed`` would otherwise do first. It changes no message."""
        self._series.prepare()
