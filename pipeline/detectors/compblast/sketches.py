"""Short summaries of a regime's latest windows, and the test of whether they are of one kind or of two.

A sketch is a window's shares of events in a fixed number of buckets. Shares are compared as a chi-squared test does,
so that a squared distance is about twice the divergence in nats, and sampling adds 1 / events along any axis.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.detectors.compblast.kernels import Floats, Rows, Table
from regimewatch.pipeline.detectors.compblast.vocabulary import Cells
from regimewatch.pipeline.detectors.protocol import State

VALUE_BUCKETS = 64
"""Buckets that a window's values are counted in. Rows are given out commonest first, so common values seldom share."""
SLOT_BUCKETS = 12
"""Parts that a window of a day or more is counted in. Two hours each is enough to show a rush hour."""
KEPT_WINDOWS = 48
"""Windows that a regime keeps sketches of: about seven weeks of daily windows, in 8 kB."""
MIN_GROUP_WINDOWS = 4
"""Windows that a group needs before its spread can be judged: two weekends."""
RARE_SHARE = 1e-3
"""A share of events that is added to every bucket's, so that an almost empty one gets no great weight."""
POWER_STEPS = 12
"""Steps of the power method. An axis that parts two groups stands well clear of the next, and needs few."""

Flags = NDArray[np.bool_]


def sketch(cells: Cells, by_time_of_day: bool) -> Table:
    """A window's share of events in each bucket of values and, if `by_time_of_day`, in each part of its time."""
    shares = np.zeros(VALUE_BUCKETS + SLOT_BUCKETS, np.float32)
    slot_sizes = cells.slot_sizes if by_time_of_day else cells.slot_sizes[:0]
    _count_buckets(cells.rows, cells.counts, len(cells.sizes), slot_sizes, cells.events, shares)
    return shares.astype(np.float16).astype(np.float32)  # as a checkpoint rounds it, so a restart changes nothing


def distance(first: Floats, second: Floats | Table) -> float:
    """About the bits an event that one sketch's frequencies waste on the other's."""
    return float(((first - second) ** 2 / (first + second + 2 * RARE_SHARE)).sum()) / math.log(2)


class Cut(NamedTuple):
    """The best way to part some windows in two."""

    bits: float
    """What describing them as two groups saves, less the cost of saying which window is in which."""
    is_upper: Flags


@dataclass(slots=True)
class Sketches:
    """A regime's latest windows, oldest first."""

    shares: Table
    """A row for each window."""
    starts: Rows
    ordinals: Rows
    """Each window's place among the key's windows with data."""
    events: Floats

    @classmethod
    def none(cls) -> "Sketches":
        shares = np.zeros((0, VALUE_BUCKETS + SLOT_BUCKETS), np.float32)
        return cls(shares, np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))

    def __len__(self) -> int:
        return len(self.starts)

    def add(self, shares: Table, start: int, ordinal: int, events: float) -> None:
        if len(self.starts) < KEPT_WINDOWS:
            self.shares = np.concatenate((self.shares, shares[None]))
            self.starts = np.concatenate((self.starts, [start]))
            self.ordinals = np.concatenate((self.ordinals, [ordinal]))
            self.events = np.concatenate((self.events, [events]))
        else:
            _drop_oldest(self.shares, self.starts, self.ordinals, self.events)
            self.shares[-1] = shares
            self.starts[-1] = start
            self.ordinals[-1] = ordinal
            self.events[-1] = events

    def select(self, chosen: Flags | NDArray[np.intp]) -> "Sketches":
        return Sketches(self.shares[chosen], self.starts[chosen], self.ordinals[chosen], self.events[chosen])

    def joined(self, other: "Sketches") -> "Sketches":
        """The latest of both."""
        both = Sketches(
            np.concatenate((self.shares, other.shares)),
            np.concatenate((self.starts, other.starts)),
            np.concatenate((self.ordinals, other.ordinals)),
            np.concatenate((self.events, other.events)),
        )
        return both.select(np.argsort(both.ordinals)[-KEPT_WINDOWS:])

    def mean(self) -> Floats:
        return _mean(self.shares, _weights(self.events))

    def cut(self) -> Cut | None:
        """The best cut across the axis along which the windows differ most, unless it only parts off a few."""
        if len(self) < 2 * MIN_GROUP_WINDOWS:
            return None
        weights = _weights(self.events)
        places = principal_places(self.shares, weights)
        is_upper = np.empty(len(self), np.bool_)
        saving = best_cut(places, weights, self.events, is_upper)
        upper = int(np.count_nonzero(is_upper))
        if min(upper, len(self) - upper) < MIN_GROUP_WINDOWS:
            return None
        return Cut(saving - math.log2(math.comb(len(self), upper)), is_upper)

    def log_odds(self, other: "Sketches", shares: Table, events: float) -> float:
        """Bits by which a window is likelier among the `other` windows than among these."""
        return _log_odds(self.shares, self.events, other.shares, other.events, shares, events)

    def dump(self) -> State:
        return {
            "shares": self.shares.astype(np.float16),
            "starts": self.starts.copy(),
            "ordinals": self.ordinals.copy(),
            "events": self.events.copy(),
        }

    @classmethod
    def load(cls, state: State) -> "Sketches":
        shares = state["shares"].astype(np.float32)
        return cls(shares, state["starts"].copy(), state["ordinals"].copy(), state["events"].copy())


