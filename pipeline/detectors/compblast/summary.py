"""What a detector has learnt, held still: the matrices A over all its regimes, and B for any events under them."""

from dataclasses import replace

import numpy as np

from regimewatch.pipeline.detectors.compblast.components import Components, code
from regimewatch.pipeline.detectors.compblast.detector import CompBlast
from regimewatch.pipeline.detectors.compblast.kernels import Floats, Index, Rows, Table, bits
from regimewatch.pipeline.detectors.compblast.vocabulary import Cells
from regimewatch.pipeline.detectors.wording import phrase

ACTIVITY_SWEEPS = 10
"""In which each slot's mix settles. It is drawn for people, so it gets more than a score does."""


class Summary:
    """Each regime has components of its own. To follow one through time, the most alike are merged until K are left.

    They are in order of size. It is good until the detector's next update.
    """

    def __init__(self, detector: CompBlast) -> None:
        self._vocabulary = detector.vocabulary
        self._regimes = [regime for regime in detector.library.regimes if regime.number]
        first, *others = (regime.components for regime in detector.library.regimes)
        merged = replace(first)
        for components in others:
            merged.combine(components)
        order = np.argsort(-merged.totals, kind="stable")
        self.components = Components(np.ascontiguousarray(merged.counts[:, order]), merged.totals[order])

    def matrix(self, field: int) -> tuple[list[str | None], Floats]:
        """An attribute's values, and its A as value by component. None is the pool of rare values, and comes last."""
        known = self._vocabulary.known[field]
        values: list[str | None] = [*sorted(known), None]
        counts = self.components.counts[[*(known[value] for value in sorted(known)), field]].astype(np.float64)
        return values, counts / np.maximum(counts.sum(axis=0), np.finfo(np.float32).tiny)

    def names(self) -> list[str]:
        """For each component, the value of each attribute that it is most made of."""
        tops = []
        for at, field in enumerate(self._vocabulary.context.fields):
            values, matrix = self.matrix(at)
            tops.append([phrase(field, values[row]) for row in matrix.argmax(axis=0).tolist()])
        return [", ".join(words) for words in zip(*tops, strict=True)]

    def rows(self, codes: Index, values: list[list[str]]) -> Rows:
        """Cell by attribute: each value's row in the vocabulary, or its pool's. Nothing is learnt."""
        columns = [
            np.array([known.get(value, field) for value in values[field]], np.int64)[codes[:, field]]
            for field, known in enumerate(self._vocabulary.known)
        ]
        return np.column_stack(columns)

    def cells(self, rows: Rows, counts: Rows, slot: Rows, slots: int) -> Cells:
        used, places = np.unique(rows, return_inverse=True)
        places = places.reshape(rows.shape)
        return Cells(
            index=np.ascontiguousarray(np.column_stack((slot, slots + places)), np.int32),
            weights=counts.astype(np.float32),
            slot_sizes=np.bincount(slot, counts, slots).astype(np.float64),
            events=float(counts.sum()),
            rows=used,
            fields=self._vocabulary.fields[used],
            counts=np.bincount(places.ravel(), counts.repeat(rows.shape[1])).astype(np.float64),
            sizes=np.array([len(known) + 1.0 for known in self._vocabulary.known]),
            unseen=np.zeros((rows.shape[1], 3)),
        )

    def shares(self, cells: Cells, sweeps: int = 1) -> Table:
        """Cell by component. With one sweep a cell's split depends on its own values alone."""
        return code(cells, self.components.table(cells)[0], sweeps).shares

    def activity(self, cells: Cells) -> Floats:
        """The matrix B in events, as slot by component."""
        events = np.zeros((len(cells.slot_sizes), len(self.components.totals)))
        np.add.at(events, cells.index[:, 0], self.shares(cells, ACTIVITY_SWEEPS) * cells.weights[:, None])
        return events

    def nearest(self, cells: Cells) -> tuple[int, float]:
        """The number of the regime that describes a window best, and the bits of eq. 5 under it."""
        costs = []
        for regime in self._regimes:
            table, usual = regime.components.table(cells)
            joint = code(cells, table).bits
            costs.append((joint + bits(usual, cells.counts.astype(np.float32)), regime.number, joint))
        _, number, joint = min(costs)
        return number, joint
