"""The shapelets that learning starts from: pieces of real windows that tell the classes apart, or centroids."""

import warnings

import numpy as np
from numpy.random import Generator

from regimewatch.pipeline.detectors.shapelets.classifiers import Standardiser
from regimewatch.pipeline.detectors.shapelets.distances import Bank
from regimewatch.pipeline.detectors.shapelets.options import MAX_LENGTH, Options
from regimewatch.pipeline.detectors.shapelets.sample import Sample
from regimewatch.pipeline.detectors.shapelets.series import Ints

LENGTH_SHARES = (0.1, 0.2, 0.35, 0.6)
"""Default lengths, as shares of a typical window."""
_BASE_CANDIDATES = 320
"""Candidates to choose the first shapelets from, before those for each channel."""
_CANDIDATES_PER_CHANNEL = 64
"""Those added for each channel."""
_MAX_CANDIDATES = 4096
"""The most in all."""
_WINDOWS_PER_CLASS = 128
"""Windows from which candidates are cut, and on which they are compared."""
_SEGMENTS_PER_LENGTH = 4
"""The segments that are clustered start a shapelet's length over this apart."""
_SHRINKAGE = 0.2
"""The share of a chosen candidate's fit that is taken off the labels, as in boosting."""


def lengths_for(sample: Sample, options: Options) -> Ints:
    typical = np.median(sample.series.sizes[sample.rows].max(1))
    wanted = np.array(options.lengths) / sample.scaling.stride if options.lengths else typical * np.array(LENGTH_SHARES)
    lengths: Ints = np.clip(wanted.round(), 1 if options.lengths else 3, MAX_LENGTH).astype(np.int64)
    return lengths


def pieces(sample: Sample, lengths: Ints, count: int, random: Generator) -> Bank:
    """Cut at random, from both classes alike. Half of them float."""
    series = sample.series
    rows, weights = sample.draw(_WINDOWS_PER_CLASS, random)
    anomalous = sample.anomalous[rows]
    weights = weights / np.where(anomalous, weights[anomalous].sum(), weights[~anomalous].sum())
    chances = (series.sizes[rows] > 0) * weights[:, None]
    places, channels = np.unravel_index(
        random.choice(chances.size, count, p=chances.ravel() / chances.sum()), chances.shape
    )
    sizes = series.sizes[rows[places], channels]
    own = np.minimum(lengths[np.arange(count) % len(lengths)], sizes)
    shapes = np.zeros((count, own.max()), np.float32)
    offsets = random.integers(sizes - own + 1)
    for k in range(count):
        shapes[k, : own[k]] = series.of(rows[places[k]], channels[k])[offsets[k] :][: own[k]]
    bank = Bank(shapes, own, channels.astype(np.int64), (random.random(count) < 0.5) & (own >= 3))
    return bank.take(np.argsort(channels, kind="stable"))


def first_shapelets(sample: Sample, options: Options, random: Generator) -> Bank:
    return (centroids if options.start == "kmeans" else best_pieces)(sample, options, random)


def centroids(sample: Sample, options: Options, random: Generator) -> Bank:
    """Paragraph 57: k-means of the segments at a constant interval, for each channel and length that `pieces` deals."""
    from scipy.cluster.vq import kmeans2

    dealt = pieces(sample, lengths_for(sample, options), options.count, random)
    shapes = dealt.shapes.copy()
    rows, _ = sample.draw(_WINDOWS_PER_CLASS, random)
    for channel, length in np.unique(np.column_stack((dealt.channels, dealt.lengths)), axis=0).tolist():
        own = np.flatnonzero((dealt.channels == channel) & (dealt.lengths == length))
        windows = (sample.series.of(row, channel) for row in rows.tolist())
        interval = max(length // _SEGMENTS_PER_LENGTH, 1)
        segments = [each[at : at + length] for each in windows for at in range(0, len(each) - length + 1, interval)]
        distinct = np.unique(np.reshape(segments, (-1, length)), axis=0)
        if len(distinct) > len(own):  # otherwise the pieces stay, since there is nothing to cluster
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # a cluster may come out empty
                shapes[own, :length], _ = kmeans2(np.array(segments, np.float64), len(own), minit="++", seed=random)
    return Bank(shapes, dealt.lengths, dealt.channels, np.zeros(len(dealt), np.bool_))


def best_pieces(sample: Sample, options: Options, random: Generator) -> Bank:
    """Each is the piece that best explains what those before it left of the labels."""
    size = min(
        max(_BASE_CANDIDATES, 4 * options.count) + _CANDIDATES_PER_CHANNEL * sample.series.sizes.shape[1],
        _MAX_CANDIDATES,
    )
    pool = pieces(sample, lengths_for(sample, options), size, random)
    rows, weights = sample.draw(_WINDOWS_PER_CLASS, random)
    anomalous = sample.anomalous[rows]
    distances, _ = pool.match(sample.series, rows)
    shares = weights / np.where(anomalous, weights[anomalous].sum(), weights[~anomalous].sum()) / 2
    features = Standardiser.of(distances, anomalous).features(distances)
    features = (features - shares @ features) * np.sqrt(shares)[:, None]
    features /= np.maximum(np.linalg.norm(features, axis=0), 1e-3)
    left = np.where(anomalous, 1, -1) * np.sqrt(shares)
    # A kernel can use a piece that says nothing alone, so half of its pieces are taken by chance.
    chosen: list[int] = random.permutation(size)[: options.kernel * options.count // 2].tolist()
    while len(chosen) < options.count:
        fits = left @ features
        merits = np.abs(fits)
        merits[chosen] = -1
        chosen.append(best := int(merits.argmax()))
        left = left - _SHRINKAGE * fits[best] * features[:, best]
    return pool.take(np.sort(chosen))
