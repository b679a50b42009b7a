"""The paper's collapsed Gibbs sampler, ported plainly to numba, as a yardstick for speed and fit."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from benchmarks.events.generators import Floats, Ints
from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.tensors import EventWindow


@kernel
def _gibbs(events: Ints, prior_a: Floats, prior_b: Floats, sweeps: int, seed: int) -> tuple[Floats, Floats]:
    """Algorithm 1. An event is a slot and a value for each attribute; A is attribute by value by component."""
    np.random.seed(seed)
    attributes, _, components = prior_a.shape
    a, b, totals = np.zeros(prior_a.shape), np.zeros(prior_b.shape), np.zeros(components)
    mass, p = prior_a.sum(axis=1), np.empty(components)
    z = np.random.randint(0, components, len(events))
    for sweep in range(sweeps + 1):
        for j in range(len(events)):
            t = events[j, 0]
            if sweep:
                b[t, z[j]] -= 1
                totals[z[j]] -= 1
                for m in range(attributes):
                    a[m, events[j, m + 1], z[j]] -= 1
                whole = 0.0
                for k in range(components):  # eq. 8
                    weight = b[t, k] + prior_b[t, k]
                    for m in range(attributes):
                        u = events[j, m + 1]
                        weight *= (a[m, u, k] + prior_a[m, u, k]) / (totals[k] + mass[m, k])
                    whole += weight
                    p[k] = whole
                z[j] = min(np.searchsorted(p, np.random.random() * whole), components - 1)
            b[t, z[j]] += 1
            totals[z[j]] += 1
            for m in range(attributes):
                a[m, events[j, m + 1], z[j]] += 1
    return a + prior_a, b + prior_b


def events_of(window: EventWindow) -> Ints:
    return np.repeat(np.column_stack((window.slot, window.codes)), window.counts, axis=0).astype(np.int64)


@dataclass
class Port:
    """B-Decomp for attributes with `values` values each."""

    attributes: int
    values: int
    slots: int
    smoothing: float
    components: int = 8
    history: int = 2
    sweeps: int = 20
    queue: list[tuple[Floats, Floats]] = field(default_factory=list)

    def decompose(self, events: Ints, seed: int) -> tuple[Floats, Floats]:
        prior_a = np.full((self.attributes, self.values, self.components), self.smoothing)
        prior_b = np.full((self.slots, self.components), self.smoothing)
        for a, b in self.queue:
            prior_a += a / self.components
            prior_b += b / self.components
        a, b = _gibbs(events, prior_a, prior_b, self.sweeps, seed)
        estimate = a / a.sum(axis=1, keepdims=True), b / b.sum(axis=1, keepdims=True)  # eq. 9
        self.queue = [*self.queue, estimate][-self.history :]
        return estimate


def bits_an_event(events: Ints, a: Iterable[Floats], b: Floats) -> float:
    """Eq. 5."""
    joint = b[events[:, 0]] * np.prod([table[events[:, m + 1]] for m, table in enumerate(a)], axis=0)
    return float(-np.log2(joint.sum(axis=1)).mean())
