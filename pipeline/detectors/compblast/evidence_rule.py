"""The default B-Compress: evidence is gathered over windows, and weighed against each regime's own variation."""

from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

from regimewatch.pipeline.detectors.compblast import split_merge
from regimewatch.pipeline.detectors.compblast.components import Components
from regimewatch.pipeline.detectors.compblast.excess import CHANCE, SLIGHT, YOUNG, Match, Matches, Window
from regimewatch.pipeline.detectors.compblast.library import Entry, Library
from regimewatch.pipeline.detectors.compblast.options import Options
from regimewatch.pipeline.detectors.compblast.regime import Excess, Regime
from regimewatch.pipeline.detectors.compblast.sketches import KEPT_WINDOWS, distance
from regimewatch.pipeline.detectors.compblast.vocabulary import Changes
from regimewatch.pipeline.detectors.protocol import Context, State

NOISE = 3.0
"""Bits of each window's evidence that are put down to chance."""
PERSISTENCE = 4.0
"""A change must add up, over its windows, to this many times what the regime tolerates in one..."""
DECISIVE = 1.5
"""...or to this many bits an event."""
MAX_RETURN_MARGIN = 0.5
"""Bits an event by which a stored regime must beat even the loosest current one, if that tolerates the window."""
RETURN_SLACK = 1.5
"""A stored regime may be out of date, so a return to it is allowed this multiple of its limits."""
PULL_BITS = 7.0
"""Evidence from the sketches for a move within a family: odds of over a hundred to one."""
MEMORY = 256
"""A regime's counts are halved each time that it has learnt this many windows."""
REFIT = 2
"""A regime's components are refitted until it holds this many times a window's events."""
UNEXPLAINED = 0.15
"""Bits an event of joint excess at which a window's own components join the regime's. Chosen on `bursting` streams."""
FORMING_WINDOWS = 30
"""Windows in which a regime is still meeting its components, and learns them even from a passing strange window."""
FORMED_UNEXPLAINED = 2.0
"""After that, this multiple of its typical joint excess is put down to there being more components than K."""
REVIEW_WINDOWS = 8
"""Windows between a regime's reviews, to save time. Until it has all its sketches, each window brings one."""
FREE_NUMBERS = 4
"""Regimes that a key may number in quick succession, as soon as they are founded: the most in the paper's patterns."""
NUMBERS_A_DOUBLING = 1.5
"""With each so many more, a regime must have twice the windows: 16 for the eleventh, and 256 for the seventeenth."""
NUMBER_MEMORY_WINDOWS = 2048
"""Windows after which one number stops counting, so that an old key can still tell of a new regime."""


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

    def is_sure_against(self, regime: Regime) -> bool:
        # A few small windows may agree by luck, so a regime with a short past takes more bits to leave.
        return self.bits > CHANCE * (1 + 2 * YOUNG / (len(regime.past[0]) or 1))

    def holds_against(self, regime: Regime) -> bool:
        """Whether the change is both sure and large."""
        large = min(PERSISTENCE * (SLIGHT + max(regime.limits())), DECISIVE)
        return self.is_sure_against(regime) and self.weight > large


class Relative(NamedTuple):
    """A regime of the current one's family, and the bits by which a window is likelier in it."""

    regime: Regime
    bits: float


def strangeness(match: Match, slack: float = 1.0) -> float:
    """Bits an event of evidence that a window is not of a regime."""
    return match.overrun(slack) - slack * SLIGHT - NOISE / match.window.cells.events


