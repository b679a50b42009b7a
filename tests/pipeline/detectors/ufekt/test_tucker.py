"""UFEKT's fast parts beside slow versions that read like the paper."""

import numpy as np
import pytest
from scipy.linalg import subspace_angles
from scipy.spatial.distance import cdist
from tensorly.decomposition import tucker as hooi

from regimewatch.pipeline.detectors.sampling import spread_out
from regimewatch.pipeline.detectors.ufekt import ranks, scorers, tucker
from regimewatch.pipeline.detectors.ufekt.subsequences import complete, embed


def subsequences(size=120, channels=3, seed=0):
    random = np.random.default_rng(seed)
    values = 0.6 * np.sin(np.arange(size) / 5)[:, None] + random.normal(0, 0.1, (size, channels))
    return embed(values * np.linspace(1, 0.2, channels), np.full((channels, 2), np.nan))


def tensor_of(rows, others):
    return np.array([np.exp(-cdist(rows[:, p], others[:, p], "sqeuclidean")) for p in range(rows.shape[1])])


def knn(features, k):
    return np.sort(cdist(features, features), axis=1)[:, k]


def test_subsequences_reach_back_over_gaps_and_calls():
    recent = np.full((2, 2), np.nan)
    rows = np.concatenate([embed(np.array(part), recent) for part in ([[1.0, np.nan], [2, 5]], [[np.nan, 6], [4, 7]])])
    np.testing.assert_array_equal(rows[:, 0], [[1, 1], [1, 2], [np.nan, np.nan], [2, 4]])
    np.testing.assert_array_equal(rows[:, 1], [[np.nan, np.nan], [5, 5], [5, 6], [6, 7]])


def test_an_absent_channel_is_filled_from_the_most_alike():
    donors = np.array([[1.0, 10], [2, np.nan], [2.1, 20], [3, 30]])[:, :, None]
    rows = np.array([[2, np.nan], [np.nan, 29]])[:, :, None]
    np.testing.assert_array_equal(complete(rows, donors)[:, :, 0], [[2, 20], [3, 29]])


def test_thinning_reaches_every_phase_of_a_period():
    assert len(set(spread_out(960, 96) % 10)) == 10


def test_the_cholesky_factors_give_the_kernel_matrices():
    rows = subsequences()
    factors, _ = tucker.cholesky(np.ascontiguousarray(rows.transpose(1, 0, 2)), 64)
    np.testing.assert_allclose(factors.transpose(0, 2, 1) @ factors, tensor_of(rows, rows), atol=tucker.TOLERANCE)


def test_the_exact_features_are_tensorlys_time_factor():
    rows = subsequences()
    model, (_, factors) = tucker.exact(rows, 6), hooi(tensor_of(rows, rows), [3, 6, 6])
    np.testing.assert_allclose(np.abs(model.features(model.kernel_rows(rows)[0])), np.abs(factors[1]), atol=2e-3)


@pytest.mark.parametrize(("size", "channels"), [(120, 3), (40, 12)])
def test_the_low_rank_path_is_the_higher_order_svd(size, channels):
    rows = subsequences(size, channels)
    vectors, strengths, _ = np.linalg.svd(np.hstack(tensor_of(rows, rows)), full_matrices=False)
    model = tucker.low_rank(rows, 6, 32)
    np.testing.assert_allclose(model.strengths, strengths[:6], rtol=0.01)
    assert subspace_angles(model.features(model.kernel_rows(rows)[0]), vectors[:, :6]).max() < 0.03


def test_the_low_rank_path_scores_old_and_new_rows_as_tensorly_does():
    rows, new = subsequences(), subsequences(seed=1)
    for scored in (rows, new):
        fast, slow = (
            knn(model.features(model.kernel_rows(scored)[0]), 5)
            for model in (tucker.low_rank(rows, 8, 32), tucker.exact(rows, 8))
        )
        assert np.corrcoef(fast, slow)[0, 1] > 0.95


def test_residuals_are_what_each_rank_leaves_of_each_slice():
    rows = subsequences()
    unfolding, model = np.hstack(tensor_of(rows, rows)), tucker.low_rank(rows, 4, 32)
    vectors = np.linalg.svd(unfolding, full_matrices=False)[0]
    left = [unfolding - vectors[:, :rank] @ vectors[:, :rank].T @ unfolding for rank in (1, 4)]
    slow = np.linalg.norm(np.stack(left, axis=1).reshape(120, 2, 3, 120), axis=3)
    np.testing.assert_allclose(model.residuals(model.kernel_rows(rows)[0], [1, 4]), slow, atol=0.01)


def test_knn():
    features = np.random.default_rng(0).normal(size=(80, 20))
    own, score = scorers.fit("knn", features, 5)
    np.testing.assert_allclose(own, knn(features, 5))
    np.testing.assert_allclose(score(features + 1), np.sort(cdist(features + 1, features), axis=1)[:, 4])


def test_algorithm_2_chooses_as_it_would_with_tensorly_at_each_rank():
    rows = 3 * subsequences(80)
    rows[40:43, 1] *= -1
    tensor = tensor_of(rows, rows)
    factors = [hooi(tensor, [3, rank, rank], tol=1e-8)[1][1] for rank in range(10, 17)]
    slow = max(factors, key=lambda factor: knn(factor, 5).max() / knn(factor, 5).sum())
    model = ranks.select(tucker.low_rank(rows, ranks.BASIS_FACTOR * 16, 80), rows, 16, 5)
    assert model.rank == slow.shape[1]
    truncated = np.linalg.svd(np.hstack(tensor))[0][:, : model.rank]
    error = subspace_angles(model.features(model.kernel_rows(rows)[0]), slow).max()
    assert error < 0.02 < subspace_angles(truncated, slow).max()
