"""The representations that UFEKT's paper compares it with (section IV), and plainer ones. Each has a row a reading."""

import numpy as np
from scipy.spatial.distance import pdist, squareform

from regimewatch.pipeline.detectors.ufekt.subsequences import subsequences_in


def _subsequences(values, length):
    return subsequences_in((values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-9), length)


def side_by_side(values, length):
    """Every channel's subsequence, standardised."""
    return _subsequences(values, length).reshape(len(values), -1)


def summed(values, length):
    """The paper's SS (eq. 11)."""
    return _subsequences(values, length).sum(axis=1)


def page_rank_kernel(values, length):
    """The paper's PRK (eq. 6). Its sigma is the median distance, since 1 would leave only the diagonal."""
    squares = pdist(side_by_side(values, length), "sqeuclidean")
    return np.exp(-squareform(squares) / np.median(squares))


def moments(values, length):
    """Each channel's mean and standard deviation in the subsequence."""
    rows = _subsequences(values, length)
    return np.hstack((rows.mean(axis=2), rows.std(axis=2)))
