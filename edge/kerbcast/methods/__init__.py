"""Forecasting methods. Each is built from a bundle part, and checks whatever it will hand to a kernel."""
