"""A regime: its components, and how far its own windows have strayed from them."""

from dataclasses import dataclass, field

import numpy as np

from regimewatch.pipeline.detectors.compblast.components import Components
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
    components: Components
    number: int = 0
    """0 until it is stored."""
    windows: int = 1
    past: tuple[list[float], list[float]] = field(default_factory=lambda: ([], []))
    """Each excess in its recent windows."""
    links: list[float] = field(default_factory=list)
    """Bits an event that its components saved over its frequencies, in its last few windows."""
    typical: Excess = (0.0, 0.0)

    def record(self, excess: Excess) -> None:
        for past, value in zip(self.past, excess, strict=True):
            past.append(value)
            del past[:-RECENT]
        plain, joint = self.past
        # Components are soon learnt, so the early joint excesses mislead; a mix may swing for ever.
        self.typical = sorted(plain)[3 * len(plain) // 4], sorted(joint)[(len(joint) - 1) // 2]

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
        return {
            **self.components.dump(),
            "number": self.number,
            "windows": self.windows,
            "past": np.array(self.past),
            "links": list(self.links),
            "typical": list(self.typical),
        }

    @classmethod
    def load(cls, state: State) -> "Regime":
        past, typical = tuple(state["past"].tolist()), tuple(state["typical"])
        return cls(Components.load(state), state["number"], state["windows"], past, list(state["links"]), typical)
