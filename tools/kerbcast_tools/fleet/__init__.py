"""Talking to boxes through a broker, from the office."""
