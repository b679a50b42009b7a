"""ITime with each departure from its paper undone, and with the paper's two settings varied."""

from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
import torch

from regimewatch.pipeline.detectors.itime import descent, features, scorer
from regimewatch.pipeline.detectors.itime.kernels import infer
from regimewatch.pipeline.detectors.itime.network import Network


def scores(model, series):
    return -model.score_samples(series)


def patched(model, name, replacement, series):
    with patch.object(scorer, name, replacement):
        return scores(model, series)


def delayed(model, delay, series):
    with patch.object(model, "_scorer", replace(model._scorer, delay=delay)):
        return scores(model, series)


def infer_without_changes(values, pieces, edges, layers, changes, delay):
    return infer(values, pieces, edges, layers, False, delay)


def whole_and_sampled(model, series):
    """Eq. 22 on each activity in one piece, with its states drawn as in eq. 20."""
    layout = model._scorer.layout
    network = Network(layout.sizes, model.latent, model.hidden)
    network.load_state_dict({name: torch.tensor(each) for name, each in model._fitted.weights["parameters"].items()})
    values = np.array([layout.standardise(each) for each in series])
    with torch.no_grad():
        found = network(torch.from_numpy(features.describe(values, False)), torch.Generator().manual_seed(0))
    mean, variance = (each.numpy() for each in found.emission)
    earlier = (np.maximum(np.arange(values.shape[1]) - back, 0) for back in range(model.delay))
    return sum((np.log(variance[:, at]) + (values - mean[:, at]) ** 2 / variance[:, at]).sum(axis=2) for at in earlier)


def departures(default, paper, train):
    """Each as a function from activity by step by channel to scores."""
    with patch.object(descent, "describe", lambda values, _: features.describe(values, False)):
        unchanging = train()
    return {
        "Default, summing the views": lambda series: default.transform(series).sum(axis=1),
        "Default, by doubt alone": partial(patched, default, "_disagreement", lambda doubt, _: doubt.astype(float)),
        "Default, without changes": partial(patched, unchanging, "infer", infer_without_changes),
        "The paper's score, whole and sampled": partial(whole_and_sampled, paper),
        **{f"The paper's score, K = {delay}": partial(delayed, paper, delay) for delay in (1, 2, 5, 9)},
        **{f"The paper's score, latent = {n}": partial(scores, train(scoring="paper", latent=n)) for n in (5, 40)},
    }
