"""A key's stored regimes, which either rule chooses between."""

from typing import NamedTuple

from regimewatch.pipeline.detectors.compblast.excess import Matches
from regimewatch.pipeline.detectors.compblast.options import Options
from regimewatch.pipeline.detectors.compblast.regime import Regime
from regimewatch.pipeline.detectors.compblast.vocabulary import Changes
from regimewatch.pipeline.detectors.protocol import State

SETTLED = 6
"""Windows after which a regime counts as normal."""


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

    def decide(self, matches: Matches) -> Move | None:
        """Place a window in a regime and learn it."""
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
