"""Judging the readings: the detector's health, changes of regime, and the size of the errors."""
