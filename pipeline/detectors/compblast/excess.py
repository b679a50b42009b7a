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
"""What leaving one event out still flatters a fit by, for each parameter in use."""
SAMPLING = (1.1, 0.7)
"""Bits an event that a parameter estimated from n events wastes, times n: 1 / (2 ln 2), or more if sparse."""
THIN = 0.3
"""Bits an event that a young regime is forgiven, times its events for each value of the window."""
YOUNG = 4
"""Windows in which a regime is still showing what it is made of."""
MIN_PAST_WINDOWS = 2
"""Windows whose excess sets a regime's first limits. One is too few: beside a small first window it is often 0."""
CHANCE = 20.0
"""Bits that chance alone hardly ever gives."""
NOTABLE = 0.01
"""Bits an event that are too slight for an alert."""
FAR = 1.0
"""Bits an event, beyond twice a regime's limit, at which frequencies leave no doubt that a window is notable."""
SLIGHT = 0.02
"""Bits an event that never make a regime."""
LOST_LINK = 0.55
"""The share of their usual saving below which components are not a window's. Chosen on `bursting` streams."""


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


class Verdict(NamedTuple):
    """How strange a window is under one regime."""

    match: "Match"
    score: float
    is_notable: bool


def _shrunk(excess: float, events: float) -> float:
    """Excess bits an event, shrunk where the window is too small to be sure of them."""
    evidence = excess * events
    return excess * evidence / (evidence + CHANCE)


class Match:
    """A window under one regime. The joint code needs passes over the events, so it waits until it is asked for."""

    __slots__ = ("_coding", "_excess", "events", "plain_bits", "regime", "table", "usual", "window")

    def __init__(self, window: Window, regime: Regime) -> None:
        self.window, self.regime, self.events = window, regime, regime.components.events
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
    def link(self) -> float:
        """Bits an event that the regime's components save over its frequencies."""
        return (self.plain_bits - self.coding.bits) / self.window.cells.events

    @property
    def has_lost_link(self) -> bool:
        """Whether the regime's components help far less than they did. If so, it tolerates only its typical excess.

        Where windows keep bringing components of the regime that it has not met yet, its excess is always high. But
        those that it knows still help, and in another regime they do not.
        """
        links = self.regime.links
        if len(links) < YOUNG:
            return False
        usual = sorted(links)[len(links) // 2]
        return usual > 0 and self.link < LOST_LINK * usual

    @property
    def plain_excess(self) -> float:
        """Bits an event that the regime's frequencies waste. It takes no pass over the events."""
        cells, events = self.window.cells, self.window.cells.events
        allowance = SAMPLING[0] * events * events / (self.events * (events + self.events))
        return frequency_excess(cells.counts, cells.fields, cells.sizes, self.usual, events, allowance) / events

    @property
    def excess(self) -> Excess:
        """What a regime wastes only for having seen few events is not held against it."""
        if self._excess is None:
            candidate, events = self.window.candidate, self.window.cells.events
            flattery = (PARAMETER_BITS / events + SAMPLING[1] / self.events) * candidate.parameters
            joint = (self.coding.bits - candidate.bits) / events - flattery
            if len(self.regime.links) > 1:
                # A window too small to show components of its own can still show that the regime's no longer help.
                least = min(self.regime.links)
                joint = max(joint, least - abs(least) / 2 - self.link - 2 / math.sqrt(events))
            self._excess = self.plain_excess, max(joint, 0.0)
        return self._excess

    def judge(self, thorough: bool) -> Verdict:
        """Unless `thorough`, a window whose frequencies alone are far off is spared the passes of the joint code."""
        events = self.window.cells.events
        if not thorough and len(self.regime.past[0]) > YOUNG:
            plain = self.plain_excess
            if plain > FAR + 2 * self.regime.limits()[0] + CHANCE / events:
                return Verdict(self, _shrunk(plain, events), is_notable=True)
        return Verdict(self, _shrunk(max(self.excess), events), self.is_notable)

    @property
    def is_notable(self) -> bool:
        """Whether the window is beyond chance, and well beyond what is typical of the regime."""
        least = NOTABLE + CHANCE / self.window.cells.events
        return max(self.excess) > least and self.overrun(0.75) > least

    def overrun(self, slack: float = 1.0) -> float:
        """Bits an event beyond `slack` times the regime's limits. A key's first windows set them, and have none."""
        if (known := len(self.regime.past[0])) < MIN_PAST_WINDOWS:
            return -1.0
        (plain, joint), limits = self.excess, self.regime.limits()
        # A young regime has not shown how far it swings, so it is credited with what its components explain.
        credit = max(self.link, THIN * len(self.usual) / self.events) * min(1.0, YOUNG / known)
        joint_limit = self.regime.typical[1] if joint > 0 and self.has_lost_link else limits[1]
        return max(plain - slack * limits[0], joint - slack * joint_limit) - credit

    def record(self) -> None:
        """Add the window to the regime's past, less the part of its excess that learning it will remove."""
        (plain, joint), kept = self.excess, self.events / (self.events + self.window.cells.events)
        self.regime.record((plain * kept, joint * kept * kept))
        self.regime.links = [*self.regime.links[-7:], self.link]
        self.regime.windows += 1


class Matches(dict[Regime, Match]):
    """A window under each regime that is asked for."""

    def __init__(self, window: Window) -> None:
        self.window = window

    def __missing__(self, regime: Regime) -> Match:
        match = self[regime] = Match(self.window, regime)
        return match
