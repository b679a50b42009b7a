"""ITime: Nguyen, Tran and Le, "Multi-view Deep Markov Models for Time Series Anomaly Detection"."""

from regimewatch.pipeline.detectors.itime.detector import Itime

__all__ = ["Itime"]
