"""B-Compress as the paper has it (Algorithm 2)."""

import math

import numpy as np

from regimewatch.pipeline.detectors.compblast.components import Components, code
from regimewatch.pipeline.detectors.compblast.excess import Matches, Window
from regimewatch.pipeline.detectors.compblast.kernels import Table
from regimewatch.pipeline.detectors.compblast.library import Entry, Library
from regimewatch.pipeline.detectors.compblast.options import Options
from regimewatch.pipeline.detectors.compblast.regime import Regime
from regimewatch.pipeline.detectors.compblast.sampler import SMOOTHING_EVENTS
from regimewatch.pipeline.detectors.protocol import Context, State

FLOAT_BITS = 8
"""The cost of one non-zero parameter's value, in eq. 2 to 4."""
LOG_STAR_CONSTANT = 2.865064
"""Makes the probabilities of Rissanen's code sum to 1."""


def log_star(number: float) -> float:
    """Rissanen's universal code length for a positive integer."""
    result = math.log2(LOG_STAR_CONSTANT)
    while number > 1:
        number = math.log2(number)
        result += number
    return result


def model_bits(window: Window) -> float:
    """Eq. 2 to 4 for the candidate. An entry is non-zero if it rounds to an event or more."""
    cells = window.cells
    slots = len(window.cells.slot_sizes)
    used = (window.candidate.counts >= 0.5).sum(axis=1)
    components = window.candidate.counts.shape[1]
    entries = [*np.bincount(cells.fields, used[slots:]).tolist(), int(used[:slots].sum())]
    places = [*((cells.sizes - 1) * components).tolist(), (components - 1) * slots]
    return sum(
        n * (math.log2(max(size, 1)) + FLOAT_BITS) + log_star(n) for n, size in zip(entries, places, strict=True)
    )


class PaperRule(Library):
    """Gives each window to the regime that describes it in the fewest bits, or founds one if that costs less."""

    def __init__(self, context: Context, options: Options) -> None:
        super().__init__(context, options)
        self.mixes: dict[int, Table] = {}  # each regime's B, as counts
        self.windows = self.segments = 0

    def _decide(self, matches: Matches) -> bool:
        self.windows += 1
        window = matches.window
        cells = window.cells
        slots = len(window.cells.slot_sizes)
        before = self.regimes[-1] if self.regimes else None
        chosen = self._choose(window, matches) if before else None
        if chosen is None:
            chosen = Regime(Components.of(cells, window.candidate, window.rows))
        else:
            matches[chosen].record()
            order = _align(window, matches[chosen].table)
            counts = window.candidate.counts[:, order]
            chosen.components.add(cells, counts)  # eq. 10
            self.mixes[chosen.serial] += counts[:slots]
        if chosen is before:
            self.hold(chosen, self.elapsed(window))
            return False
        self.enter(chosen, Entry(window.start, window.ordinal))
        self.hold(chosen, window.length)
        self.segments += 1
        self.mixes.setdefault(chosen.serial, window.candidate.counts[:slots].copy())
        self.mixes = {regime.serial: self.mixes[regime.serial] for regime in self.regimes}
        return False

    def _choose(self, window: Window, matches: Matches) -> Regime | None:
        """The regime with the least cost by eq. 6, or None for the candidate."""
        cells = window.cells
        count = len(self.regimes)
        current = self.regimes[-1]
        switch = log_star(self.segments + 1) - log_star(self.segments) + log_star(self.windows) + math.log2(count)
        founding = log_star(count + 1) - log_star(count) + model_bits(window) + switch  # eq. 7
        candidate = founding + code(cells, window.candidate.table, 1).bits

        def cost(regime: Regime) -> float:
            table = matches[regime].table.copy()
            table[: len(cells.slot_sizes)] = self.mixes[regime.serial] + SMOOTHING_EVENTS
            return code(cells, table, 1).bits + (0 if regime is current else switch)

        if cost(current) < candidate:
            return current
        best = min(self.regimes, key=cost)
        return None if candidate < cost(best) else best

    def dump(self) -> State:
        mixes = [self.mixes[regime.serial].copy() for regime in self.regimes]
        return {**super().dump(), "mixes": mixes, "windows": self.windows, "segments": self.segments}

    def load(self, state: State) -> None:
        super().load(state)
        self.mixes = {regime.serial: mix.copy() for regime, mix in zip(self.regimes, state["mixes"], strict=True)}
        self.windows = state["windows"]
        self.segments = state["segments"]


def _align(window: Window, table: Table) -> list[int]:
    """For each of a regime's components, the candidate's most like it. Eq. 10 takes this order for granted."""
    slots = len(window.cells.slot_sizes)
    overlap = np.einsum("uk,uj->kj", np.sqrt(table[slots:]), np.sqrt(window.candidate.table[slots:]))
    order = [0] * len(overlap)
    for _ in order:
        own, other = divmod(int(overlap.argmax()), len(order))
        order[own] = other
        overlap[own], overlap[:, other] = -1, -1
    return order
