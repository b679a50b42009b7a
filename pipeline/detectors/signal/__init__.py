"""The default detector for sensors."""

from regimewatch.pipeline.detectors.signal.detector import Signal

__all__ = ["Signal"]
