"""Linear baselines for ITime. Unlike it, they are fitted to each key apart, so they are told the activity."""

import numpy as np


def _misfit(inputs, targets, new_inputs, new_targets):
    """Squared Mahalanobis distances of the residuals of a ridge regression."""
    centre, level = inputs.mean(axis=0), targets.mean(axis=0)
    inputs, targets = inputs - centre, targets - level
    weights = np.linalg.solve(inputs.T @ inputs + 1e-5 * len(inputs) * np.eye(len(centre)), inputs.T @ targets)
    covariance = np.atleast_2d(np.cov((targets - inputs @ weights).T)) + 1e-6 * np.eye(len(level))
    residuals = new_targets - level - (new_inputs - centre) @ weights
    return np.einsum("ti,ti->t", residuals @ np.linalg.inv(covariance), residuals)


def _standard(train, test):
    return [(each - train.mean(axis=0)) / train.std(axis=0) for each in (train, test)]


def one_step(train, test):
    """Predicts a reading from the last. A lone bad one spoils the next residual too, so the smaller of both counts."""
    train, test = _standard(train, test)
    own = _misfit(train[:-1], train[1:], np.vstack((train[-1:], test[:-1])), test)
    return np.minimum(own, np.append(own[1:], np.inf))


def across_views(train, test, views):
    """Predicts each view from the others at the same step, and takes the worst."""
    train, test = _standard(train, test)
    return np.max(
        [_misfit(np.delete(train, v, 1), train[:, v], np.delete(test, v, 1), test[:, v]) for v in views], axis=0
    )