@kernel
def _drop_oldest(shares: Table, starts: Rows, ordinals: Rows, events: Floats) -> None:
    for row in range(len(starts) - 1):
        for bucket in range(shares.shape[1]):
            shares[row, bucket] = shares[row + 1, bucket]
        starts[row] = starts[row + 1]
        ordinals[row] = ordinals[row + 1]
        events[row] = events[row + 1]


@kernel
def _count_buckets(rows: Rows, counts: Floats, pools: int, slot_sizes: Floats, events: float, shares: Table) -> None:
    for at, row in enumerate(rows):
        if row >= pools:  # a pool drains as a young key meets its values again, which would pass for a change
            shares[row % VALUE_BUCKETS] += counts[at] / events
    for slot, size in enumerate(slot_sizes):
        shares[VALUE_BUCKETS + slot * SLOT_BUCKETS // len(slot_sizes)] += size / events


@kernel
def _weights(events: Floats) -> Floats:
    """Weights that sum to 1. A small window counts for less, as it is noisy, but a flood counts for little more."""
    log_sum = 0.0
    for count in events:
        log_sum += math.log(count)
    usual = math.exp(log_sum / len(events))
    weights = np.empty(len(events))
    total = 0.0
    for row, count in enumerate(events):
        weights[row] = count / (count + usual)
        total += weights[row]
    for row in range(len(events)):
        weights[row] /= total
    return weights


@kernel
def _mean(shares: Table, weights: Floats) -> Floats:
    mean = np.zeros(shares.shape[1])
    for row, weight in enumerate(weights):
        for bucket in range(len(mean)):
            mean[bucket] += weight * shares[row, bucket]
    return mean


@kernel
def principal_places(shares: Table, weights: Floats) -> Floats:
    """Each window's place on the first principal axis, by the power method."""
    rows, buckets = shares.shape
    mean = _mean(shares, weights)
    scaled = np.empty((buckets, rows))
    for bucket in range(buckets):
        scale = 1 / math.sqrt(mean[bucket] + RARE_SHARE)
        for row in range(rows):
            scaled[bucket, row] = (shares[row, bucket] - mean[bucket]) * scale
    places = np.empty(rows)
    for row in range(rows):
        places[row] = math.sin(row * row + 1.0)  # any start will do that follows no pattern of the windows
    axis = np.empty(buckets)
    for _ in range(POWER_STEPS):
        squares = 1e-300
        for bucket in range(buckets):
            loading = 0.0
            for row in range(rows):
                loading += weights[row] * places[row] * scaled[bucket, row]
            axis[bucket] = loading
            squares += loading * loading
        for row in range(rows):
            places[row] = 0.0
        for bucket in range(buckets):
            loading = axis[bucket] / math.sqrt(squares)
            for row in range(rows):
                places[row] += loading * scaled[bucket, row]
    return places


@kernel
def best_cut(places: Floats, weights: Floats, events: Floats, is_upper: Flags) -> float:
    """Fill `is_upper` by 2-means on `places`, whose mean is 0, and give the bits that two Gaussians save over one.

    Both get the variance of the wider group, or else the long tail of one group would pass for a second.
    """
    threshold = math.inf
    most = 0.0
    for candidate in places:
        weight = 0.0
        moment = 0.0
        count = 0
        for row, place in enumerate(places):
            if place >= candidate:
                weight += weights[row]
                moment += weights[row] * place
                count += 1
        if count < len(places) and moment * moment > most * weight * (1 - weight):
            threshold = candidate
            most = moment * moment / (weight * (1 - weight))
    within = 0.0
    for row, place in enumerate(places):
        is_upper[row] = place >= threshold
        within += weights[row] / events[row]  # what sampling alone would give
    for side in (False, True):
        weight = 0.0
        moment = 0.0
        squares = 0.0
        count = 0
        for row, place in enumerate(places):
            if is_upper[row] == side:
                weight += weights[row]
                moment += weights[row] * place
                squares += weights[row] * place * place
                count += 1
        if count > 1:
            within = max(within, (squares / weight - (moment / weight) ** 2) * count / (count - 1))
    return (len(places) - 2) / 2 * math.log2(1 + most / within)


@kernel
def _variance_along(shares: Table, weights: Floats, mean: Floats, axis: Floats) -> float:
    variance = 0.0
    for row, weight in enumerate(weights):
        place = 0.0
        for bucket in range(len(axis)):
            place += (shares[row, bucket] - mean[bucket]) * axis[bucket]
        variance += weight * place * place
    return variance


@kernel
def _log_odds(
    here: Table, events_here: Floats, there: Table, events_there: Floats, shares: Table, events: float
) -> float:
    """Compares like Gaussians on the line between the groups' means. A place beyond either mean counts as at it."""
    weights_here, weights_there = _weights(events_here), _weights(events_there)
    mean_here, mean_there = _mean(here, weights_here), _mean(there, weights_there)
    axis = np.empty(len(shares))
    length = 1e-30
    place = 0.0
    for bucket in range(len(axis)):
        step = mean_there[bucket] - mean_here[bucket]
        axis[bucket] = step / (mean_here[bucket] + step / 2 + RARE_SHARE)
        length += axis[bucket] * step
        place += axis[bucket] * (shares[bucket] - mean_here[bucket])
    place = min(max(place, 0.0), length)
    variance_here = _variance_along(here, weights_here, mean_here, axis)
    variance_there = _variance_along(there, weights_there, mean_there, axis)
    variance = max((variance_here + variance_there) / 2, length / events)
    return (place**2 - (length - place) ** 2) / (2 * variance * math.log(2.0))
