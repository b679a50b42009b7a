"""A regime: its components, and how far its own windows have strayed from them."""

import math
from dataclasses import dataclass, field

import numpy as np

from regimewatch.pipeline.detectors.compblast.components import Components
from regimewatch.pipeline.detectors.compblast.sketches import Sketches
from regimewatch.pipeline.detectors.protocol import State

RECENT = 48
"""Windows whose excess a regime remembers."""
TOLERANCE = (4.0, 3.0)
"""Multiples of each typical excess that are still within a regime."""
YOUTH = (3.0, 1.0)
"""How much more room a regime is given while its past is short."""

Excess = tuple[float, float]
"""Bits an event wasted by a regime's frequencies, and by its components in the mix that suits them best."""


@dataclass(slots=True, eq=False)
class Regime:
    """One way that a key behaves, with what the rules need to judge a window against it."""

    components: Components
    serial: int = 0
    """Tells a key's regimes apart; 0 until it is stored."""
    number: int = 0
    """What users know it by; 0 until they have been told of it."""
    family: int = 0
    """Shared by regimes that were split from each other."""
    is_normal: bool = False
    held: int = 0
    """Microseconds that the key has spent in it."""
    windows: int = 1
    past: tuple[list[float], list[float]] = field(default_factory=lambda: ([], []))
    """Each excess in its recent windows."""
    links: list[float] = field(default_factory=list)
    """Bits an event that its components saved over its frequencies, in its last few windows."""
    typical: Excess = (0.0, 0.0)
    least_typical: Excess = (0.0, 0.0)
    """What was typical before it was split. A split names the halves, and makes neither easier to leave."""
    sketches: Sketches = field(default_factory=Sketches.none)
    twin: int = 0
    """The serial of an older regime that suited its window at the last review."""
    twin_reviews: int = 0
    """How many reviews in a row that has been so."""

    def is_older_than(self, other: "Regime") -> bool:
        """By number, as users see them; those without one come last."""
        return (self.number or math.inf, self.serial) < (other.number or math.inf, other.serial)

    def record(self, excess: Excess) -> None:
        for past, value in zip(self.past, excess, strict=True):
            past.append(value)
            del past[:-RECENT]
        plain, joint = self.past
        # Components are soon learnt, so the early joint excesses mislead; a mix may swing for ever.
        self.typical = (
            max(sorted(plain)[3 * len(plain) // 4], self.least_typical[0]),
            max(sorted(joint)[(len(joint) - 1) // 2], self.least_typical[1]),
        )

    def limits(self) -> Excess:
        """The most excess of each kind that it tolerates."""
        known = len(self.past[0]) or 1
        # Fits of the same events differ by luck, the more so the more structure there is to find.
        luck = max(sum(self.links), 0.0) / (2 * len(self.links) or 1)
        return (
            TOLERANCE[0] * (1 + YOUTH[0] / known) * self.typical[0],
            TOLERANCE[1] * (1 + YOUTH[1] / known) * self.typical[1] + luck,
        )

    def dump(self) -> State:
        state = {
            **self.components.dump(),
            "serial": self.serial,
            "number": self.number,
            "family": self.family,
            "is_normal": self.is_normal,
            "held": self.held,
            "windows": self.windows,
            "past": np.array(self.past),
            "links": list(self.links),
            "typical": list(self.typical),
        }
        if self.sketches or self.twin or any(self.least_typical):  # the paper's rule holds no reviews
            state["review"] = {
                "least_typical": list(self.least_typical),
                "sketches": self.sketches.dump(),
                "twin": self.twin,
                "twin_reviews": self.twin_reviews,
            }
        return state

    @classmethod
    def load(cls, state: State) -> "Regime":
        regime = cls(
            components=Components.load(state),
            serial=state["serial"],
            number=state["number"],
            family=state["family"],
            is_normal=state["is_normal"],
            held=state["held"],
            windows=state["windows"],
            past=tuple(state["past"].tolist()),
            links=list(state["links"]),
            typical=tuple(state["typical"]),
        )
        if review := state.get("review"):
            regime.least_typical = tuple(review["least_typical"])
            regime.sketches = Sketches.load(review["sketches"])
            regime.twin = review["twin"]
            regime.twin_reviews = review["twin_reviews"]
        return regime
