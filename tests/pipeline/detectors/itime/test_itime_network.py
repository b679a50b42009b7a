"""The kernels against torch, and torch against the paper's equations."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal, kl_divergence

from regimewatch.pipeline.detectors.itime import kernels
from regimewatch.pipeline.detectors.itime.features import KNEE_DEVIATIONS, MAX_DEVIATIONS, describe
from regimewatch.pipeline.detectors.itime.network import Network, negative_bound
from regimewatch.pipeline.detectors.itime.parameters import shapes
from regimewatch.pipeline.detectors.itime.pieces import BODY_SLOTS, LEAD_SLOTS, TRAIL_SLOTS
from regimewatch.pipeline.detectors.itime.scorer import TOLERATED_DEVIATIONS
from tests.pipeline.detectors.itime.support import machine, prepare, untrained


def gappy(slots):
    values = machine(slots, seed=3)
    values[np.random.default_rng(0).random(values.shape) < 0.2] = np.nan
    values[slots // 2] = np.nan
    return values


def normal(gaussian):
    return Normal(gaussian.mean, gaussian.variance.sqrt(), validate_args=False)


def slow_scores(network, values, paper):
    """A slot at a time, each from its whole piece."""
    scores = []
    for slot in range(LEAD_SLOTS, len(values)):
        first = (slot - LEAD_SLOTS) // BODY_SLOTS * BODY_SLOTS
        piece, at = values[None, first : first + LEAD_SLOTS + BODY_SLOTS + TRAIL_SLOTS], slot - first
        found, reading = network(torch.from_numpy(describe(piece, not paper))), torch.from_numpy(values[slot])
        if reading.isnan().all():
            scores.append(np.nan)
        elif paper:  # eq. 22
            scores.append(-sum(normal(found.emission).log_prob(reading)[0, at - k].nansum() for k in range(3)))
        else:
            squares = ((reading - found.emission.mean[0, at]) ** 2 / found.emission.variance[0, at]).split([2, 1, 1])
            odds = [
                found.doubt[0, at, view].exp() * (1 + own.nan_to_num().max() / TOLERATED_DEVIATIONS**2)
                for view, own in enumerate(squares)
                if not own.isnan().all()
            ]
            scores.append(max(odds).log1p())
    return np.array(scores)


@pytest.mark.parametrize("score", ["disagreement", "paper"])
@pytest.mark.parametrize("slots", [1, BODY_SLOTS, 2 * BODY_SLOTS + 3])
def test_the_kernels_score_as_torch_does(score, slots):
    network, weights = untrained(score)
    scorer, values = prepare(weights), gappy(LEAD_SLOTS + slots)
    with torch.no_grad():
        slow = slow_scores(network, scorer.layout.standardise(values), score == "paper")
    np.testing.assert_allclose(scorer.score_windows([values])[0].slot_scores, slow, rtol=1e-3, atol=1e-4)


def test_tanh_is_close_everywhere():
    points = np.concatenate((np.linspace(-12, 12, 2001), [-1e30, 1e30])).astype(np.float32)
    np.testing.assert_allclose([kernels.tanh(each) for each in points], np.tanh(points), atol=2e-6)


def test_features_are_levels_and_changes_between_readings():
    values = np.random.default_rng(0).normal(0, 6, (2, 12, 3)).astype(np.float32)
    values[values < -3] = np.nan
    features = describe(values, True)
    for piece, channel in np.ndindex(2, 3):
        present = ~np.isnan(values[piece, :, channel])
        levels = values[piece, present, channel].clip(-MAX_DEVIATIONS, MAX_DEVIATIONS)
        changes = np.diff(levels) / np.sqrt(np.abs(np.diff(levels)) + KNEE_DEVIATIONS)
        slow = np.stack((levels, np.ones_like(levels), np.append(0, changes), np.append(changes, 0)), axis=1)
        np.testing.assert_allclose(features[piece, present, channel], slow, rtol=1e-5)
        assert not features[piece, ~present, channel].any()
    assert not describe(values, False)[..., 2:].any()


def test_the_loss_is_minus_the_bound():
    network, weights = untrained()
    values = torch.from_numpy(prepare(weights).layout.standardise(gappy(24))).view(2, 12, 4)
    with torch.no_grad():
        found = network(torch.from_numpy(describe(values.numpy(), False)), torch.Generator().manual_seed(0))
        torch.testing.assert_close(found.prior.mean[:, 1:], network.transition(found.states[:, :-1]).mean)
    assert 0.8 < ((found.states - found.posterior.mean) / found.posterior.variance.sqrt()).std() < 1.2  # eq. 20
    likelihood = (normal(found.emission).log_prob(values) + np.log(2 * np.pi) / 2).nansum()
    bound = likelihood - kl_divergence(normal(found.posterior), normal(found.prior)).sum()  # eq. 15
    torch.testing.assert_close(negative_bound(found, values), -bound / (24 * 3), rtol=1e-4, atol=0)


def test_f1_reads_a_view_and_f2_the_others():
    network = Network([2, 1, 1], 4, 8)
    assert network.own_channels.tolist() == [[0, 1], [2, 4], [3, 4]]
    assert network.other_channels.tolist() == [[2, 3, 4], [0, 1, 3], [0, 1, 2]]


@pytest.mark.parametrize(("sizes", "latent", "hidden"), [([1], 1, 8), ([2, 1, 5], 7, 37), ([9] * 5, 20, 64)])
def test_the_shapes_that_a_model_file_must_have_are_torchs(sizes, latent, hidden):
    parameters = Network(sizes, latent, hidden).state_dict()
    assert shapes(sizes, latent, hidden) == {name: tuple(each.shape) for name, each in parameters.items()}
