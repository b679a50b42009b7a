"""Finds channels that are each in range but no longer agree, by the error of a ridge regression of each on the rest."""

from math import sqrt

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import hot, inner
from regimewatch.pipeline.detectors.signal import limits
from regimewatch.pipeline.detectors.signal.tables import JOINT, LARGEST, PRIMARY, TICK_ROWS, Tables

BLOCK_CHANNELS = 64
"""Channels are compared within blocks of so many, so that the cost stays linear in their number."""
RIDGE = 0.01
"""Added to the correlations' diagonal, with more while the past is short."""
MIN_EXPLAINED = 0.64
"""The share of a channel's variance that the others must explain: a correlation of 0.8."""
REFIT_TICKS = 256
"""Ticks between two fits of the regression."""
FIRST_FIT_TICKS = 32
"""The same, until the first `REFIT_TICKS` have passed."""


@hot
def judge(tables: Tables) -> None:
    """Sets every channel's view from its last tick. While one is at fault by itself, others rightly disagree."""
    channels = tables.channels
    deviations = tables.deviations
    is_explained = False
    for column in range(len(channels)):
        is_explained |= channels[column].is_held and tables.causes[column, PRIMARY].opening_view != JOINT
        deviations[column] = channels[column].tick_mean - channels[column].joint_mean
    for column in range(len(channels)):
        channel = channels[column]
        view = tables.views[column, JOINT]
        view.strength = 0
        if not channel.partner or (is_explained and not channel.is_held):
            channel.joint = 0
            continue
        first = column - column % BLOCK_CHANNELS
        error = 0.0
        for other in range(min(BLOCK_CHANNELS, len(channels) - first)):
            error += tables.weights[column, other] * deviations[first + other]
        channel.joint += 0.5 * (min(max(error, -LARGEST), LARGEST) - channel.joint)
        limits.observe(view, channel.joint)


@hot
def learn(tables: Tables) -> None:
    """Adds the tick to the covariances, and refits the regression when that is due."""
    key = tables.key[0]
    channels = tables.channels
    deviations = tables.deviations
    key.joint_ticks += 1
    ticks = key.joint_ticks
    rate = 1 / min(ticks, key.memory / TICK_ROWS)
    for column in range(len(channels)):
        channels[column].joint_mean += rate * deviations[column]
        first = column - column % BLOCK_CHANNELS
        for other in range(column - first + 1):
            change = (1 - rate) * deviations[column] * deviations[first + other] - tables.covariance[column, other]
            tables.covariance[column, other] += rate * change
    is_due = ticks % REFIT_TICKS == 0 or (ticks < REFIT_TICKS and ticks % FIRST_FIT_TICKS == 0)
    if is_due and ticks >= 2 * len(tables.matrix):
        for first in range(0, len(channels), BLOCK_CHANNELS):
            _fit(tables, first, min(BLOCK_CHANNELS, len(channels) - first))


@inner
def forget(tables: Tables) -> None:
    """After a channel's change is accepted, its old relations may no longer hold."""
    tables.key[0].joint_ticks = 0
    for column in range(len(tables.channels)):
        tables.channels[column].partner = 0
        limits.forget(tables.views[column, JOINT])


@inner
def _fit(tables: Tables, first: int, size: int) -> None:
    """Row i of the inverse of the correlations, over its diagonal, gives channel i's error.

    Any two channels with a trend seem related, so those are left out.
    """
    matrix = tables.matrix
    scales = tables.deviations
    ridge = RIDGE + 1 / tables.key[0].joint_ticks
    for one in range(size):
        variance = tables.covariance[first + one, one]
        scales[one] = 1 / sqrt(variance) if variance > 0 and not tables.channels[first + one].has_trend else 0.0
        for other in range(one):
            covariance = tables.covariance[first + one, other]
            matrix[one, other] = matrix[other, one] = covariance * scales[one] * scales[other]
        matrix[one, one] = 1 + ridge
    invert(matrix, size)
    for one in range(size):
        channel = tables.channels[first + one]
        view = tables.views[first + one, JOINT]
        partner = 0
        most = 0.0
        for other in range(size if matrix[one, one] * (1 - MIN_EXPLAINED) > 1 else 0):
            weight = matrix[one, other] / matrix[one, one]
            tables.weights[first + one, other] = weight * scales[other] / scales[one]
            if other != one and abs(weight) > most + 1e-6:  # the allowance settles a tie, whatever the rounding
                partner = first + other + 1
                most = abs(weight)
        if not partner:
            limits.forget(view)
        channel.partner = partner


@inner
def invert(matrix: NDArray[np.float64], size: int) -> None:
    """In place, by Gauss and Jordan's method. A positive definite matrix needs no pivoting."""
    for pivot in range(size):
        scale = 1 / matrix[pivot, pivot]
        matrix[pivot, pivot] = 1
        for column in range(size):
            matrix[pivot, column] *= scale
        for row in range(size):
            if row != pivot:
                factor = matrix[row, pivot]
                matrix[row, pivot] = 0
                for column in range(size):
                    matrix[row, column] -= factor * matrix[pivot, column]
