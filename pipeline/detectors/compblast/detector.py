"""CompBlast as a detector: each window is decomposed, scored against the normal regimes, and placed in one."""

from typing import ClassVar

import numpy as np
from msgspec import Struct

from regimewatch.pipeline.detectors.compblast.decompose import Decomposer
from regimewatch.pipeline.detectors.compblast.evidence_rule import EvidenceRule
from regimewatch.pipeline.detectors.compblast.excess import CHANCE, Match, Window
from regimewatch.pipeline.detectors.compblast.library import Library, Regime
from regimewatch.pipeline.detectors.compblast.options import Options
from regimewatch.pipeline.detectors.compblast.paper_rule import PaperRule
from regimewatch.pipeline.detectors.compblast.reasons import Comparison, parts
from regimewatch.pipeline.detectors.compblast.vocabulary import Labels, Vocabulary
from regimewatch.pipeline.detectors.protocol import Context, Findings, Part, Shift, State
from regimewatch.pipeline.tensors import EventWindow, EventWindows

NOTABLE = 0.01
"""Bits an event that are too slight for an alert."""


class CompBlast:
    kinds: ClassVar[tuple[str, ...]] = ("events",)
    state_version: ClassVar[int] = 1
    Options: ClassVar[type[Struct]] = Options

    def __init__(self, context: Context, options: Options) -> None:
        self.context, self.rule = context, options.rule
        self.vocabulary = Vocabulary(context, options.max_values)
        self.decomposer = Decomposer(options)
        self.library: Library = PaperRule(options) if options.rule == "paper" else EvidenceRule(options)

    def update(self, windows: EventWindows) -> Findings:
        labels = Labels(windows.values)
        scores, notable = np.full(len(windows), np.nan), np.zeros(len(windows), np.bool_)
        shifts: list[Shift] = []
        comparisons: dict[int, Comparison] = {}
        for at, events in enumerate(windows):
            if not len(events.counts):
                continue
            window = self._decompose(events, labels)
            matches = {regime: Match(window, regime.components) for regime in self.library.regimes}
            before = self.library.regimes[-1] if matches else None
            if before:
                regime = self._nearest(matches)
                scores[at], notable[at] = matches[regime].score, _is_notable(regime, matches[regime])
                comparisons[at] = Comparison(
                    matches[regime], self.vocabulary, regime.components if notable[at] else None
                )
            if move := self.library.decide(window, matches):
                reasons = Comparison(matches[before], self.vocabulary, before.components).reasons() if before else []
                shifts.append(Shift(at, move.at, move.regime, move.is_new, reasons, move.earlier))
        return Findings(scores, lambda at: comparisons[at].reasons() if at in comparisons else [], notable, shifts)

    def _decompose(self, events: EventWindow, labels: Labels) -> Window:
        cells, changes = self.vocabulary.encode(events, labels)
        rows = len(self.vocabulary.names)
        if changes:
            self.decomposer.follow(changes)
            self.library.follow(changes, rows)
        candidate = self.decomposer.decompose(cells, rows, self.context.seed(events.start))
        self.decomposer.remember(cells, candidate)
        return Window.of(events.start, cells, candidate, rows)

    def _nearest(self, matches: dict[Regime, Match]) -> Regime:
        """The normal regime in which a window is least strange. The others are not tried if the latest will do."""
        normal = self.library.normal()
        if not _is_notable(normal[-1], matches[normal[-1]]):
            return normal[-1]
        return min(normal, key=lambda regime: matches[regime].score)

    def describe(self, regime: int) -> list[Part]:
        stored = (candidate for candidate in self.library.regimes if candidate.number == regime)
        return next((parts(found.components, self.vocabulary) for found in stored), [])

    def dump(self) -> State:
        return {
            "rule": self.rule,
            "vocabulary": self.vocabulary.dump(),
            "decomposer": self.decomposer.dump(),
            "library": self.library.dump(),
        }

    def load(self, state: State, version: int) -> None:
        self.vocabulary.load(state["vocabulary"])
        self.decomposer.load(state["decomposer"])
        self.library.load(state["library"])


def _is_notable(regime: Regime, match: Match) -> bool:
    """Whether a window is beyond chance, and well beyond what is typical of the regime."""
    if max(match.excess) * match.window.cells.events < CHANCE or not regime.past[0]:
        return False
    beyond = max(excess - 2 * typical for excess, typical in zip(match.excess, regime.typical(), strict=True))
    return beyond > NOTABLE + CHANCE / match.window.cells.events
