"""Regimes for sensors: a machine's operating modes, from each channel's level and its binned local changes."""

from regimewatch.pipeline.detectors.modes.detector import Modes

__all__ = ["Modes"]
