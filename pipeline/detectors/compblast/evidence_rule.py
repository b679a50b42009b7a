"""The default B-Compress: evidence is gathered over windows, and weighed against each regime's own variation."""

from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

from regimewatch.pipeline.detectors.compblast import split_merge
from regimewatch.pipeline.detectors.compblast.components import Components
from regimewatch.pipeline.detectors.compblast.excess import (
    CHANCE_BITS,
    SLIGHT_BITS_PER_EVENT,
    YOUNG_WINDOWS,
    Match,
    Matches,
    Window,
)
from regimewatch.pipeline.detectors.compblast.library import Entry, Library
from regimewatch.pipeline.detectors.compblast.options import Options
from regimewatch.pipeline.detectors.compblast.regime import Excess, Regime
from regimewatch.pipeline.detectors.compblast.sketches import KEPT_WINDOWS, distance
from regimewatch.pipeline.detectors.compblast.vocabulary import Changes
from regimewatch.pipeline.detectors.protocol import Context, State

NOISE_BITS = 3.0
"""Bits of each window's evidence that are put down to chance."""
PERSISTENCE_FACTOR = 4.0
"""A change is large once it adds up, over its windows, to this many times what the regime tolerates in one."""
DECISIVE_BITS_PER_EVENT = 1.5
"""A change that adds up to so much is large, whatever the regime tolerates."""
MAX_RETURN_MARGIN = 0.5
"""Bits an event by which a stored regime must beat even the loosest current one, if that tolerates the window."""
RETURN_SLACK = 1.5
"""A stored regime may be out of date, so a return to it is allowed this multiple of its limits."""
SIBLING_MOVE_BITS = 7.0
"""Evidence from the sketches for a move within a family: odds of over a hundred to one."""
HALF_LIFE_WINDOWS = 256
"""A regime's counts are halved each time that it has learnt this many windows."""
REFIT_WINDOWS = 2
"""A regime's components are refitted until it holds this many times a window's events."""
UNEXPLAINED_BITS_PER_EVENT = 0.15
"""Bits an event of joint excess at which a window's own components join the regime's. Chosen on `bursting` streams."""
FORMING_WINDOWS = 30
"""Windows in which a regime is still meeting its components, and learns them even from a passing strange window."""
UNEXPLAINED_FACTOR = 2.0
"""Once a regime has formed, this multiple of its typical joint excess is put down to more components than K."""
REVIEW_WINDOWS = 8
"""Windows between a regime's reviews, to save time. Until it has all its sketches, each window brings one."""
FREE_NUMBERS = 4
"""Regimes that a key may number in quick succession, as soon as they are founded: the most in the paper's patterns."""
NUMBERS_A_DOUBLING = 1.5
"""With each so many more, a regime must have twice the windows: 16 for the eleventh, and 256 for the seventeenth."""
NUMBER_MEMORY_WINDOWS = 2048
"""Windows after which one number stops counting, so that an old key can still tell of a new regime."""
UNLEARNT_WINDOWS = 4
"""Strange windows whose excess is kept, to be learnt if they lead to no new regime."""
SEEDED_WINDOWS = 3
"""Copies of the last regime's typical excess with which a new regime's past begins."""
RIVAL_ALLOWANCE_BITS = 5
"""Bits added to a window's excess before it is found too small for another regime to do better."""


@dataclass(slots=True)
class Evidence:
    """Evidence for a change, from an unbroken run of windows."""

    at: int
    """The start of its first window."""
    windows: int = 0
    bits: float = 0.0
    weight: float = 0.0
    """The sum of the windows' bits an event, in which a busy window counts no more than a quiet one."""

    def add(self, gain: float, events: float) -> "Evidence":
        self.windows += 1
        self.bits += gain * events
        self.weight += gain
        return self

    def is_sure_against(self, regime: Regime) -> bool:
        # A few small windows may agree by luck, so a regime with a short past takes more bits to leave.
        return self.bits > CHANCE_BITS * (1 + 2 * YOUNG_WINDOWS / (len(regime.past.plain) or 1))

    def holds_against(self, regime: Regime) -> bool:
        """Whether the change is both sure and large."""
        large = min(PERSISTENCE_FACTOR * (SLIGHT_BITS_PER_EVENT + max(regime.limits())), DECISIVE_BITS_PER_EVENT)
        return self.is_sure_against(regime) and self.weight > large


