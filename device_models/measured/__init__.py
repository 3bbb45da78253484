"""Devices known only from measurements: fitted queueing parts, corrected by a small network."""

from device_models.measured.model import MeasuredModel

__all__ = ["MeasuredModel"]
