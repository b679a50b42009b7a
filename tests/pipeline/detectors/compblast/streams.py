"""Streams that call for a merge, or for restraint."""

import numpy as np

from benchmarks.events.generators import Shape, Stream, context_for, independent, names, stack


def with_error_rates(rates, seed=0, events=2000):
    """An hourly window for each rate."""
    rng = np.random.default_rng(seed)
    rows = [np.column_stack((rng.integers(0, [2, 5], (events, 2)), rng.random(events) < rate)) for rate in rates]
    return Stream(context_for(["page", "failed"], 2), stack(rows, names([5, 2])), np.ones(len(rows), np.int64))


def false_start():
    """A rate that wanders, but by chance holds still at first, so that its first swing looks like a change."""
    wandering = np.random.default_rng(0).normal(0.3, 0.05, 150)
    return with_error_rates([*[0.3] * 6, *[0.42] * 12, *wandering])


def restless(regimes):
    """Each regime lasts three windows and never returns, and then one lasts."""
    return independent(5, (*range(1, regimes + 1), *[regimes + 1] * 20), Shape(events=300, length=(3, 3)))
