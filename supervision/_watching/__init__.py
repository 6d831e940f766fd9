"""Calibrating a monitor, running it and storing it."""
