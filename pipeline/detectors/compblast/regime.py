"""A regime: its components, and how far its own windows have strayed from them."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from regimewatch.pipeline.detectors.compblast.components import Components
from regimewatch.pipeline.detectors.compblast.sketches import Sketches
from regimewatch.pipeline.detectors.protocol import State

RECENT_WINDOWS = 48
"""Windows whose excess a regime remembers."""
PLAIN_TOLERANCE_FACTOR = 4.0
JOINT_TOLERANCE_FACTOR = 3.0
"""Multiples of each typical excess that are still within a regime."""
PLAIN_SHORT_PAST_WINDOWS = 3.0
JOINT_SHORT_PAST_WINDOWS = 1.0
"""Each tolerance is twice as wide while the regime's past holds only so many windows."""


class Excess(NamedTuple):
    """Bits an event that a regime wastes on a window, by each of two codes."""

    plain: float
    """By its frequencies, one attribute at a time."""
    joint: float
    """By its components, in the mix that suits them best."""


class ExcessHistory(NamedTuple):
    """Each kind of excess in a regime's recent windows, oldest first."""

    plain: list[float]
    joint: list[float]


NO_EXCESS = Excess(0.0, 0.0)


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
    past: ExcessHistory = field(default_factory=lambda: ExcessHistory([], []))
    savings: list[float] = field(default_factory=list)
    """Bits an event that its components saved over its frequencies, in its last few windows."""
    typical: Excess = NO_EXCESS
    least_typical: Excess = NO_EXCESS
    """What was typical before it was split. A split names the halves, and makes neither easier to leave."""
    sketches: Sketches = field(default_factory=Sketches.none)
    duplicate: int = 0
    """The serial of an older regime that suited its window at the last review."""
    duplicate_reviews: int = 0
    """How many reviews in a row that has been so."""

    def is_older_than(self, other: "Regime") -> bool:
        """By number, as users see them; those without one come last."""
        return (self.number or math.inf, self.serial) < (other.number or math.inf, other.serial)

    def record(self, excess: Excess) -> None:
        """Add a window's excess to the past. The typical is then the plain upper quartile, and the joint median."""
        for past, value in zip(self.past, excess, strict=True):
            past.append(value)
            del past[:-RECENT_WINDOWS]
        plain, joint = self.past
        # Components are soon learnt, so the early joint excesses mislead; a mix may swing for ever.
        self.typical = Excess(
            max(sorted(plain)[3 * len(plain) // 4], self.least_typical.plain),
            max(sorted(joint)[(len(joint) - 1) // 2], self.least_typical.joint),
        )

    def limits(self) -> Excess:
        """The most excess of each kind that it tolerates."""
        known = len(self.past.plain) or 1
        # Fits of the same events differ by luck, the more so the more structure there is to find.
        fit_noise = max(sum(self.savings), 0.0) / (2 * len(self.savings) or 1)
        return Excess(
            PLAIN_TOLERANCE_FACTOR * (1 + PLAIN_SHORT_PAST_WINDOWS / known) * self.typical.plain,
            JOINT_TOLERANCE_FACTOR * (1 + JOINT_SHORT_PAST_WINDOWS / known) * self.typical.joint + fit_noise,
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
            "links": list(self.savings),
            "typical": list(self.typical),
        }
        if self.sketches or self.duplicate or any(self.least_typical):  # the paper's rule holds no reviews
            state["review"] = {
                "least_typical": list(self.least_typical),
                "sketches": self.sketches.dump(),
                "twin": self.duplicate,
                "twin_reviews": self.duplicate_reviews,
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
            past=ExcessHistory(*state["past"].tolist()),
            savings=list(state["links"]),
            typical=Excess(*state["typical"]),
        )
        if review := state.get("review"):
            regime.least_typical = Excess(*review["least_typical"])
            regime.sketches = Sketches.load(review["sketches"])
            regime.duplicate = review["twin"]
            regime.duplicate_reviews = review["twin_reviews"]
        return regime
