"""A column of numbers as categories."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.batch import Labels
from regimewatch.pipeline.tensors import MISSING


def binned(values: NDArray[np.float64], edges: Sequence[float]) -> Labels:
    """A bin holds its lower edge. NaN is the missing category."""
    texts = [f"{edge:.15g}" for edge in edges]
    names = [f"under {texts[0]}", *(f"{low} to {high}" for low, high in pairwise(texts)), f"{texts[-1]} or more"]
    codes = np.where(np.isnan(values), len(names), np.searchsorted(edges, values, "right"))
    return Labels(codes.astype(np.int32), [*names, MISSING]).compact()
