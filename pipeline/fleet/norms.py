"""What is normal among peers in one window, and how far each of them is from it.

The centre is the median, and the spread is robust too, so the odd ones out do not move either. Nothing is learnt, so a
key is judged from its first window.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from math import log, sqrt
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.channels.angles import TURN
from regimewatch.pipeline.detectors.wording import figures, percent, phrase
from regimewatch.pipeline.fleet.summaries import MIN_SHARE, SEPARATOR, Summary
from regimewatch.schemas.messages import Reason
from regimewatch.schemas.streams import VOLUME_FIELD, Stream

Floats = NDArray[np.float64]

MIN_PEERS = 5
"""Keys in a window, the judged one among them, below which nothing is compared."""
DEVIATIONS = 6.0
"""Robust standard deviations from the median that are the alert threshold in a large group."""
SMALL_GROUP_KEYS = 8
"""In a group of this size the threshold is twice as far, since its spread is known so poorly."""
TRIMMED_SHARE = 0.1
"""At most this share of the peers on each side can be odd. More are a second kind, such as machines at work."""
EQUAL_PEERS_SHARE = 0.01
"""Where the peers read exactly alike, their spread is taken as this share of the reading."""
MAX_SHARES = 64
"""The commonest values of attributes that are compared."""
_DEVIATIONS_PER_MAD = 1.4826


@dataclass(frozen=True, slots=True)
class Comparison:
    """Key by feature. NaN stands where a key has no reading, or too few peers have."""

    names: list[str]
    centres: Floats
    distances: Floats
    """From the centre, in the feature's units."""
    limits: Floats
    """The distance that is the alert threshold."""
    peers: NDArray[np.int64]
    """How many keys have each feature."""

    def reason(self, stream: Stream, row: int, column: int) -> Reason:
        field, is_share, value = self.names[column].partition(SEPARATOR)
        expected = float(self.centres[column])
        observed = expected + float(self.distances[row, column])
        if field in stream.angles:
            observed, expected = observed % TURN, expected % TURN
        if is_share:
            what, usual = f"{phrase(field, value)} is {percent(observed)} of events", percent(expected)
        else:
            got, usual = figures(observed, expected)
            what = f"{stream.title(field)} is {got}" if stream.channels else f"{got} events in a window"
        text = f"unlike its peers: {what}, against {usual} on the other {self.peers[column] - 1:,}"
        return Reason(field, value if is_share else None, observed, expected, text)


def compare(stream: Stream, summaries: Sequence[Summary], is_suspect: NDArray[np.bool_]) -> Comparison:
    """Of one group in one window. Keys that are suspect do not shape the norm, unless they are most of the group."""
    names = [*stream.measures, *_commonest_shares(summaries)] if stream.attributes else stream.channels
    absent = 0.0 if stream.attributes else np.nan
    values = np.array([[each.features.get(name, absent) for name in names] for each in summaries])
    centres = np.full(len(names), np.nan)
    distances, limits = np.full((2, *values.shape), np.nan)
    is_known = ~np.isnan(values)
    peers = is_known.sum(axis=0)
    for column in np.flatnonzero(peers >= MIN_PEERS).tolist():
        rows, name = is_known[:, column], names[column]
        own = _about_their_mean(values[rows, column]) if name in stream.angles else values[rows, column]
        sound = own[~is_suspect[rows]]
        sound = sound if len(sound) >= max(MIN_PEERS, len(own) / 2) else own
        centres[column] = centre = _median(sound)
        distances[rows, column] = own - centre
        spread = _spreads(own, sound, centre)
        if stream.attributes:
            spread = np.maximum(spread, _counting_noise(name, centre, values[:, 0]))
        limits[rows, column] = spread * _deviations(len(sound), stream.sensitivity)
    return Comparison(list(names), centres, distances, limits, peers)


def _commonest_shares(summaries: Sequence[Summary]) -> list[str]:
    totals = Counter[str]()
    for each in summaries:
        totals.update(each.features)
    del totals[VOLUME_FIELD]
    return sorted(totals, key=lambda name: (-totals[name], name))[:MAX_SHARES]


def _about_their_mean(angles: Floats) -> Floats:
    """Each within half a turn of the group's mean direction, which is at least a turn, so that none is negative."""
    mean = np.degrees(np.angle(np.exp(1j * np.radians(angles)).sum())) + 2 * TURN
    turned: Floats = mean + (angles - mean + TURN / 2) % TURN - TURN / 2
    return turned


def _median(values: Floats) -> float:
    ordered = np.sort(values)  # several times as fast as np.median on a small group
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def _spreads(values: Floats, sound: Floats, centre: float) -> Floats:
    """The standard deviation by which each value is judged."""
    spreads = np.full(len(values), _spread(sound) or EQUAL_PEERS_SHARE * (abs(centre) or 1))
    if sound.min() > 0 and (is_high := values / centre > 1).any():
        # Sizes and loads have a long upper tail, so a high one must stand out as a ratio too.
        high = values[is_high]
        spreads[is_high] = np.maximum(
            spreads[is_high], _spread(np.log(sound)) * (high - centre) / np.log(high / centre)
        )
    return spreads


def _spread(values: Floats) -> float:
    """A standard deviation: from the median distance, or from the trimmed range if the peers are of several kinds."""
    ordered = np.sort(values)
    trimmed = max(int(TRIMMED_SHARE * len(ordered)), 1)
    reach = -2 * NormalDist().inv_cdf((trimmed + 1) / (len(ordered) + 1))
    by_range = float(ordered[-1 - trimmed] - ordered[trimmed]) / reach
    return max(_DEVIATIONS_PER_MAD * _median(np.abs(ordered - _median(ordered))), by_range)


def _counting_noise(name: str, centre: float, counts: Floats) -> Floats:
    """The standard deviation that chance alone gives a count, or a share of so many events."""
    if name == VOLUME_FIELD:
        return np.full(len(counts), sqrt(centre))
    variance = np.maximum(centre * (1 - centre), 1 / counts)
    noise: Floats = np.maximum(np.sqrt(variance / counts), MIN_SHARE / 2)
    return noise


def _deviations(peers: int, sensitivity: float) -> float:
    """As a normal tail would have it, each nat of sensitivity is two of squared deviations."""
    return sqrt(DEVIATIONS**2 - 2 * log(sensitivity)) * (1 + SMALL_GROUP_KEYS / peers)