class Sibling(NamedTuple):
    """A regime that was split from the same one as the current, and the bits by which a window is likelier in it."""

    regime: Regime
    bits: float


def strangeness(match: Match, slack: float = 1.0) -> float:
    """Bits an event of evidence that a window is not of a regime."""
    return match.overrun(slack) - slack * SLIGHT_BITS_PER_EVENT - NOISE_BITS / match.window.cells.events


class EvidenceRule(Library):
    """Chooses each window's regime, and now and then splits or merges the current one.

    A window may add to the evidence for a move to a sibling, for a return to any other regime, or for a new one, or
    else it stays. These are tried in that order.
    """

    def __init__(self, context: Context, options: Options) -> None:
        super().__init__(context, options)
        self.sibling_evidence: Evidence | None = None
        """The evidence for a move within the current regime's family."""
        self.return_evidence: dict[int, Evidence] = {}
        """The evidence for a return to each other regime, by serial."""
        self.challenger: Regime | None = None
        """What the latest windows have in common, while they are unlike the current regime."""
        self.challenger_evidence: Evidence | None = None
        """The evidence for the challenger."""
        self.unlearnt: list[Excess] = []
        """The excess of the windows that the current regime has not learnt."""
        self.recent_numbers = 0.0
        """How many regimes have been numbered lately. It fades with each window."""

    def _decide(self, matches: Matches) -> bool:
        window = matches.window
        self.recent_numbers = max(self.recent_numbers - 1 / NUMBER_MEMORY_WINDOWS, 0.0)
        if self.regimes:
            sibling = self._nearer_sibling(window)
            has_stayed = self._choose(matches, sibling)
        else:
            sibling = None
            has_stayed = False
            self.enter(self._found(window), Entry(window.start, window.ordinal))
        current = self.regimes[-1]
        # Sketches are sorted within a family even where the key does not move, or one regime would swallow the rest.
        owner = sibling.regime if sibling and sibling.regime.family == current.family else current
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
        self.sibling_evidence = None
        self.return_evidence = {}
        self._drop_challenge()

    def _drop_challenge(self) -> None:
        self.challenger = None
        self.challenger_evidence = None
        self.unlearnt = []

    def _choose(self, matches: Matches, sibling: Sibling | None) -> bool:
        """Gives whether the window stays in the current regime, with no evidence against that."""
        match = matches[self.regimes[-1]]
        strange = strangeness(match)
        if sibling and (strange <= 0 or strangeness(matches[sibling.regime], RETURN_SLACK) <= 0):
            self._follow_sibling(matches[sibling.regime], sibling.bits)
            return False
        self.sibling_evidence = None
        if self._follow_rival(matches, strange > 0):
            return False
        if strange > 0:
            self._challenge(match, strange)
            return False
        regime = match.regime
        if self.challenger and regime.windows < FORMING_WINDOWS:
            regime.components.combine(self.challenger.components)
        for excess in self.unlearnt:
            regime.record(excess)
        self._drop_challenge()
        self._learn(match)
        self.hold(regime, self.elapsed(matches.window))
        return True

    def _family(self) -> list[Regime]:
        """The other regimes of the current one's family. They tolerate each other's windows, so sketches part them."""
        *others, current = self.regimes
        return [regime for regime in others if regime.family == current.family and regime.sketches]

    def _nearer_sibling(self, window: Window) -> Sibling | None:
        """The regime of the current one's family that the window is most like, if that is another."""
        own = self.regimes[-1].sketches
        family = self._family()
        if not family or not own:
            return None
        siblings = [
            Sibling(regime, bits)
            for regime in family
            if (bits := own.log_odds(regime.sketches, window.sketch, window.cells.events)) > 0
        ]
        return min(siblings, key=lambda each: distance(each.regime.sketches.mean(), window.sketch), default=None)

    def _follow_sibling(self, match: Match, bits: float) -> None:
        """Move within the family once that is sure."""
        events = match.window.cells.events
        self.return_evidence = {}
        self._drop_challenge()
        self.sibling_evidence = (self.sibling_evidence or Evidence(match.window.start)).add(bits / events, events)
        if self.sibling_evidence.bits > SIBLING_MOVE_BITS:
            self._move(match, self.sibling_evidence)

    def _follow_rival(self, matches: Matches, strange: bool) -> bool:
        """Gives whether a stored regime suits the window better, and returns to it once that is sure."""
        rival = self._rival(matches, strange)
        if rival is None:
            return False
        self._drop_challenge()
        evidence = self.return_evidence[rival.serial]
        pair = rival, self.regimes[-1]
        if evidence.windows > 1:
            holds = any(evidence.is_sure_against(regime) for regime in pair)
        else:
            holds = strange and any(evidence.holds_against(regime) for regime in pair)
        if holds:
            self._move(matches[rival], evidence)
        return True

    def _rival(self, matches: Matches, strange: bool) -> Regime | None:
        """Update the evidence for each stored regime that suits the window better, and give the best of them."""
        *others, current = self.regimes
        match = matches[current]
        events = matches.window.cells.events
        tolerated = 0 if strange else min(sum(current.typical), MAX_RETURN_MARGIN)
        margin = NOISE_BITS / events + SLIGHT_BITS_PER_EVENT + tolerated
        if max(match.excess) + RIVAL_ALLOWANCE_BITS / events < SLIGHT_BITS_PER_EVENT:
            others = []  # too little is wasted for any regime to save the margin
        rivals = [
            regime
            for regime in others
            if regime.family != current.family
            # Half of the cost is known without a pass over the events, and rules most regimes out.
            and (strange or matches[regime].plain_bits < match.plain_bits + margin * events)
            and matches[regime].cost < match.cost - margin
            and strangeness(matches[regime], RETURN_SLACK) * events < NOISE_BITS
        ]
        self.return_evidence = {
            regime.serial: self.return_evidence.get(regime.serial, Evidence(matches.window.start)).add(
                match.cost - matches[regime].cost - NOISE_BITS / events, events
            )
            for regime in rivals
        }
        return min(rivals, key=lambda regime: matches[regime].cost, default=None)

    def _challenge(self, match: Match, strange: float) -> None:
        """Found a regime once strange windows have shown that they are like each other."""
        window = match.window
        evidence = (self.unlearnt and self.challenger_evidence) or Evidence(window.start)
        self.challenger_evidence = evidence.add(strange, window.cells.events)
        self.unlearnt = [*self.unlearnt, match.excess][-UNLEARNT_WINDOWS:]
        trial = Match(window, self.challenger) if self.challenger and evidence.windows > 1 else None
        # The challenger has seen few events, and is forgiven half a bit for each value that it had to estimate.
        if trial is None or sum(trial.excess) >= sum(match.excess) + 0.5 * len(window.cells.rows) / trial.events:
            self.challenger = self._found(window)
        elif evidence.holds_against(match.regime):
            # Until it has a past of its own, it is expected to vary as the regime before it did.
            for _ in range(SEEDED_WINDOWS):
                trial.regime.record(match.regime.typical)
            self._move(trial, evidence)
        else:
            self._learn(trial)

    def _found(self, window: Window) -> Regime:
        return Regime(Components.of(window.cells, window.candidate, window.rows))

    def _move(self, match: Match, evidence: Evidence) -> None:
        """Enter the regime of `match`, from the first window of the evidence."""
        left = self.regimes[-1]
        regime = match.regime
        window = match.window
        entry = Entry(evidence.at, window.ordinal - evidence.windows + 1)
        if evidence.windows > 1:
            is_moved = left.sketches.ordinals >= entry.ordinal
            regime.sketches = regime.sketches.joined(left.sketches.select(is_moved))
            left.sketches = left.sketches.select(~is_moved)
        self._learn(match)
        self.enter(regime, entry)
        self.hold(regime, evidence.windows * window.length)

    def _learn(self, match: Match) -> None:
        """Add a window to a regime, by the cheapest update that suits how well the regime explains it."""
        regime = match.regime
        window = match.window
        expected = UNEXPLAINED_FACTOR * regime.typical.joint if regime.windows >= FORMING_WINDOWS else 0.0
        match.record()
        if match.excess.joint > UNEXPLAINED_BITS_PER_EVENT + expected:
            regime.components.combine(Components.of(window.cells, window.candidate, window.rows))
        elif match.events < REFIT_WINDOWS * window.cells.events:
            regime.components.refit(window.cells, self.options.sweeps)
        else:
            regime.components.absorb(window.cells, match.coding)
        if regime.windows % HALF_LIFE_WINDOWS == 0:
            regime.components.fade(0.5)

    def _split(self, window: Window) -> bool:
        """Split the current regime if it is really two. The key enters the new half if this window is in it."""
        current = self.regimes[-1]
        leaves = split_merge.leaving_half(current, self._family(), self.context.slots * self.context.slot)
        if leaves is None:
            return False
        half = split_merge.split(current, leaves)
        starts = half.sketches.starts
        ordinals = half.sketches.ordinals
        self.store(half, founded_at=int(starts[0]))
        self.hold(half, half.windows * window.length)
        if leaves[-1]:
            last_before = max(int(current.sketches.ordinals[-1]), self.entry.ordinal)
            first = np.searchsorted(ordinals, last_before, "right")
            self.enter(half, Entry(int(starts[first]), int(ordinals[first])))
        self.forget_beyond_cap()
        return True

    def _merge(self, matches: Matches) -> bool:
        """Merge the current regime into an older duplicate, if it has one. Gives whether users must be told."""
        *others, current = self.regimes
        duplicate = split_merge.older_duplicate(current, others, matches)
        if duplicate is None:
            return False
        split_merge.merge(current, duplicate)
        self.hold(duplicate, current.held)
        self.regimes.remove(current)
        is_reported = current.number > 0
        self.enter(duplicate, Entry(matches.window.start, matches.window.ordinal) if is_reported else self.entry)
        return is_reported

    def follow(self, changes: Changes, rows: int) -> None:
        super().follow(changes, rows)
        if self.challenger:
            self.challenger.components.follow(changes, rows)

    def dump(self) -> State:
        return {
            **super().dump(),
            "pull": self.sibling_evidence and list(astuple(self.sibling_evidence)),
            "returns": [[serial, *astuple(evidence)] for serial, evidence in self.return_evidence.items()],
            "challenger": self.challenger and self.challenger.dump(),
            "case": self.challenger_evidence and list(astuple(self.challenger_evidence)),
            "strays": [list(excess) for excess in self.unlearnt],
            "recent_numbers": self.recent_numbers,
        }

    def load(self, state: State) -> None:
        super().load(state)
        self.sibling_evidence = state["pull"] and Evidence(*state["pull"])
        self.return_evidence = {serial: Evidence(*evidence) for serial, *evidence in state["returns"]}
        self.challenger = state["challenger"] and Regime.load(state["challenger"])
        self.challenger_evidence = state["case"] and Evidence(*state["case"])
        self.unlearnt = [Excess(*excess) for excess in state["strays"]]
        self.recent_numbers = state["recent_numbers"]