class EvidenceRule(Library):
    """Chooses each window's regime, and now and then splits or merges the current one.

    A window may pull the key to a regime of the same family, add to the case for a return to any other, add to the
    case for a new one, or stay. These are tried in that order.
    """

    def __init__(self, context: Context, options: Options) -> None:
        super().__init__(context, options)
        self.pull: Case | None = None
        """The case for a move within the current regime's family."""
        self.returns: dict[int, Case] = {}
        """The case for a return to each other regime, by serial."""
        self.challenger: Regime | None = None
        """What the latest windows have in common, while they are unlike the current regime."""
        self.case: Case | None = None
        """The case for the challenger."""
        self.strays: list[Excess] = []
        """The excess of the windows that the current regime has not learnt."""
        self.recent_numbers = 0.0

    def _decide(self, matches: Matches) -> bool:
        window = matches.window
        self.recent_numbers = max(self.recent_numbers - 1 / NUMBER_MEMORY_WINDOWS, 0.0)
        if self.regimes:
            relative = self._nearer_relative(window)
            has_stayed = self._choose(matches, relative)
        else:
            relative, has_stayed = None, False
            self.enter(self._found(window), Entry(window.start, window.ordinal))
        current = self.regimes[-1]
        # Sketches are sorted within a family even where the key does not move, or one regime would swallow the rest.
        owner = relative.regime if relative and relative.regime.family == current.family else current
        owner.sketches.add(window.sketch, window.start, window.ordinal, window.cells.events)
        if not has_stayed:
            return False
        if len(current.sketches) >= KEPT_WINDOWS and current.windows % REVIEW_WINDOWS:
            return False
        return not self._split(window) and self._merge(matches)

    def _claim_number(self, regime: Regime) -> bool:
        """The more regimes a key has had lately, the longer a further one must last. So a restless key has few."""
        if regime.windows < 2 ** ((self.recent_numbers - FREE_NUMBERS) / NUMBERS_A_DOUBLING):
            return False
        self.recent_numbers += 1
        return True

    def enter(self, regime: Regime, entry: Entry) -> None:
        super().enter(regime, entry)
        self.pull, self.returns = None, {}
        self._drop_challenge()

    def _drop_challenge(self) -> None:
        self.challenger, self.case, self.strays = None, None, []

    def _choose(self, matches: Matches, relative: Relative | None) -> bool:
        """Gives whether the window stays in the current regime, with no case against that."""
        match = matches[self.regimes[-1]]
        strange = strangeness(match)
        if relative and (strange <= 0 or strangeness(matches[relative.regime], RETURN_SLACK) <= 0):
            self._follow_pull(matches[relative.regime], relative.bits)
            return False
        self.pull = None
        if self._follow_rival(matches, strange > 0):
            return False
        if strange > 0:
            self._challenge(match, strange)
            return False
        regime = match.regime
        if self.challenger and regime.windows < FORMING_WINDOWS:
            regime.components.combine(self.challenger.components)
        for excess in self.strays:
            regime.record(excess)
        self._drop_challenge()
        self._learn(match)
        self.hold(regime, self.elapsed(matches.window))
        return True

    def _family(self) -> list[Regime]:
        """The other regimes of the current one's family. They tolerate each other's windows, so sketches part them."""
        *others, current = self.regimes
        return [regime for regime in others if regime.family == current.family and regime.sketches]

    def _nearer_relative(self, window: Window) -> Relative | None:
        """The regime of the current one's family that the window is most like, if that is another."""
        own, family = self.regimes[-1].sketches, self._family()
        if not family or not own:
            return None
        relatives = [
            Relative(regime, bits)
            for regime in family
            if (bits := own.pull(regime.sketches, window.sketch, window.cells.events)) > 0
        ]
        return min(relatives, key=lambda each: distance(each.regime.sketches.mean(), window.sketch), default=None)

    def _follow_pull(self, match: Match, bits: float) -> None:
        """Move within the family once that is sure."""
        events = match.window.cells.events
        self.returns = {}
        self._drop_challenge()
        self.pull = (self.pull or Case(match.window.start)).add(bits / events, events)
        if self.pull.bits > PULL_BITS:
            self._move(match, self.pull)

    def _follow_rival(self, matches: Matches, strange: bool) -> bool:
        """Gives whether a stored regime suits the window better, and returns to it once that is sure."""
        rival = self._rival(matches, strange)
        if rival is None:
            return False
        self._drop_challenge()
        case, pair = self.returns[rival.serial], (rival, self.regimes[-1])
        if case.windows > 1:
            holds = any(case.is_sure_against(regime) for regime in pair)
        else:
            holds = strange and any(case.holds_against(regime) for regime in pair)
        if holds:
            self._move(matches[rival], case)
        return True

    def _rival(self, matches: Matches, strange: bool) -> Regime | None:
        """Update the case for each stored regime that suits the window better, and give the best of them."""
        *others, current = self.regimes
        match, events = matches[current], matches.window.cells.events
        margin = NOISE / events + SLIGHT + (0 if strange else min(sum(current.typical), MAX_RETURN_MARGIN))
        if max(match.excess) + 5 / events < SLIGHT:
            others = []  # too little is wasted for any regime to save the margin
        rivals = [
            regime
            for regime in others
            if regime.family != current.family
            # Half of the cost is known without a pass over the events, and rules most regimes out.
            and (strange or matches[regime].plain_bits < match.plain_bits + margin * events)
            and matches[regime].cost < match.cost - margin
            and strangeness(matches[regime], RETURN_SLACK) * events < NOISE
        ]
        self.returns = {
            regime.serial: self.returns.get(regime.serial, Case(matches.window.start)).add(
                match.cost - matches[regime].cost - NOISE / events, events
            )
            for regime in rivals
        }
        return min(rivals, key=lambda regime: matches[regime].cost, default=None)

    def _challenge(self, match: Match, strange: float) -> None:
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
            self._move(trial, self.case)
        else:
            self._learn(trial)

    def _found(self, window: Window) -> Regime:
        return Regime(Components.of(window.cells, window.candidate, window.rows))

    def _move(self, match: Match, case: Case) -> None:
        """Enter the regime of `match`, from the first window of the case."""
        left, regime, window = self.regimes[-1], match.regime, match.window
        entry = Entry(case.at, window.ordinal - case.windows + 1)
        if case.windows > 1:
            is_moved = left.sketches.ordinals >= entry.ordinal
            regime.sketches = regime.sketches.joined(left.sketches.select(is_moved))
            left.sketches = left.sketches.select(~is_moved)
        self._learn(match)
        self.enter(regime, entry)
        self.hold(regime, case.windows * window.length)

    def _learn(self, match: Match) -> None:
        regime, window = match.regime, match.window
        expected = FORMED_UNEXPLAINED * regime.typical[1] if regime.windows >= FORMING_WINDOWS else 0.0
        match.record()
        if match.excess[1] > UNEXPLAINED + expected:
            regime.components.combine(Components.of(window.cells, window.candidate, window.rows))
        elif match.events < REFIT * window.cells.events:
            regime.components.refit(window.cells, self.options.sweeps)
        else:
            regime.components.absorb(window.cells, match.coding)
        if regime.windows % MEMORY == 0:
            regime.components.fade(0.5)

    def _split(self, window: Window) -> bool:
        """Split the current regime if it is really two. The key enters the new half if this window is in it."""
        current = self.regimes[-1]
        leaves = split_merge.leaving_half(current, self._family(), self.context.slots * self.context.slot)
        if leaves is None:
            return False
        half = split_merge.split(current, leaves)
        starts, ordinals = half.sketches.starts, half.sketches.ordinals
        self.store(half, founded_at=int(starts[0]))
        self.hold(half, half.windows * window.length)
        if leaves[-1]:
            last_before = max(int(current.sketches.ordinals[-1]), self.entry.ordinal)
            first = np.searchsorted(ordinals, last_before, "right")
            self.enter(half, Entry(int(starts[first]), int(ordinals[first])))
        self.forget_beyond_cap()
        return True

    def _merge(self, matches: Matches) -> bool:
        """Merge the current regime into an older twin, if it has one. Gives whether users must be told."""
        *others, current = self.regimes
        twin = split_merge.older_twin(current, others, matches)
        if twin is None:
            return False
        split_merge.merge(current, twin)
        self.hold(twin, current.held)
        self.regimes.remove(current)
        is_told = current.number > 0
        self.enter(twin, Entry(matches.window.start, matches.window.ordinal) if is_told else self.entry)
        return is_told

    def follow(self, changes: Changes, rows: int) -> None:
        super().follow(changes, rows)
        if self.challenger:
            self.challenger.components.follow(changes, rows)

    def dump(self) -> State:
        return {
            **super().dump(),
            "pull": self.pull and list(astuple(self.pull)),
            "returns": [[serial, *astuple(case)] for serial, case in self.returns.items()],
            "challenger": self.challenger and self.challenger.dump(),
            "case": self.case and list(astuple(self.case)),
            "strays": [list(excess) for excess in self.strays],
            "recent_numbers": self.recent_numbers,
        }

    def load(self, state: State) -> None:
        super().load(state)
        self.pull = state["pull"] and Case(*state["pull"])
        self.returns = {serial: Case(*case) for serial, *case in state["returns"]}
        self.challenger = state["challenger"] and Regime.load(state["challenger"])
        self.case = state["case"] and Case(*state["case"])
        self.strays = [(plain, joint) for plain, joint in state["strays"]]
        self.recent_numbers = state["recent_numbers"]
