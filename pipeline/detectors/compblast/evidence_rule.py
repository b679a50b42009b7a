"""The default B-Compress: evidence is gathered over windows, and weighed against each regime's own variation."""

from dataclasses import astuple, dataclass

from regimewatch.pipeline.detectors.compblast.components import Components
from regimewatch.pipeline.detectors.compblast.excess import CHANCE, YOUNG, Match, Matches, Window
from regimewatch.pipeline.detectors.compblast.library import Library, Move
from regimewatch.pipeline.detectors.compblast.options import Options
from regimewatch.pipeline.detectors.compblast.regime import Excess, Regime
from regimewatch.pipeline.detectors.compblast.vocabulary import Changes
from regimewatch.pipeline.detectors.protocol import State

SLIGHT = 0.02
"""Bits an event that never make a regime."""
NOISE = 3.0
"""Bits of each window's evidence that are put down to chance."""
PERSISTENCE = 4.0
"""A change must add up, over its windows, to this many times what the regime tolerates in one..."""
DECISIVE = 1.5
"""...or to this many bits an event."""
FAR = 1.0
"""Bits an event that set windows apart from even the loosest regime, if they are `ALIKE`."""
ALIKE = 0.05
"""The share of a regime's excess that may remain under the windows just before."""
MEMORY = 256
"""A regime's counts are halved each time that it has learnt this many windows."""
REFIT = 2
"""A regime's components are refitted until it holds this many times a window's events..."""
UNEXPLAINED = 1.0
"""...and for a window on which they waste this many bits an event."""


@dataclass(slots=True)
class Case:
    """Evidence for a change, from an unbroken run of windows."""

    at: int
    windows: int = 0
    bits: float = 0.0
    weight: float = 0.0
    """The sum of the windows' bits an event, in which a busy window counts no more than a quiet one."""

    def add(self, gain: float, events: float) -> "Case":
        self.windows += 1
        self.bits += gain * events
        self.weight += gain
        return self

    def holds_against(self, regime: Regime) -> bool:
        # A few small windows may agree by luck, so a regime with a short past takes more bits to leave.
        sure = CHANCE * (1 + 2 * YOUNG / (len(regime.past[0]) or 1))
        return self.bits > sure and self.weight > min(PERSISTENCE * (SLIGHT + max(regime.limits())), DECISIVE)


def strangeness(match: Match, slack: float = 1.0) -> float:
    """Bits an event of evidence that a window is not of a regime."""
    return match.overrun(slack) - slack * SLIGHT - NOISE / match.window.cells.events


