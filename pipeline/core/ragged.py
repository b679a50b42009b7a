"""Lists of different lengths, kept end to end in one array. List `i` has the places `bounds[i]:bounds[i + 1]`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]


def bounds_of(lengths: Integers) -> Integers:
    bounds = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=bounds[1:])
    return bounds


def select(bounds: Integers, chosen: Integers) -> tuple[Integers, Integers]:
    """The bounds of the chosen lists once they are put end to end, and the places to take for that."""
    lows = bounds[chosen]
    lengths = bounds[chosen + 1] - lows
    own = bounds_of(lengths)
    return own, np.arange(own[-1]) + (lows - own[:-1]).repeat(lengths)


def join(parts: list[Integers]) -> Integers:
    """The bounds of several such arrays, put end to end."""
    return bounds_of(np.concatenate([part[1:] - part[:-1] for part in parts]))


def group_bounds(*columns: NDArray[Any]) -> Integers:
    """The bounds of the runs in which no column changes."""
    is_edge = np.ones(len(columns[0]) + 1, np.bool_)
    is_edge[1:-1] = np.logical_or.reduce([column[1:] != column[:-1] for column in columns])
    return np.flatnonzero(is_edge)
