"""The default B-Compress: evidence is gathered over windows, and weighed against each regime's own variation."""

from dataclasses import astuple, dataclass

from regimewatch.pipeline.detectors.compblast.components import Components
from regimewatch.pipeline.detectors.compblast.excess import CHANCE, Match, Window
from regimewatch.pipeline.detectors.compblast.library import SETTLED, Library, Move, Regime
from regimewatch.pipeline.detectors.compblast.options import Options
from regimewatch.pipeline.detectors.compblast.vocabulary import Changes
from regimewatch.pipeline.detectors.protocol import State

SLIGHT = 0.04
"""Bits an event that never make a regime."""
TOLERANCE = (4.0, 3.0)
"""Multiples of a regime's typical excesses that are still within it."""
YOUTH = (3.0, 1.0)
NOISE = 3.0
"""Bits of each window's evidence that are put down to chance."""
MEMORY = 256
"""A regime's counts are halved each time that it has learnt this many windows."""
REFIT = 8
Q = 0.75


@dataclass(slots=True)
class Case:
    """Evidence for a change, from an unbroken run of windows."""

    at: int
    windows: int = 0
    bits: float = 0.0

    def add(self, bits: float) -> "Case":
        self.windows += 1
        self.bits += bits
        return self


def overrun(regime: Regime, match: Match, slack: float = 1.0) -> float:
    """Bits by which a window exceeds what a regime tolerates. A regime with a short past is given more room."""
    known = len(regime.past[0])
    if not known:
        return -1.0
    limits = (
        slack * (SLIGHT + k * (1 + y / known) * usual)
        for k, y, usual in zip(TOLERANCE, YOUTH, regime.typical(Q), strict=True)
    )
    worst = max(excess - limit for excess, limit in zip(match.excess, limits, strict=True))
    return worst * match.window.cells.events - NOISE


class EvidenceRule(Library):
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.returns: dict[int, Case] = {}
        self.challenge: tuple[Regime, Case] | None = None
        self.pending = (0.0, 0.0)

    def decide(self, window: Window, matches: dict[Regime, Match]) -> Move | None:
        if not self.regimes:
            self.enter(Regime(Components.of(window.cells, window.candidate, window.rows)))
            return Move(self.founded, True, window.start)
        current = self.regimes[-1]
        match = matches[current]
        strange = overrun(current, match)
        if rival := self._rival(window, matches, strange > 0):
            self.challenge = None
            case = self.returns[rival.number]
            if case.bits > CHANCE and (strange > CHANCE or case.windows > 1):
                return self._move(rival, matches[rival], case)
        elif strange > 0:
            return self._challenge(window, match, strange)
        else:
            if self.challenge:
                self._drop()
            self._learn(current, match)
        return None

    def _rival(self, window: Window, matches: dict[Regime, Match], strange: bool) -> Regime | None:
        """Update the case for each stored regime that suits the window better, and give the best of them."""
        *others, current = self.regimes
        match, events = matches[current], window.cells.events
        margin = NOISE + events * (SLIGHT + (0 if strange else sum(current.typical(Q))))
        rivals = [
            regime
            for regime in others
            # Half of the cost is known without a pass over the events, and rules most regimes out.
            if (strange or matches[regime].plain_bits < match.plain_bits + margin)
            and matches[regime].cost < match.cost - margin
            and overrun(regime, matches[regime], 1.5) < CHANCE
        ]
        self.returns = {
            regime.number: self.returns.get(regime.number, Case(window.start)).add(
                match.cost - matches[regime].cost - NOISE
            )
            for regime in rivals
        }
        return min(rivals, key=lambda regime: matches[regime].cost, default=None)

    def _challenge(self, window: Window, match: Match, strange: float) -> Move | None:
        """A new regime is founded once strange windows have shown that they are like each other."""
        if self.challenge:
            challenger, case = self.challenge
            trial = Match(window, challenger.components)
            if sum(trial.excess) < sum(match.excess):
                if case.add(strange).bits > CHANCE:
                    # Until it has a past of its own, it is expected to vary as the regime before it did.
                    for _ in range(3):
                        challenger.record(self.regimes[-1].typical(Q))
                    return self._move(challenger, trial, case)
                self._learn(challenger, trial)
                return None
            self._drop()
        challenger = Regime(Components.of(window.cells, window.candidate, window.rows))
        self.challenge = challenger, Case(window.start).add(strange)
        self.pending = match.excess
        return None

    def _drop(self) -> None:
        self.regimes[-1].record(self.pending)
        self.challenge = None

    def _move(self, regime: Regime, match: Match, case: Case) -> Move:
        is_new = not regime.number
        self._learn(regime, match)
        self.enter(regime)
        self.returns, self.challenge = {}, None
        return Move(regime.number, is_new, case.at, case.windows - 1)

    def _learn(self, regime: Regime, match: Match) -> None:
        regime.record(match.excess)
        regime.windows += 1
        if match.events < REFIT * match.window.cells.events:
            regime.components.refit(match.window.cells, self.options.sweeps)
        else:
            regime.components.absorb(match.window.cells, match.coding)
        if regime.windows % MEMORY == 0:
            regime.components.fade(0.5)

    def follow(self, changes: Changes, rows: int) -> None:
        super().follow(changes, rows)
        if self.challenge:
            self.challenge[0].components.follow(changes, rows)

    def dump(self) -> State:
        challenge = [self.challenge[0].dump(), list(astuple(self.challenge[1]))] if self.challenge else None
        returns = [[number, *astuple(case)] for number, case in self.returns.items()]
        return {**super().dump(), "returns": returns, "challenge": challenge, "pending": list(self.pending)}

    def load(self, state: State) -> None:
        super().load(state)
        self.returns = {number: Case(*case) for number, *case in state["returns"]}
        challenge = state["challenge"]
        self.challenge = (Regime.load(challenge[0]), Case(*challenge[1])) if challenge else None
        self.pending = tuple(state["pending"])