class EvidenceRule(Library):
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.returns: dict[int, Case] = {}
        self.challenger: Regime | None = None
        """What the latest windows have in common, while they are unlike the current regime."""
        self.case: Case | None = None
        self.strays: list[Excess] = []
        """The excess of the windows that the current regime has not learnt."""

    def decide(self, matches: Matches) -> Move | None:
        window = matches.window
        if not self.regimes:
            self.enter(self._found(window))
            return Move(self.founded, True, window.start)
        match = matches[self.regimes[-1]]
        strange = strangeness(match)
        if rival := self._rival(matches, strange > 0):
            self.challenger, self.case, self.strays = None, None, []
            case = self.returns[rival.number]
            if (strange > 0 or case.windows > 1) and (case.holds_against(rival) or case.holds_against(match.regime)):
                return self._move(matches[rival], case)
            return None
        if strange > 0:
            return self._challenge(match, strange)
        if match.excess[0] <= FAR:
            self.challenger = self.case = None
        elif move := self._split(match):
            return move
        for excess in self.strays:
            match.regime.record(excess)
        self.strays = []
        self._learn(match)
        return None

    def _rival(self, matches: Matches, strange: bool) -> Regime | None:
        """Update the case for each stored regime that suits the window better, and give the best of them."""
        *others, current = self.regimes
        match, events = matches[current], matches.window.cells.events
        margin = NOISE / events + SLIGHT + (0 if strange else min(sum(current.typical), FAR / 2))
        if max(match.excess) + 5 / events < SLIGHT:
            others = []  # too little is wasted for any regime to save the margin
        rivals = [
            regime
            for regime in others
            # Half of the cost is known without a pass over the events, and rules most regimes out.
            if (strange or matches[regime].plain_bits < match.plain_bits + margin * events)
            and matches[regime].cost < match.cost - margin
            and strangeness(matches[regime], 1.5) * events < NOISE
        ]
        self.returns = {
            regime.number: self.returns.get(regime.number, Case(matches.window.start)).add(
                match.cost - matches[regime].cost - NOISE / events, events
            )
            for regime in rivals
        }
        return min(rivals, key=lambda regime: matches[regime].cost, default=None)

    def _challenge(self, match: Match, strange: float) -> Move | None:
        """Found a regime once strange windows have shown that they are like each other."""
        window = match.window
        self.case = ((self.strays and self.case) or Case(window.start)).add(strange, window.cells.events)
        self.strays = [*self.strays[-3:], match.excess]
        trial = Match(window, self.challenger) if self.challenger and self.case.windows > 1 else None
        # The challenger has seen few events, and is forgiven half a bit for each value that it had to estimate.
        if trial is None or sum(trial.excess) >= sum(match.excess) + 0.5 * len(window.cells.rows) / trial.events:
            self.challenger = self._found(window)
        elif self.case.holds_against(match.regime):
            # Until it has a past of its own, it is expected to vary as the regime before it did.
            for _ in range(3):
                trial.regime.record(match.regime.typical)
            return self._move(trial, self.case)
        else:
            self._learn(trial)
        return None

    def _split(self, match: Match) -> Move | None:
        """Found a regime for three windows that a loose one tolerates, but that are far more like each other."""
        window = match.window
        trial = Match(window, self.challenger) if self.challenger else None
        if trial is None or self.case is None or sum(trial.excess) > ALIKE * match.excess[0]:
            self.challenger, self.case = (
                self._found(window),
                Case(window.start).add(match.excess[0], window.cells.events),
            )
        elif self.case.add(match.excess[0], window.cells.events).windows > 2 and self.case.bits > 10 * CHANCE:
            return self._move(trial, self.case)
        else:
            self._learn(trial)
        return None

    def _found(self, window: Window) -> Regime:
        return Regime(Components.of(window.cells, window.candidate, window.rows))

    def _move(self, match: Match, case: Case) -> Move:
        is_new = not match.regime.number
        self._learn(match)
        self.enter(match.regime)
        self.returns, self.challenger, self.case, self.strays = {}, None, None, []
        return Move(match.regime.number, is_new, case.at, case.windows - 1)

    def _learn(self, match: Match) -> None:
        match.record()
        components, cells = match.regime.components, match.window.cells
        if match.events < REFIT * cells.events or match.excess[1] > UNEXPLAINED:
            components.refit(cells, self.options.sweeps)
        else:
            components.absorb(cells, match.coding)
        if match.regime.windows % MEMORY == 0:
            components.fade(0.5)

    def follow(self, changes: Changes, rows: int) -> None:
        super().follow(changes, rows)
        if self.challenger:
            self.challenger.components.follow(changes, rows)

    def dump(self) -> State:
        return {
            **super().dump(),
            "returns": [[number, *astuple(case)] for number, case in self.returns.items()],
            "challenger": self.challenger and self.challenger.dump(),
            "case": self.case and list(astuple(self.case)),
            "strays": [list(excess) for excess in self.strays],
        }

    def load(self, state: State) -> None:
        super().load(state)
        self.returns = {number: Case(*case) for number, *case in state["returns"]}
        self.challenger = state["challenger"] and Regime.load(state["challenger"])
        self.case = state["case"] and Case(*state["case"])
        self.strays = [(plain, joint) for plain, joint in state["strays"]]
