"""Regimes for sensors: a machine's operating modes, from its channels' levels and the way that they move."""

from regimewatch.pipeline.detectors.modes.detector import Modes

__all__ = ["Modes"]
