"""Turning the history of one series into a bundle. Training runs the device's own models and kernels."""
