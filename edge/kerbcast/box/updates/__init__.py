"""Changing a box's bundles from the office, by signed orders."""
