"""The kernels against versions that read like the patent, and against finite differences."""

from functools import partial

import numpy as np
import pytest

from regimewatch.pipeline.detectors.shapelets.classifiers import Classifier, Standardiser
from regimewatch.pipeline.detectors.shapelets.distances import Bank
from regimewatch.pipeline.detectors.shapelets.objective import ranking_loss
from regimewatch.pipeline.detectors.shapelets.options import ErrorRange
from regimewatch.pipeline.detectors.shapelets.series import MAX_POINTS, Scaling

PLAIN = Scaling(np.zeros(2), np.ones(2), 1)


def slow_match(window, shape, floating):
    """Eq. 1 and 2."""
    if not len(window):
        return np.nan, 0
    long, short, sign = (window, shape, 1) if len(window) >= len(shape) else (shape, window, -1)
    gaps = [long[offset : offset + len(short)] - short for offset in range(len(long) - len(short) + 1)]
    distances = [np.mean((gap - floating * gap.mean()) ** 2) for gap in gaps]
    return min(distances), sign * int(np.argmin(distances))


def slow_matches(series, bank, shapes):
    def one(row, k):
        return slow_match(
            series.of(row, bank.channels[k]).astype(float), shapes[k, : bank.lengths[k]], bank.floating[k]
        )

    return np.moveaxis([[one(row, k) for k in range(len(bank))] for row in range(len(series))], 2, 0)


def case(seed, sizes):
    random = np.random.default_rng(seed)
    windows = [random.normal(1, 1, (size, 2)) for size in sizes]
    windows[1][:, 1] = np.nan
    lengths = np.array([1, 3, 4, 7, 10, 13])
    shapes = random.normal(size=(6, 13)).astype(np.float32)
    return PLAIN.apply_to_each(windows), Bank(shapes, lengths, random.integers(0, 2, 6), lengths % 2 == 0)


@pytest.mark.parametrize("seed", range(3))
def test_distances_equal_the_slow_version(seed):
    series, bank = case(seed, (2, 9, 13, 32, 33, 45, 100, 5))
    distances, offsets = bank.match(series, np.arange(len(series)))
    expected, places = slow_matches(series, bank, bank.shapes.astype(float))
    np.testing.assert_allclose(distances, expected, atol=1e-5)
    np.testing.assert_array_equal(offsets, places)


@pytest.mark.parametrize("kernel", [False, True])
@pytest.mark.parametrize("of_anomalies", [False, True])
def test_the_whole_gradient_equals_finite_differences(kernel, of_anomalies):
    series, bank = case(1, (6, 9, 13, 16, 17, 15, 12, 8))
    random, rows = np.random.default_rng(0), np.arange(len(series))
    anomalous = rows % 2 == 0
    loss = partial(ranking_loss, anomalous=anomalous, weights=1 + rows % 3, within=ErrorRange(0.6, of_anomalies))
    distances, offsets = bank.match(series, rows)
    standard = Standardiser.of(distances, anomalous)
    classifier = Classifier(random.normal(size=6), random.normal(size=(6, 6)) if kernel else None)

    def value(shapes):
        return loss(classifier.scores(standard.features(slow_matches(series, bank, shapes)[0])))[0]

    features = standard.features(distances)
    slopes = loss(classifier.scores(features))[1][:, None] * classifier.slopes(features) * standard.slopes(distances)
    gradient = bank.gradient(series, rows, offsets, slopes)
    for direction in random.normal(size=(6, *bank.shapes.shape)):
        change = (value(bank.shapes + 1e-6 * direction) - value(bank.shapes - 1e-6 * direction)) / 2e-6
        assert abs(change) > 1e-4
        assert (gradient * direction).sum() == pytest.approx(change, rel=2e-3)


def test_gaps_are_bridged_and_empty_ends_cut_off():
    window = np.array([[np.nan, 1, np.nan, np.nan, 7, 8, np.nan], [np.nan] * 7]).T
    series = PLAIN.apply_to_each([window])
    assert (series.of(0, 0).tolist(), series.leads[0, 0], series.sizes[0, 1]) == ([1, 3, 5, 7, 8], 1, 0)


def test_long_windows_are_averaged():
    window = np.arange(2 * MAX_POINTS + 2.0)[:, None]
    scaling = Scaling.of([window])
    points = scaling.restore(scaling.apply_to_each([window]).of(0, 0), 0)
    np.testing.assert_allclose(points, window.reshape(-1, 3).mean(1), atol=1e-3)
