"""A key's stored regimes, which either rule chooses between."""

from dataclasses import dataclass, field
from typing import NamedTuple

from regimewatch.pipeline.detectors.compblast.components import Components
from regimewatch.pipeline.detectors.compblast.excess import Match, Window
from regimewatch.pipeline.detectors.compblast.options import Options
from regimewatch.pipeline.detectors.compblast.vocabulary import Changes
from regimewatch.pipeline.detectors.protocol import State

SETTLED = 6
"""Windows after which a regime counts as normal."""
RECENT = 48
"""Windows whose excess a regime remembers."""


@dataclass(slots=True, eq=False)
class Regime:
    components: Components
    number: int = 0
    windows: int = 1
    past: tuple[list[float], list[float]] = field(default_factory=lambda: ([], []))
    """The two excesses of its recent windows."""

    def record(self, excess: tuple[float, float]) -> None:
        for past, value in zip(self.past, excess, strict=True):
            past.append(value)
            del past[:-RECENT]

    def typical(self, share: float = 0.75) -> tuple[float, float]:
        """A quantile of each excess."""
        at = int(share * len(self.past[0]))
        return (sorted(self.past[0])[at], sorted(self.past[1])[at]) if self.past[0] else (0.0, 0.0)

    def dump(self) -> State:
        past = [list(values) for values in self.past]
        return {**self.components.dump(), "number": self.number, "windows": self.windows, "past": past}

    @classmethod
    def load(cls, state: State) -> "Regime":
        plain, joint = state["past"]
        return cls(Components.load(state), state["number"], state["windows"], (list(plain), list(joint)))


class Move(NamedTuple):
    """A rule's decision to change regime."""

    regime: int
    is_new: bool
    at: int
    earlier: int = 0


class Library:
    """Regimes in order of last use, so the current one is last. A subclass supplies B-Compress."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.regimes: list[Regime] = []
        self.founded = 0

    def decide(self, window: Window, matches: dict[Regime, Match]) -> Move | None:
        """Place a window in a regime and learn it. `matches` has it under each stored regime."""
        raise NotImplementedError

    def enter(self, regime: Regime) -> None:
        if regime.number:
            self.regimes.remove(regime)
        else:
            regime.number = self.founded = self.founded + 1
        self.regimes.append(regime)
        while len(self.regimes) > self.options.max_regimes:
            # A spell of oddities must not push out what is normal.
            older = self.regimes[: len(self.regimes) // 2 + 1]
            self.regimes.remove(next((regime for regime in older if regime.windows < SETTLED), older[0]))

    def normal(self) -> list[Regime]:
        """The regimes that a window is scored against. Leaving out young ones keeps a new regime strange at first."""
        return [regime for regime in self.regimes if regime.windows >= SETTLED] or [
            min(self.regimes, key=lambda regime: regime.number)
        ]

    def follow(self, changes: Changes, rows: int) -> None:
        for regime in self.regimes:
            regime.components.follow(changes, rows)
        if self.regimes:
            self.regimes[-1].components.promote(changes)

    def dump(self) -> State:
        return {"regimes": [regime.dump() for regime in self.regimes], "founded": self.founded}

    def load(self, state: State) -> None:
        self.regimes, self.founded = [Regime.load(regime) for regime in state["regimes"]], state["founded"]
