"""A regime: its components, and how far its own windows have strayed from them."""

from dataclasses import dataclass, field

import numpy as np

from regimewatch.pipeline.detectors.compblast.components import Components
from regimewatch.pipeline.detectors.protocol import State

RECENT = 48
"""Windows whose excess a regime remembers."""
QUANTILES = (0.75, 0.5)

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
        self.typical = (
            sorted(plain)[int(QUANTILES[0] * len(plain))],
            sorted(joint)[int(QUANTILES[1] * (len(joint) - 1))],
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
