"""A small machine with three views, and models of it."""

from functools import cache

import numpy as np
import torch

from regimewatch.pipeline.detectors.itime import Itime
from regimewatch.pipeline.detectors.itime.network import Network
from regimewatch.pipeline.detectors.protocol import Context
from regimewatch.pipeline.detectors.trained import NORMAL, Example, TrainingSet
from regimewatch.pipeline.tensors import SensorWindows

CHANNELS = ("current", "pressure", "speed", "flow")
VIEWS = [["pressure", "flow"], ["current"], ["speed"]]
SLOT = 1_000_000


def machine(slots, seed=0):
    """All four channels follow one load, which wanders."""
    random = np.random.default_rng(seed)
    load = np.sin(np.cumsum(random.normal(0.2, 0.05, slots)))[:, None]
    return [12, 1e5, 1500, 40] + (load + random.normal(0, 0.04, (slots, 4))) * [2, 3000, -100, 5]


def examples(values, window=20, key="a", label=NORMAL, first=0):
    return [
        Example(key, (first + at) * SLOT, (first + at + window) * SLOT, values[at : at + window], label)
        for at in range(0, len(values), window)
    ]


def run_of(some):
    starts, ends = (np.array([getattr(each, name) for each in some]) for name in ("start", "end"))
    bounds = np.cumsum([0, *(len(each.values) for each in some)])
    return SensorWindows(starts, ends, bounds, np.concatenate([each.values for each in some]))


def options(**changes):
    return Itime.Options(**{"views": VIEWS, "hidden": 16, "latent": 4, "steps": 3} | changes)


def fit(some, seed=0, progress=lambda *_: None, **changes):
    return Itime.fit(TrainingSet(CHANNELS, some), options(**changes), seed, progress)


@cache
def trained():
    """With the default sizes and steps, as a user's is. A smaller one scores a plain fault at about the threshold."""
    return Itime.fit(TrainingSet(CHANNELS, examples(machine(3000))), Itime.Options(views=VIEWS), 0, lambda *_: None)


def untrained(score="disagreement", hidden=37, latent=7):
    """A network with odd sizes and large random parameters, and the weights of a model that holds it."""
    torch.manual_seed(1)
    network, values = Network([2, 1, 1], latent, hidden), machine(100)[:, [1, 3, 0, 2]]
    with torch.no_grad():
        for parameter in network.parameters():
            parameter += 0.2 * torch.randn_like(parameter)
    parameters = {name: each.numpy() for name, each in network.state_dict().items()}
    units = {"centre": values.mean(axis=0), "scale": values.std(axis=0)}
    return network, {"views": VIEWS, "score": score, "delay": 3, "parameters": parameters, **units}


def prepare(weights):
    return Itime.prepare(weights, CHANNELS, options())


def detector(prepared):
    made = Itime(Context("s", "a", CHANNELS, 20, SLOT), options())
    if prepared is not None:
        made.use(prepared, "1")
    return made
