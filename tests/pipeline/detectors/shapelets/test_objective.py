from itertools import combinations, product

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from regimewatch.pipeline.detectors.shapelets.fitting import choose_threshold, respect_verdicts
from regimewatch.pipeline.detectors.shapelets.objective import onto_l1_ball, onto_l2_ball, partial_auc, ranking_loss
from regimewatch.pipeline.detectors.shapelets.options import ErrorRange


@pytest.mark.parametrize("share", [0.03, 0.1, 0.5, 1])
def test_partial_auc_equals_scikit_learns(share):
    random = np.random.default_rng(0)
    anomalous = random.random(300) < 0.2
    scores = (random.normal(size=300) + anomalous).round(1)  # with ties
    for of_anomalies, sign in ((False, 1), (True, -1)):
        standardised = roc_auc_score(anomalous != of_anomalies, sign * scores, max_fpr=share)
        area = share**2 / 2 + (2 * standardised - 1) * (share - share**2 / 2)
        assert partial_auc(scores, anomalous, ErrorRange(share, of_anomalies)) == pytest.approx(area / share)


@pytest.mark.parametrize("seed", range(3))
def test_the_loss_is_the_patents_maximum_over_subsets_and_orderings(seed):
    """Eq. 3 and 7 to 9, in which a higher score is more normal."""
    normal, odd = np.split(np.random.default_rng(seed).normal(size=7), [3])
    worst = max(
        np.mean(np.reshape(ordering, (3, 2)) * (1 - (normal[:, None] - subset)))
        for subset in combinations(odd, 2)
        for ordering in product((0, 1), repeat=6)
    )
    scores = -np.concatenate((normal, odd))
    assert ranking_loss(scores, np.arange(7) >= 3, np.ones(7), ErrorRange(0.5, True))[0] == pytest.approx(worst)


def test_projections():
    np.testing.assert_allclose(onto_l2_ball(np.array([3.0, -4]), 1), [0.6, -0.8])
    np.testing.assert_allclose(onto_l1_ball(np.array([3.0, -2, 0.5]), 2), [1.5, -0.5, 0])
    for project in (onto_l1_ball, onto_l2_ball):
        np.testing.assert_allclose(project(np.array([0.3, -0.4]), 1), [0.3, -0.4])


def test_the_threshold_keeps_to_the_range_with_the_fewest_mistakes():
    scores, anomalous = np.arange(12.0), np.array([0, 0, 1, 0, 0, 0, 0, 1, 1, 1, 0, 1], bool)
    assert choose_threshold(scores, anomalous, ErrorRange(0.1, True)) == 1.5
    assert choose_threshold(scores, anomalous, ErrorRange(0.5, True)) == 6.5
    assert choose_threshold(scores, anomalous, ErrorRange(0.1, False)) == 10.5
    assert choose_threshold(-scores, anomalous, ErrorRange(0.1, False)) > 0


def test_the_threshold_moves_for_verdicts_that_the_model_can_meet():
    anomalous = np.array([False, True])
    assert respect_verdicts(0.5, np.array([0.6, 1.0]), anomalous) == pytest.approx(0.7)
    assert respect_verdicts(0.5, np.array([0.0, 0.4]), anomalous) == pytest.approx(0.3)
    assert respect_verdicts(0.5, np.array([0.9, 0.4]), anomalous) == 0.5
    assert respect_verdicts(0.5, np.zeros(0), anomalous[:0]) == 0.5
