"""UFEKT: Matsue and Sugiyama, "Unsupervised Tensor Based Feature Extraction From Multivariate Time Series", 2023."""

from regimewatch.pipeline.detectors.ufekt.detector import Ufekt

__all__ = ["Ufekt"]
