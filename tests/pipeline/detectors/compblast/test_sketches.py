"""The kernels behind splits and merges, beside slow and obvious versions."""

import math
from itertools import combinations

import numpy as np
import pytest

from benchmarks.events.generators import Shape, independent
from regimewatch.pipeline.detectors.compblast.components import Components
from regimewatch.pipeline.detectors.compblast.sketches import KEPT_WINDOWS, RARE_SHARE, VALUE_BUCKETS, Sketches, sketch
from regimewatch.pipeline.detectors.compblast.vocabulary import Labels, Vocabulary


def sketches_of(rng, frequencies):
    sketches = Sketches.none()
    for ordinal, each in enumerate(frequencies):
        events = int(rng.integers(200, 4000))
        sketches.add((rng.multinomial(events, each) / events).astype(np.float32), ordinal, ordinal, events)
    return sketches


def two_kinds(rng):
    return rng.dirichlet(np.full(Sketches.none().shares.shape[1], 5.0), 2)


def weights_of(sketches):
    weights = sketches.events / (sketches.events + np.exp(np.log(sketches.events).mean()))
    return weights / weights.sum()


def variance(values, weights):
    return np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)


def slow_cut(sketches):
    weights, count = weights_of(sketches), len(sketches)
    mean = weights @ sketches.shares
    scaled = (sketches.shares - mean) / np.sqrt(mean + RARE_SHARE)
    places = scaled @ np.linalg.svd(scaled * np.sqrt(weights)[:, None])[2][0]

    def scatter(upper):
        return sum(weights[side].sum() * variance(places[side], weights[side]) for side in (upper, ~upper))

    upper = min((places >= threshold for threshold in np.sort(places)[1:]), key=scatter)
    spreads = [variance(places[side], weights[side]) * side.sum() / (side.sum() - 1) for side in (upper, ~upper)]
    ratio = (variance(places, weights) - scatter(upper)) / max(*spreads, weights @ (1 / sketches.events))
    return (count - 2) / 2 * math.log2(1 + ratio) - math.log2(math.comb(count, upper.sum())), upper


@pytest.mark.parametrize("count", [14, 30, 70])
def test_the_cut_is_that_of_the_slow_version(count):
    rng = np.random.default_rng(count)
    sketches = sketches_of(rng, two_kinds(rng)[(np.arange(count) % 7 >= 5) * 1])
    assert sketches.ordinals.tolist() == list(range(count))[-KEPT_WINDOWS:]
    bits, upper = slow_cut(sketches)
    cut = sketches.cut()
    assert cut.bits == pytest.approx(bits, rel=1e-4)
    assert (cut.is_upper == cut.is_upper[0]).tolist() == (upper == upper[0]).tolist()


@pytest.mark.parametrize("by_time_of_day", [False, True])
def test_a_sketch_counts_named_values_and_parts_of_the_day(by_time_of_day):
    stream = independent(0, (1,), Shape(events=300, slots=24))
    cells, _ = Vocabulary(stream.context, 2000).encode(next(iter(stream.windows)), Labels(stream.windows.values))
    named = cells.rows >= len(stream.context.fields)
    values = np.bincount(cells.rows[named] % VALUE_BUCKETS, cells.counts[named], VALUE_BUCKETS)
    hours = cells.slot_sizes.reshape(-1, 2).sum(axis=1) * by_time_of_day
    np.testing.assert_allclose(sketch(cells, by_time_of_day), np.concatenate((values, hours)) / 300, rtol=1e-3)


def test_identical_windows_have_no_cut():
    sketches = Sketches.none()
    for ordinal in range(20):
        sketches.add(np.full(sketches.shares.shape[1], 0.01, np.float32), ordinal, ordinal, 100)
    assert sketches.cut() is None
    assert sketches.log_odds(sketches, sketches.shares[0], 100) == pytest.approx(0)


@pytest.mark.parametrize("blend", [0.0, 0.3, 0.8, 1.0])
def test_the_pull_is_that_of_the_slow_version(blend):
    rng = np.random.default_rng(1)
    first, second = two_kinds(rng)
    groups = sketches_of(rng, [first] * 9), sketches_of(rng, [second] * 5)
    here, there = (weights_of(group) @ group.shares for group in groups)
    scale = 1 / np.sqrt((here + there) / 2 + RARE_SHARE)
    length = np.linalg.norm((there - here) * scale)
    axis = (there - here) * scale**2 / length
    shares = ((1 - blend) * first + blend * second).astype(np.float32)
    place = np.clip((shares - here) @ axis, 0, length)
    spread = max(np.mean([variance(group.shares @ axis, weights_of(group)) for group in groups]), 1 / 5000)
    nats = (place**2 - (place - length) ** 2) / (2 * spread)
    assert groups[0].log_odds(groups[1], shares, 5000) == pytest.approx(nats / math.log(2), rel=1e-4)


def slow_combine(counts, totals, wanted):
    roots, groups = np.sqrt(counts / totals), [[k] for k in range(len(totals))]

    def scatter(group):
        return totals[group] @ ((roots.T[group] - np.average(roots.T[group], 0, totals[group])) ** 2).sum(axis=1)

    while len(groups) > wanted:
        a, b = min(combinations(groups, 2), key=lambda p: scatter(p[0] + p[1]) - scatter(p[0]) - scatter(p[1]))
        groups = sorted([a + b, *(group for group in groups if group not in (a, b))])
    return np.column_stack([counts[:, group].sum(axis=1) for group in groups])


@pytest.mark.parametrize("components", [1, 3, 8])
def test_components_combine_as_in_the_slow_version(components):
    rng = np.random.default_rng(components)
    counts = (rng.gamma(0.5, 20, (40, 2 * components)) * rng.gamma(1, size=2 * components)).astype(np.float32)
    own, other = (Components(half.copy(), half.sum(axis=0)) for half in np.hsplit(counts, 2))
    own.combine(other)
    np.testing.assert_allclose(own.counts, slow_combine(counts, counts.sum(axis=0), components), rtol=1e-5)
    np.testing.assert_allclose(own.totals, own.counts.sum(axis=0), rtol=1e-5)
