"""Holding out the last weeks, running the device's own forecaster over them, and scoring it."""
