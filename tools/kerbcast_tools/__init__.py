"""The office side of Kerbcast. Its interface is the command line, and the one function below."""

from kerbcast_tools.interface import forecast

__all__ = ["forecast"]
