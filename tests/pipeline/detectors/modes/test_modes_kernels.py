"""Each kernel against a slow, obvious version. They are reached through a segment, so nothing more is compiled."""

import math

import numpy as np
import pytest

from regimewatch.pipeline.detectors.modes import shapes, steps, strength
from regimewatch.pipeline.detectors.modes.dating import Mark, nearest_window
from regimewatch.pipeline.detectors.modes.features import BASIC_FEATURES, CONCORDANCE, LAGS, UNIT
from regimewatch.pipeline.detectors.modes.layout import BLOCK_ROWS
from regimewatch.pipeline.detectors.modes.segment import Segment
from regimewatch.pipeline.tensors import SensorWindows


class Followed:
    """A segment after one window of these readings, and so after one search."""

    def __init__(self, values):
        values = np.ascontiguousarray(values.reshape(len(values), -1), float)
        self.segment = Segment(values.shape[1])
        edges = np.array([0, len(values)])
        self.segment.follow(SensorWindows(edges[:1], edges[1:], edges, values), 0, np.empty(1))
        saved = self.segment.stored()
        (self.record,) = saved["records"]
        self.spans, self.moments = (saved[name][: self.record["size"]] for name in ("spans", "moments"))
        self.features = saved["features"][: self.record["size"]].astype(float)


def changes_of(values, lag, back=0):
    """Those of the last block of readings, or of a block that ends `back` readings earlier."""
    return (values[lag:] - values[:-lag])[-BLOCK_ROWS - back :][:BLOCK_ROWS]


def slow_features(values, shape_lags):
    """Of the last block, without `CONCORDANCE`."""
    gauge = math.e / next(abs(move) for move in np.diff(values) if move)
    pairs = [(changes_of(values, lag), changes_of(values, lag, lag)) for lag in LAGS]
    found = [np.log(abs(now).mean() * gauge) / 2 for now, _ in pairs]
    found += [abs(now - before).sum() / (abs(now) + abs(before)).sum() for now, before in pairs]
    found += [np.sign(now - before).mean() / 2 for now, before in pairs]
    found += [np.sign(now).mean() / 2 for now, _ in pairs[::2]]
    for lag in shape_lags:
        latest = np.column_stack([changes_of(values, lag, tap * lag) for tap in range(shapes.SHAPE_REACH)])
        for group in np.split(latest @ shapes.WEIGHTS, shapes.GROUPS, axis=1):
            found += list(np.bincount(group.argmax(1), minlength=shapes.GROUP_PATTERNS) / BLOCK_ROWS)
        cells = [
            (math.floor(math.log2(abs(each) * gauge)) + 1023) % 8 + 8 * (each < 0) for each in latest[:, 0] if each
        ]
        found += list(np.bincount(cells, minlength=16) / BLOCK_ROWS)
    return UNIT * np.array(found)


@pytest.mark.parametrize("scale", [2, 1e6])
@pytest.mark.parametrize(("channels", "shape_lags"), [(1, LAGS), (2, LAGS[:2]), (3, ())])
def test_a_blocks_features(channels, shape_lags, scale):
    random = np.random.default_rng(0)
    values = np.round(scale * random.normal(size=(10 * BLOCK_ROWS, channels)))
    if channels > 1:
        values[random.random(len(values)) < 0.2, 0] = np.nan
    followed = Followed(0.1 * values + 7)
    for channel, column in enumerate(values.T):
        found = np.delete(followed.features[-1, channel], [CONCORDANCE, CONCORDANCE + 1])
        assert found == pytest.approx(slow_features(column[~np.isnan(column)], shape_lags), abs=0.51)
        assert followed.moments["blocks"][-1, channel] == np.isfinite(column[-BLOCK_ROWS:]).mean()


def test_accord_is_by_row_where_readings_are_missing():
    values = np.random.default_rng(1).normal(size=(4 * BLOCK_ROWS, 3))
    values[[-2, -9], 1] = np.nan
    is_present = ~np.isnan(values[:, 1])
    for place, lag in enumerate(LAGS[1::2]):
        own = np.sign(changes_of(values[is_present, 1], lag))[2:]
        other = np.sign(changes_of(values[:, 0], lag))[is_present[-BLOCK_ROWS:]]
        assert Followed(values).features[-1, 1, CONCORDANCE + place] == round((own * other).mean() * UNIT / 2)


def test_a_staircase_shows_the_grain():
    assert Followed(np.repeat(np.arange(6) / 10, 8)).segment.grains == pytest.approx([0.1])
    assert Followed(np.repeat([0.0, 5, 0, 10, 5, 0], 8)).segment.grains == [0]


def test_merged_spans_describe_their_readings_and_grow_with_age():
    values = np.random.default_rng(2).normal(size=200 * BLOCK_ROWS).cumsum()
    followed = Followed(values)
    moves = abs(np.diff(values, prepend=values[0]))
    lengths = followed.spans["blocks"]
    assert lengths[-3:].tolist() == [1, 1, 1]
    assert lengths[1:8].min() > lengths[-6:].max()
    for (first, length), moments in zip(
        followed.spans[["row", "blocks"]].tolist(), followed.moments[:, 0], strict=True
    ):
        rows = slice(first, first + BLOCK_ROWS * int(length))
        blocks = values[rows].reshape(-1, BLOCK_ROWS)
        expected = length, blocks.mean(), blocks.mean(1).var(), blocks.var(1).mean(), moves[rows].mean()
        assert moments.tolist() == pytest.approx(expected, rel=1e-4)
    first, length = followed.spans[["row", "blocks"]][4].tolist()
    singly = [slow_features(values[: first + BLOCK_ROWS * (1 + each)], ()) for each in range(int(length))]
    assert followed.features[4, 0, :CONCORDANCE] == pytest.approx(np.mean(singly, 0), abs=2)


