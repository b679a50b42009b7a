"""MFAD: Hu and others, "Detecting Anomalies in Time Series Data via a Meta-Feature Based Approach", 2018."""

from regimewatch.pipeline.detectors.mfad.detector import Mfad

__all__ = ["Mfad"]
