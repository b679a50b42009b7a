"""How many bits a regime wastes on a window, beside the window's own description of itself."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from regimewatch.pipeline.detectors.compblast.components import Coding, code
from regimewatch.pipeline.detectors.compblast.decompose import Fit
from regimewatch.pipeline.detectors.compblast.kernels import Table, bits, frequency_excess
from regimewatch.pipeline.detectors.compblast.regime import Excess, Regime
from regimewatch.pipeline.detectors.compblast.vocabulary import Cells

PARAMETER_BITS = 0.7
"""Bits by which a fit that leaves one event out is still too good, for each parameter in use."""
PLAIN_SAMPLING_BITS = 1.1
JOINT_SAMPLING_BITS = 0.7
"""Bits an event that a parameter estimated from n events wastes, times n: 1 / (2 ln 2), or more if sparse."""
SPARSE_CREDIT_BITS = 0.3
"""Bits an event that a young regime is forgiven, times its events for each value of the window."""
YOUNG_WINDOWS = 4
"""Windows in which a regime is still showing what it is made of."""
MIN_PAST_WINDOWS = 2
"""Windows whose excess sets a regime's first limits. One is too few: beside a small first window it is often 0."""
CHANCE_BITS = 20.0
"""Bits that chance alone hardly ever gives."""
NOTABLE_BITS_PER_EVENT = 0.01
"""Bits an event that are too slight for an alert."""
FAR_BITS_PER_EVENT = 1.0
"""Bits an event, beyond twice a regime's limit, at which frequencies leave no doubt that a window is notable."""
SLIGHT_BITS_PER_EVENT = 0.02
"""Bits an event that never make a regime."""
LOST_SAVING_SHARE = 0.55
"""The share of their usual saving below which components are not a window's. Chosen on `bursting` streams."""
SAVING_WINDOWS = 8
"""Windows whose saving a regime remembers."""
NOTABLE_SLACK = 0.75
"""The share of a regime's limits beyond which a window is notable."""


@dataclass(slots=True)
class Window:
    """A window with its candidate regime."""

    start: int
    length: int
    """In microseconds."""
    ordinal: int
    """Counts the key's windows with data, from 1."""
    cells: Cells
    candidate: Fit
    rows: int
    """The size of the vocabulary."""
    tallies: Table
    """`cells.counts` as the kernels take weights."""
    sketch: Table


class WindowScore(NamedTuple):
    """How strange a window is under one regime."""

    match: "Match"
    score: float
    is_notable: bool


def _shrunk(excess: float, events: float) -> float:
    """Excess bits an event, shrunk where the window is too small to be sure of them."""
    evidence = excess * events
    return excess * evidence / (evidence + CHANCE_BITS)


class Match:
    """A window under one regime. The joint code needs passes over the events, so it waits until it is asked for."""

    __slots__ = ("_coding", "_excess", "events", "plain_bits", "regime", "table", "usual", "window")

    def __init__(self, window: Window, regime: Regime) -> None:
        self.window = window
        self.regime = regime
        self.events = regime.components.events
        self.table, self.usual = regime.components.table(window.cells)
        self.plain_bits = bits(self.usual, window.tallies)
        self._coding: Coding | None = None
        self._excess: Excess | None = None

    @property
    def coding(self) -> Coding:
        if self._coding is None:
            self._coding = code(self.window.cells, self.table)
        return self._coding

    @property
    def cost(self) -> float:
        """Bits an event, for ranking regimes. One code sees what goes with what, the other how much there is of it."""
        return (self.coding.bits + self.plain_bits) / (2 * self.window.cells.events)

    @property
    def saving(self) -> float:
        """Bits an event that the regime's components save over its frequencies."""
        return (self.plain_bits - self.coding.bits) / self.window.cells.events

    @property
    def has_lost_saving(self) -> bool:
        """Whether the regime's components help far less than they did. If so, it tolerates only its typical excess.

        Where windows keep bringing components of the regime that it has not met yet, its excess is always high. But
        those that it knows still help, and in another regime they do not.
        """
        savings = self.regime.savings
        if len(savings) < YOUNG_WINDOWS:
            return False
        usual = sorted(savings)[len(savings) // 2]
        return usual > 0 and self.saving < LOST_SAVING_SHARE * usual

    @property
    def plain_excess(self) -> float:
        """Bits an event that the regime's frequencies waste. It takes no pass over the events."""
        cells = self.window.cells
        events = self.window.cells.events
        allowance = PLAIN_SAMPLING_BITS * events * events / (self.events * (events + self.events))
        return frequency_excess(cells.counts, cells.fields, cells.sizes, self.usual, events, allowance) / events

    @property
    def excess(self) -> Excess:
        """What a regime wastes only for having seen few events is not held against it."""
        if self._excess is None:
            candidate = self.window.candidate
            events = self.window.cells.events
            optimism = (PARAMETER_BITS / events + JOINT_SAMPLING_BITS / self.events) * candidate.parameters
            joint = (self.coding.bits - candidate.bits) / events - optimism
            if len(self.regime.savings) > 1:
                # A window too small to show components of its own can still show that the regime's no longer help.
                least = min(self.regime.savings)
                joint = max(joint, least - abs(least) / 2 - self.saving - 2 / math.sqrt(events))
            self._excess = Excess(self.plain_excess, max(joint, 0.0))
        return self._excess

    def score(self, thorough: bool) -> WindowScore:
        """Unless `thorough`, a window whose frequencies alone are far off is spared the passes of the joint code."""
        events = self.window.cells.events
        if not thorough and len(self.regime.past.plain) > YOUNG_WINDOWS:
            plain = self.plain_excess
            if plain > FAR_BITS_PER_EVENT + 2 * self.regime.limits().plain + CHANCE_BITS / events:
                return WindowScore(self, _shrunk(plain, events), is_notable=True)
        return WindowScore(self, _shrunk(max(self.excess), events), self.is_notable)

    @property
    def is_notable(self) -> bool:
        """Whether the window is beyond chance, and well beyond what is typical of the regime."""
        least = NOTABLE_BITS_PER_EVENT + CHANCE_BITS / self.window.cells.events
        return max(self.excess) > least and self.overrun(NOTABLE_SLACK) > least

    def overrun(self, slack: float = 1.0) -> float:
        """Bits an event beyond `slack` times the regime's limits. A key's first windows set them, and have none."""
        if (known := len(self.regime.past.plain)) < MIN_PAST_WINDOWS:
            return -1.0
        plain, joint = self.excess
        limits = self.regime.limits()
        # A young regime has not shown how far it swings, so it is credited with what its components explain.
        credit = max(self.saving, SPARSE_CREDIT_BITS * len(self.usual) / self.events) * min(1.0, YOUNG_WINDOWS / known)
        joint_limit = self.regime.typical.joint if joint > 0 and self.has_lost_saving else limits.joint
        return max(plain - slack * limits.plain, joint - slack * joint_limit) - credit

    def record(self) -> None:
        """Add the window to the regime's past, less the part of its excess that learning it will remove."""
        plain, joint = self.excess
        kept = self.events / (self.events + self.window.cells.events)
        self.regime.record(Excess(plain * kept, joint * kept * kept))
        self.regime.savings = [*self.regime.savings, self.saving][-SAVING_WINDOWS:]
        self.regime.windows += 1


class Matches(dict[Regime, Match]):
    """A window under each regime that is asked for."""

    def __init__(self, window: Window) -> None:
        self.window = window

    def __missing__(self, regime: Regime) -> Match:
        match = self[regime] = Match(self.window, regime)
        return match