@pytest.mark.parametrize("lasts", [False, True])
def test_a_spike_is_dropped_and_a_lasting_change_is_not(lasts):
    values = np.random.default_rng(3).normal(size=6 * BLOCK_ROWS)
    values[70 : None if lasts else 71] += 1000
    expected = values.reshape(6, -1).mean(1)
    expected[4] = expected[4 if lasts else 2]
    assert Followed(values).moments["level"][:, 0] == pytest.approx(expected)


def test_the_strength_of_a_step():
    values = np.random.default_rng(4).normal(size=12 * BLOCK_ROWS) + 30 * (np.arange(12 * BLOCK_ROWS) >= 5 * BLOCK_ROWS)
    blocks, moves = values.reshape(12, -1), abs(np.diff(values, prepend=values[0])).reshape(12, -1)
    means = blocks.mean(1)
    between = min(max(means[:4].var(), means[5:].var()), max(means[:5].var(), means[6:].var()))
    sides = slice(4), slice(6, None)
    doubt = sum(means[side].var() / blocks[side].std() / moves[side].mean() / len(means[side]) for side in sides)
    limit = steps.STEP_DEVIATIONS * (1 + steps.PAUSE_BLOCKS * doubt) * math.sqrt(between)
    step = min(means[5:].mean() - means[:5].mean(), means[6:].mean() - means[:4].mean())
    record = Followed(values).record
    assert (record["split"], record["is_step"]) == (5, True)
    assert record["strength"] == pytest.approx(step / limit, rel=1e-4)


def variances(side):
    """For one block, from the scatter and from the cumulative sums."""
    count, early = len(side), np.arange(1, len(side) + 1)
    sums = (side - side.mean(0)).cumsum(0)
    return side.var(0, ddof=1), (sums**2).sum(0) / (early * (count - early) / count).sum()


def slow_strengths(features, values, split):
    """For one channel in spans of one block: the mean statistic, that along the line, the persistence and the sweep."""
    old, new, floor = features[:split], features[split:], strength.NOISE_FLOOR**2
    shortness = 1 / len(old) + 1 / len(new)
    scatter, drift = np.add(variances(old), variances(new)) / 2
    statistics = (new.mean(0) - old.mean(0)) ** 2 / (drift * shortness + floor)
    each = (statistics / (1 + statistics / strength.FEATURE_CAP)).mean()
    weights = 1 / ((scatter + drift) / 2 * shortness + floor)
    old_places = [
        (span - old.mean(0)) * weights @ (new.mean(0) - np.delete(old, at, 0).mean(0)) for at, span in enumerate(old)
    ]
    new_places = [
        (span - new.mean(0)) * weights @ (np.delete(new, at, 0).mean(0) - old.mean(0)) for at, span in enumerate(new)
    ] + (new.mean(0) - old.mean(0)) ** 2 @ weights
    variance = np.mean([variances(np.array(old_places)), variances(new_places)])
    along = (new_places.mean() - np.mean(old_places)) ** 2 / (variance * shortness)
    persistence = (2 * (drift + floor) / (drift + scatter + 2 * floor)).mean()
    blocks = values.reshape(-1, BLOCK_ROWS)
    sweep = sum(
        side.mean(1).var() / side.var(1).mean() / len(side) ** 2 for side in (blocks[: split - 1], blocks[split + 1 :])
    )
    return each, along, persistence, sweep


@pytest.mark.parametrize(("channels", "changing", "split"), [(1, 1, 9), (4, 1, 9), (6, 6, 13)])
def test_the_strength_of_a_change_in_the_features(channels, changing, split):
    values = np.random.default_rng(5).normal(size=(16 * BLOCK_ROWS, channels))
    values[split * BLOCK_ROWS :, :changing] *= 20
    followed = Followed(values)
    figures = np.array([slow_strengths(followed.features[:, each], values[:, each], split) for each in range(channels)])
    doubt = 1 + (strength.SHORT_BLOCKS * (1 / split + 1 / (16 - split))) ** 2
    if changing > 1:  # three spans after the split are too few for any one channel
        each, _, _, sweep = figures.mean(0)
        expected = each / (strength.JOINT_LIMIT * doubt * (1 + strength.JOINT_SWEEP * sweep))
    else:
        each, along, persistence, sweep = figures[0]
        limit = strength.SINGLE_LIMIT * doubt * (1 + strength.SINGLE_SWEEP * sweep)
        limit *= persistence**2 if followed.features.shape[2] > BASIC_FEATURES else 1
        expected = math.sqrt(each * along) / (limit * (1 + strength.MULTIPLICITY_SHARE * math.log(channels)))
    assert followed.record[["split", "channel"]].tolist() == (split, 0 if changing == 1 else -1)
    assert followed.record["strength"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("row", "after", "expected"),
    [(26, 0, (300, 3)), (26, 3, (400, 4)), (64, 0, (500, 5)), (90, 0, (9000, 10)), (90, 10, None)],
)
def test_windows_between_two_marks_are_known_unless_there_is_a_gap(row, after, expected):
    found = nearest_window([Mark(0, 0, 0), Mark(500, 5, 50), Mark(9000, 10, 100)], row, 100, after)
    assert (found and found[:2]) == expected
