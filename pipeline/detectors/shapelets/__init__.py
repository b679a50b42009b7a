"""Shapelets and a classifier, learnt together for partial AUC. Equation and paragraph numbers are US 12,393,882's."""

from regimewatch.pipeline.detectors.shapelets.detector import Shapelets

__all__ = ["Shapelets"]
