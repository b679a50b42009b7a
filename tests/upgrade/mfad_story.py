"""A rhythm for MFAD, which the release and the present code both run."""

import numpy as np

from regimewatch.pipeline.detectors.mfad import Mfad
from regimewatch.pipeline.detectors.protocol import Context
from regimewatch.pipeline.tensors import SensorWindows

AGES = (8, 50)
"""In windows: while it has overlapping ones, and after."""
SLOTS = 50


def detector():
    return Mfad(Context("s", "", ("a",), SLOTS, 1), Mfad.Options(history=32))


def windows(low, high, glitch=0.0):
    edges = np.arange(low, high + 1) * SLOTS
    values = 10 * np.sin(np.arange(edges[-1]) * 2 * np.pi / SLOTS) + np.random.default_rng(0).normal(0, 0.05, edges[-1])
    values[-SLOTS + 5] -= glitch
    return SensorWindows(edges[:-1], edges[1:], edges - edges[0], values[edges[0] :, None])
