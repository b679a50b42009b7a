"""CompBlast as a detector."""

import math
from typing import ClassVar

import numpy as np
from msgspec import Struct

from regimewatch.pipeline.detectors.compblast.decompose import Decomposer
from regimewatch.pipeline.detectors.compblast.kernels import Floats
from regimewatch.pipeline.detectors.compblast.options import Options
from regimewatch.pipeline.detectors.compblast.regime import Regime, code_length
from regimewatch.pipeline.detectors.compblast.vocabulary import Cells, Labels, Vocabulary
from regimewatch.pipeline.detectors.protocol import Context, Findings, Part, Shift, State
from regimewatch.pipeline.tensors import EventWindows
from regimewatch.schemas.messages import Reason


class CompBlast:
    kinds: ClassVar[tuple[str, ...]] = ("events",)
    state_version: ClassVar[int] = 1
    Options: ClassVar[type[Struct]] = Options

    def __init__(self, context: Context, options: Options) -> None:
        self.context, self.options = context, options
        self.vocabulary = Vocabulary(context, options.max_values)
        self.decomposer = Decomposer(options)
        self.regimes: list[Regime] = []

    def update(self, windows: EventWindows) -> Findings:
        labels, scores, shifts = Labels(windows.values), np.full(len(windows), np.nan), []
        seen: dict[int, tuple[Cells, Floats]] = {}
        for at, window in enumerate(windows):
            if not len(window.counts):
                continue
            cells, changes = self.vocabulary.encode(window, labels)
            rows = len(self.vocabulary.names)
            self.decomposer.follow(changes)
            for regime in self.regimes:
                regime.follow(changes, rows)
            fit = self.decomposer.decompose(cells, rows, self.context.seed(window.start))
            self.decomposer.remember(cells, fit)
            own = code_length(cells, fit.estimate(cells)) + int((fit.counts >= 0.5).sum()) * (8 + math.log2(rows * 8))
            before = best = self.regimes[-1] if self.regimes else None
            if before:
                cost = before.bits(cells)
                scores[at] = (cost - fit.bits) / cells.events
                seen[at] = (cells, before.usual(cells))
                if cost > own:
                    best = min(self.regimes, key=lambda regime: regime.bits(cells))
                    best = best if best.bits(cells) <= own else None
            chosen = best or Regime.empty(len(self.regimes) + 1, rows, self.vocabulary.slots, self.options.components)
            chosen.add(cells, fit)
            if chosen is not before:
                self.regimes = [*(regime for regime in self.regimes if regime is not chosen), chosen]
                shifts.append(
                    Shift(at, window.start, chosen.number, not best, self._reasons(*seen[at]) if before else [])
                )
        return Findings(scores, lambda at: self._reasons(*seen[at]) if at in seen else [], shifts=shifts)

    def _reasons(self, cells: Cells, usual: Floats) -> list[Reason]:
        shares, reasons = cells.counts / cells.events, []
        for at in np.argsort(-shares * np.log(shares / (usual + 1e-6)))[:5]:
            field, value = self.context.fields[cells.fields[at]], self.vocabulary.names[cells.rows[at]] or None
            text = f"{field}={value} is {shares[at]:.0%} of events, usually {usual[at]:.0%}"
            reasons.append(Reason(field, value, float(shares[at]), float(usual[at]), text))
        return reasons

    def describe(self, regime: int) -> list[Part]:
        return []

    def dump(self) -> State:
        regimes = [regime.dump() for regime in self.regimes]
        return {"vocabulary": self.vocabulary.dump(), "decomposer": self.decomposer.dump(), "regimes": regimes}

    def load(self, state: State, version: int) -> None:
        self.vocabulary.load(state["vocabulary"])
        self.decomposer.load(state["decomposer"])
        self.regimes = [Regime(**regime) for regime in state["regimes"]]
