"""Synthetic press cycles. A faulty one has a short chatter in the force, anywhere along it."""

from functools import cache

import numpy as np

from regimewatch.pipeline.detectors.protocol import Context
from regimewatch.pipeline.detectors.shapelets import Shapelets
from regimewatch.pipeline.detectors.trained import Example, TrainingSet
from regimewatch.pipeline.tensors import SensorWindows

CHANNELS = ("heat", "force")
CHATTER = np.array([1.5, 3, 0, -3, -1.5, 1.5])


def cycle(random, faulty=False, at=None):
    size = random.integers(36, 46)
    force = 50 + 10 * np.sin(np.linspace(0, np.pi, size)) + random.normal(0, 0.3, size)
    if faulty:
        at = random.integers(3, size - 9) if at is None else at
        force[at : at + len(CHATTER)] += CHATTER
    return np.column_stack((random.normal(20, 1, size), force))


def cycles(normal, faulty, seed=0):
    random = np.random.default_rng(seed)
    labels = random.permutation(np.arange(normal + faulty) < faulty)
    return [cycle(random, label) for label in labels], labels


def training_set(windows, labels, judged=(), channels=CHANNELS):
    pairs = enumerate(zip(windows, labels, strict=True))
    return TrainingSet(channels, [Example("", n, n + 1, each, int(odd), None, n in judged) for n, (each, odd) in pairs])


def fit(data, seed=0, **options):
    return Shapelets.fit(data, Shapelets.Options(**options), seed, lambda *_: None)


@cache
def trained(**options):
    return fit(training_set(*cycles(100, 20)), **options)


def findings(fitted, windows, channels=CHANNELS, *, is_cycle=True, cut_short=False):
    detector = Shapelets(Context("s", "", channels, 10_000, 10**6, None, is_cycle), Shapelets.Options())
    detector.use(Shapelets.prepare(fitted.weights, channels, Shapelets.Options()), "1")
    starts, bounds = np.arange(len(windows)), np.cumsum([0, *map(len, windows)])
    return detector.update(SensorWindows(starts, starts + 1, bounds, np.concatenate(windows), cut_short=cut_short))
