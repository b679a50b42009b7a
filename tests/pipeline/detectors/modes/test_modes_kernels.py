"""Each kernel against a slow, obvious version."""

import math

import numpy as np
import pytest

from regimewatch.pipeline.detectors.modes import bins, spans, splits
from regimewatch.pipeline.detectors.modes.bins import CELLS
from regimewatch.pipeline.detectors.modes.spans import READINGS, SHARES, SPANS
from regimewatch.pipeline.detectors.modes.strength import RARE, level_strength, shape_strength


def cells_of(values):
    """Reading by attribute."""
    padded, found = [values[0]] * 4 + list(values), []
    gauge = math.e / next(abs(step) for step in np.diff(values) if step)
    for d, _, b, a, now in zip(*(padded[lag:] for lag in range(5)), strict=False):
        first, row = 0, []
        for change, octaves in zip((now - a, now - d, now - 2 * a + b), bins.OCTAVES, strict=True):
            octave = (math.floor(math.log2(abs(change) * gauge)) + 1023) % octaves if change else -1
            row.append(first + 1 + octave + octaves * (change < 0))
            first += 2 * octaves + 1
        found.append([*row, first + (now > a) + 2 * (a > b) + 4 * (b > d)])
    return np.array(found)


def spans_of(values, blocks):
    channels, counts = np.zeros((1, bins.COLUMNS)), np.zeros((1, CELLS), np.int64)
    roots, moments = np.zeros((blocks, 1, CELLS), np.uint8), np.zeros((blocks, 1, spans.MOMENTS))
    for span, block in enumerate(np.split(values[:, None].copy(), blocks)):
        bins.observe(block, 0, len(block), channels, counts, np.zeros(1, np.float32))
        spans.close(channels, counts, roots[span], moments[span])
    marks = np.column_stack((np.arange(blocks), np.arange(blocks), np.ones(blocks, np.int64)))
    return roots, moments, marks, channels


@pytest.mark.parametrize("scale", [2, 1e6])
def test_observe(scale):
    random = np.random.default_rng(0)
    values = np.round(scale * random.normal(size=400))
    values[random.random(400) < 0.1] = np.nan
    kept = values[~np.isnan(values)]
    channels, counts, means = np.zeros((1, bins.COLUMNS)), np.zeros((1, CELLS), np.int64), np.zeros(1, np.float32)
    assert bins.observe(values[:, None].copy(), 0, 400, channels, counts, means) == len(kept)
    assert counts[0].tolist() == np.bincount(cells_of(kept).ravel(), minlength=CELLS).tolist()
    assert means[0] == pytest.approx(kept.mean() - kept[0])


def test_a_staircase_shows_the_grain():
    assert spans_of(np.repeat(np.arange(5) / 10, 8), 2)[3][0, bins.GRAIN] == pytest.approx(0.1)
    assert spans_of(np.repeat([0.0, 5, 0, 10, 5], 8), 2)[3][0, bins.GRAIN] == 0


def test_absorbed_blocks_describe_their_readings():
    values = np.random.default_rng(1).normal(size=120).cumsum()
    roots, moments, _, _ = spans_of(values, 4)
    for span in (1, 2, 3):
        spans.absorb(roots[0], moments[0], roots[span], moments[span])
    blocks, steps = values.reshape(4, -1), np.abs(np.diff(values, prepend=values[0]))
    assert moments[0, 0] == pytest.approx(
        [120, values.mean(), blocks.mean(1).var(), blocks.var(1).mean(), steps.mean()]
    )
    assert SHARES[roots[0, 0]] == pytest.approx(np.bincount(cells_of(values).ravel(), minlength=CELLS) / 120, abs=0.005)


@pytest.mark.parametrize(("spare", "lost", "place"), [(0, 1, 0), (1, 2, 1), (5, 1, 4)])
def test_make_room_merges_the_oldest_but_spares_a_split(spare, lost, place):
    roots, moments, marks, _ = spans_of(np.random.default_rng(2).normal(size=20 * SPANS), SPANS)
    latest = roots[-1].copy()
    assert spans.make_room(roots, moments, marks, spare) == place
    assert marks[:-1, spans.FIRST].tolist() == [first for first in range(SPANS) if first != lost]
    assert moments[:-1, 0, READINGS].tolist() == (20 * marks[:-1, spans.BLOCKS]).tolist()
    assert (roots[-2] == latest).all()


@pytest.mark.parametrize("lasts", [False, True])
def test_drop_freaks_leaves_a_lasting_change(lasts):
    values = np.random.default_rng(3).normal(size=120)
    values[90 : None if lasts else 91] += 1000
    _, moments, _, _ = spans_of(values, 6)
    expected = moments.copy()
    expected[4] = moments[4 if lasts else 2]
    spans.drop_freaks(moments, 6)
    assert (moments == expected).all()


def slow_shape(shares, readings):
    mean = shares.mean(0)
    points = shares / np.sqrt(mean + RARE)
    lines = {at: points[:at].mean(0) - points[at:].mean(0) for at in range(1, SPANS)}
    at = max(lines, key=lambda at: lines[at] @ lines[at] * at * (SPANS - at))
    sides, line, scale = (points[:at], points[at:]), lines[at], 1 / at + 1 / (SPANS - at)
    rest, variances = np.vstack([side - side.mean(0) for side in sides]), mean * (1 - mean) / (mean + RARE)
    pooled = max((rest**2).sum() / (SPANS - 2), splits.STEADIEST * variances.sum() / readings) * scale
    apart = sum(side.var(0, ddof=1).sum() / len(side) for side in sides)
    noise = max(pooled, 0.8 * apart) * (1 + 5 / min(at, SPANS - at))
    strength = shape_strength(line @ line, noise, variances.sum() ** 2 / (variances @ variances), splits.SURE**2)
    along = ((rest @ line) ** 2).sum() / (line @ line) / (SPANS - 2)
    return strength, at, line @ line / scale / along, mean[bins.STILL]


@pytest.mark.parametrize("still", [False, True])
def test_best_split_in_shape(still):
    random = np.random.default_rng(4)
    values = random.normal(size=100 * SPANS) * np.repeat([1] * 7 + [3] * 5, 100)
    if still:
        values = np.round(values / 5 * np.repeat(random.uniform(0.7, 1.3, SPANS), 100))
    roots, moments, marks, channels = spans_of(values, SPANS)
    strength, at, along, share = slow_shape(SHARES[roots[:, 0]], 100)
    sides = np.split(values.reshape(SPANS, -1), [at])
    drift = max(side.mean(1).var() for side in sides) / max(side.var(1).mean() for side in sides)
    gate = along / (200 * share + 6 * drift)
    assert (at, strength > 1, gate < strength) == (7, True, still)
    assert splits.best_split(roots, moments, marks, SPANS, channels)[:2] == pytest.approx((min(strength, gate), at))


def test_best_split_in_level():
    values = np.random.default_rng(5).normal(size=20 * SPANS) + 9 * (np.arange(20 * SPANS) >= 85)
    roots, moments, marks, channels = spans_of(values, SPANS)
    blocks = values.reshape(SPANS, -1)
    means, within = blocks.mean(1), max(blocks[:4].var(1).mean(), blocks[4:].var(1).mean())
    strength = level_strength(
        means[4:].mean() - means[:4].mean(), max(means[:4].var(), means[5:].var()), within, 12.0, 0.0
    )
    assert splits.best_split(roots, moments, marks, SPANS, channels)[:2] == pytest.approx((strength, 4))
