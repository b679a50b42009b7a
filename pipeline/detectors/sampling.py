"""Samples that need no random numbers."""

import numpy as np
from numpy.typing import NDArray

_GOLDEN_RATIO_FRACTION = (5**0.5 - 1) / 2
"""Its multiples, modulo 1, spread evenly and never repeat."""


def spread_out(size: int, count: int, phase: int = 0) -> NDArray[np.intp]:
    """At most `count` positions below `size`. Any run of them is spread evenly, and none locks on to a period."""
    return np.argsort((phase % 2**20 + np.arange(size)) * _GOLDEN_RATIO_FRACTION % 1, kind="stable")[:count]
