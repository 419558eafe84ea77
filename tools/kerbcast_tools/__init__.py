"""The office side of Kerbcast. Its interface is the command line, and the names in ``__all__``. See docs/python.md."""

from kerbcast_tools.interface.backtesting import Backtest, backtest
from kerbcast_tools.interface.building import build
from kerbcast_tools.interface.forecasting import closures, forecast
from kerbcast_tools.interface.reading import read
from kerbcast_tools.interface.reporter import IncompleteError

__all__ = ["Backtest", "IncompleteError", "backtest", "build", "closures", "forecast", "read"]
