"""CompBlast as a detector: each window is decomposed, scored against the normal regimes, and placed in one."""

from typing import ClassVar

import numpy as np
from msgspec import Struct

from regimewatch.pipeline.detectors.compblast.decompose import Decomposer
from regimewatch.pipeline.detectors.compblast.evidence_rule import EvidenceRule
from regimewatch.pipeline.detectors.compblast.excess import Matches, Window, WindowScore
from regimewatch.pipeline.detectors.compblast.library import Library
from regimewatch.pipeline.detectors.compblast.options import Options as Settings
from regimewatch.pipeline.detectors.compblast.paper_rule import PaperRule
from regimewatch.pipeline.detectors.compblast.reasons import Comparison, parts
from regimewatch.pipeline.detectors.compblast.sketches import sketch
from regimewatch.pipeline.detectors.compblast.upgrade import library_from_version_1
from regimewatch.pipeline.detectors.compblast.vocabulary import Labels, Vocabulary
from regimewatch.pipeline.detectors.protocol import Context, Findings, Part, Shift, State
from regimewatch.pipeline.tensors import EventWindow, EventWindows
from regimewatch.schemas.durations import DAY


class CompBlast:
    """Finds regimes and strange windows in the mix of an event stream (Nakamura and others; see docs/compblast.md).

    B-Decomp (Algorithm 1) splits each window among latent components. The score is the bits an event that the nearest
    normal regime wastes beside them. B-Compress (Algorithm 2, or the default rule in its place) picks the regime.
    """

    kinds: ClassVar[tuple[str, ...]] = ("events",)
    state_version: ClassVar[int] = 2
    Options: ClassVar[type[Struct]] = Settings
    adjustable: ClassVar[tuple[str, ...]] = ("sampler",)

    def __init__(self, context: Context, options: Settings) -> None:
        self.context = context
        self.window_length = context.slots * context.slot
        self.layout = [options.rule, options.components, context.slots, list(context.fields)]
        self.vocabulary = Vocabulary(context, options.max_values)
        self.decomposer = Decomposer(options)
        self.library: Library = (PaperRule if options.rule == "paper" else EvidenceRule)(context, options)

    def update(self, windows: EventWindows) -> Findings:
        labels = Labels(windows.values)
        scores = np.full(len(windows), np.nan)
        notable = np.zeros(len(windows), np.bool_)
        shifts: list[Shift] = []
        comparisons: dict[int, Comparison] = {}
        for at, events in enumerate(windows):
            if not len(events.counts):
                continue
            matches = Matches(self._decompose(events, labels))
            before = matches[self.library.last_reported()] if self.library.regimes else None
            if before:
                nearest = self._nearest(matches)
                scores[at] = nearest.score
                notable[at] = nearest.is_notable
                comparisons[at] = Comparison(nearest.match, self.vocabulary, thorough=nearest.is_notable)
            if move := self.library.place(matches):
                reasons = (
                    Comparison(before, self.vocabulary, thorough=True).reasons() if before and not move.merged else []
                )
                shifts.append(Shift(at, move.at, move.regime, move.is_new, reasons, move.earlier, move.merged))
        return Findings(scores, lambda at: comparisons[at].reasons() if at in comparisons else [], notable, shifts)

    def _decompose(self, events: EventWindow, labels: Labels) -> Window:
        cells, changes = self.vocabulary.encode(events, labels)
        rows = len(self.vocabulary.names)
        if changes:
            self.decomposer.follow(changes)
            self.library.follow(changes, rows)
        candidate = self.decomposer.decompose(cells, rows, self.context.seed(events.start))
        return Window(
            start=events.start,
            length=events.end - events.start,
            ordinal=self.vocabulary.windows,
            cells=cells,
            candidate=candidate,
            rows=rows,
            tallies=cells.counts.astype(np.float32),
            sketch=sketch(cells, by_time_of_day=self.window_length >= DAY),
        )

    def _nearest(self, matches: Matches) -> WindowScore:
        """The window under the normal regime in which it is least strange; the latest, if that will do."""
        *others, latest = self.library.normal()
        nearest = matches[latest].score(thorough=latest is self.library.regimes[-1])
        if not nearest.is_notable:
            return nearest
        scores = [matches[regime].score(thorough=False) for regime in others]
        return min([*scores, nearest], key=lambda each: each.score)

    def describe(self, regime: int) -> list[Part]:
        stored = (candidate for candidate in self.library.regimes if candidate.number == regime)
        return next((parts(found.components, self.vocabulary) for found in stored), [])

    def dump(self) -> State:
        return {
            "layout": list(self.layout),
            "vocabulary": self.vocabulary.dump(),
            "decomposer": self.decomposer.dump(),
            "library": self.library.dump(),
        }

    def load(self, state: State, version: int) -> None:
        if state["layout"] != self.layout:
            # The tables mean nothing under these options. Learn afresh, but reuse no regime's number.
            self.library.founded = state["library"]["founded"]
            return
        self.vocabulary.load(state["vocabulary"])
        self.decomposer.load(state["decomposer"])
        library = state["library"]
        if version == 1:
            library = library_from_version_1(library, self.window_length)
        self.library.load(library)
