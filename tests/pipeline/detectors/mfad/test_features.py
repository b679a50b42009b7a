"""MFAD's kernels beside slow, obvious versions."""

from itertools import combinations

import numpy as np
import pytest
from scipy import fft, stats
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.svm import OneClassSVM

from regimewatch.pipeline.detectors.mfad import features
from regimewatch.pipeline.detectors.mfad.boundary import Boundary
from regimewatch.pipeline.detectors.mfad.reduction import Reduction


def slow_features(x):
    z, size = (x - x.mean()) / (x.std() + 1e-3), len(x)
    gaps = np.array([np.abs(z[i : i + 3] - z[j : j + 3]) for i, j in combinations(range(size - 2), 2)])
    pairs, triples = (np.count_nonzero(gaps[:, :length].max(axis=1) <= 0.2) for length in (2, 3))
    span = max(size // 10, 2)
    return [
        np.log(stats.kurtosis(x) + 3),
        np.log(x.std() + features.DEVIATION_FLOOR),
        np.convolve(fft.dct(z, norm="ortho") ** 2, np.ones(3)).max() / size,
        -np.log((triples + 1) / (pairs + 2)),
        0.5 - (x - x.min() > 0.5 * (x - x.min()).max())[: size // 2].sum() / size,
        np.log(np.convolve(x, np.ones(span) / span, "valid").std() + features.DEVIATION_FLOOR),
        x.mean(),
        *np.log(
            np.array([np.diff(x).max(), -np.diff(x).min(), np.mean(np.diff(x) ** 2) ** 0.5]).clip(0)
            + features.DEVIATION_FLOOR
        ),
    ]


@pytest.mark.parametrize("size", [5, 16, 61, 150])
def test_features_follow_their_definitions(size):
    values = 30 + 3 * np.sin(np.arange(size) / 3) + np.random.default_rng(size).normal(0, 0.5, size)
    (fast,), _ = features.describe(values[:, None], np.arange(float(size)), np.ones(1))
    slow = slow_features(values)
    assert fast[0] == pytest.approx(slow[0], abs=0.005)  # the kernel's guard against a flat stretch
    np.testing.assert_allclose(fast[1:], slow[1:], atol=1e-9)


@pytest.mark.parametrize("interval", [1, 7])
def test_a_gap_makes_no_step(interval):
    times = interval * np.array([0.0, 1, 2, 3, 9, 10, 11, 12])
    assert features.steps(np.array([0.0, 1, 0, 1, 50, 51, 50, 51]), times) == (1, 1, 1)


def test_a_long_stretch_is_averaged_down():
    values = np.random.default_rng(0).normal(size=3 * features.MAX_POINTS)
    np.testing.assert_allclose(features.shorten(values), values.reshape(-1, 3).mean(axis=1))


def test_flat_huge_and_missing_series():
    values = np.full((20, 3), 7.1)
    values[::2, 1], values[3:, 2] = 1e100, np.nan
    found, counts = features.describe(values, np.arange(20.0), np.ones(3))
    assert np.isfinite(found[:2]).all()
    assert np.isnan(found[2]).all()
    assert counts.tolist() == [20, 20, 3]


@pytest.mark.parametrize(("method", "reference"), [("pca", PCA(1)), ("svd", TruncatedSVD(1, random_state=0))])
def test_the_component_is_scikit_learns_and_keeps_its_sign(method, reference):
    random, reduction = np.random.default_rng(0), Reduction(3, method)
    values = (random.normal(size=(30, 1)) * [1, -1, 1] + random.normal(0, 0.3, (30, 3))) * [1, 50, 0.01] + 100
    reduction.observe(values, 0)
    assert reduction.fit()
    component = reduction.series(values)[:, -1]
    slow = reference.fit_transform((values - values.min(axis=0)) / values.std(axis=0))[:, 0]
    np.testing.assert_allclose(np.abs(component), np.abs(slow), atol=1e-6)
    reduction.observe(values + random.normal(0, 0.1, (30, 3)) * [1, 50, 0.01], 1)
    assert not reduction.fit()
    np.testing.assert_array_equal(reduction.series(values)[:, -1], component)


def test_the_stored_arrays_are_the_svm():
    past, new = np.random.default_rng(0).normal(size=(2, 19, 1, features.FEATURE_COUNT))
    boundary = Boundary(1, gamma=0.2, nu=0.3)
    for row in past:
        boundary.add(row)
    boundary.fit(np.ones(1), features.counted(level=True, steps=True))
    svm = OneClassSVM(gamma=0.2, nu=0.3).fit(past[:, 0] / boundary.spreads)
    squares = -np.log(svm.score_samples(new[:, 0] / boundary.spreads) / svm.offset_) / 0.2
    found = np.array([boundary.distances(row)[0] for row in new]) * (1 + 5 / 19)
    np.testing.assert_allclose(found * np.abs(found), squares, atol=0.02)
