"""How many bits a regime wastes on a window, beside the window's own description of itself."""

from dataclasses import dataclass

import numpy as np

from regimewatch.pipeline.detectors.compblast.components import Coding, Components, code
from regimewatch.pipeline.detectors.compblast.decompose import Fit
from regimewatch.pipeline.detectors.compblast.kernels import bits, frequency_excess
from regimewatch.pipeline.detectors.compblast.vocabulary import Cells

PARAMETER_BITS = 0.7
"""What leaving one event out still flatters a fit by, for each parameter in use."""
SAMPLING = 1.0
"""Bits an event that a regime loses for each parameter that it has estimated from one event."""
CHANCE = 20.0
"""Bits that chance alone hardly ever gives."""


@dataclass(slots=True)
class Window:
    """A window with its candidate regime."""

    start: int
    cells: Cells
    candidate: Fit
    rows: int
    """The size of the vocabulary."""
    parameters: int
    tallies: np.ndarray

    @classmethod
    def of(cls, start: int, cells: Cells, candidate: Fit, rows: int) -> "Window":
        parameters = int(np.count_nonzero(candidate.counts[len(cells.slot_sizes) :] >= 0.5))
        return cls(start, cells, candidate, rows, parameters, cells.counts.astype(np.float32))


class Match:
    """A window under one regime. The joint code needs passes over the events, so it waits until it is asked for."""

    __slots__ = ("_coding", "_excess", "events", "plain_bits", "table", "usual", "window")

    def __init__(self, window: Window, components: Components) -> None:
        self.window, self.events = window, components.events
        self.table, self.usual = components.table(window.cells)
        self.plain_bits = bits(self.usual, window.tallies)
        self._coding: Coding | None = None
        self._excess: tuple[float, float] | None = None

    @property
    def coding(self) -> Coding:
        if self._coding is None:
            self._coding = code(self.window.cells, self.table)
        return self._coding

    @property
    def cost(self) -> float:
        """For ranking regimes. One code sees what goes with what, and the other how much there is of each."""
        return (self.coding.bits + self.plain_bits) / 2

    @property
    def excess(self) -> tuple[float, float]:
        """Bits an event wasted by the regime's frequencies, and by its components in the mix that suits them best.

        What a regime wastes only for having seen few events is not held against it.
        """
        if self._excess is None:
            window, cells = self.window, self.window.cells
            plain = frequency_excess(cells.counts, cells.fields, cells.sizes, self.usual, cells.events)
            joint = self.coding.bits - window.candidate.bits - PARAMETER_BITS * window.parameters
            doubt = SAMPLING / (self.events + cells.events * 0)
            self._excess = (
                max(0.0, plain / cells.events - doubt * len(cells.rows)),
                max(0.0, joint / cells.events - doubt * window.parameters),
            )
        return self._excess

    @property
    def score(self) -> float:
        """Excess bits an event, shrunk where the window is too small to be sure of them."""
        excess = max(self.excess)
        evidence = excess * self.window.cells.events
        return excess * evidence / (evidence + CHANCE)
