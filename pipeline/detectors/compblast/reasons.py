"""Reasons and descriptions, in the stream's own words."""

from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from regimewatch.pipeline.detectors import wording
from regimewatch.pipeline.detectors.compblast.components import Components
from regimewatch.pipeline.detectors.compblast.excess import Match
from regimewatch.pipeline.detectors.compblast.kernels import Floats
from regimewatch.pipeline.detectors.compblast.vocabulary import Vocabulary
from regimewatch.pipeline.detectors.protocol import Part
from regimewatch.pipeline.detectors.wording import percent
from regimewatch.schemas.messages import Reason

MAX_REASONS = 5
"""Reasons for a window, and values for each attribute of a component."""
PAIRED_VALUES = 40
"""The commonest values of each attribute that are tried in pairs."""
PAIR_CHANCE_BITS = 12.0
"""Bits that a pair needs: there are many, so some always look odd."""

Ranked = list[tuple[float, Reason]]
MIN_REASON_SHARE = 0.05
"""A reason is given only if it has this share of the best one's weight."""
PAIR_GAIN_FACTOR = 1.2
"""A pair must be this many times as surprising as either of its values."""
PAIR_FIT_FACTOR = 1.5
"""A pair counts for at most this multiple of the surprise that the window's components show in it."""
MIN_PART_SHARE = 0.01
"""The least share of a component, or of a value in one, that a description names."""


def _surprise(observed: ArrayLike, expected: ArrayLike) -> Floats:
    """One value's part of the divergence in bits an event, positive for a fall as for a rise."""
    now, usual = np.maximum(observed, 1e-12), np.maximum(expected, 1e-12)
    return np.asarray((now * np.log(now / usual) - now + usual) / np.log(2))


def _reason(field: str, value: str | None, phrase: str, observed: float, expected: float) -> Reason:
    text = f"{phrase} is {percent(observed)} of events, usually {percent(expected)}"
    return Reason(field, value, float(observed), float(expected), text)


class Comparison:
    """A window beside a regime, kept so that it can be explained after the regime has moved on."""

    __slots__ = ("absent", "fields", "match", "names", "observed", "owners", "rows", "unseen", "usual")

    def __init__(self, match: Match, vocabulary: Vocabulary, thorough: bool) -> None:
        """If `thorough`, pairs and vanished values are found too, which costs too much for every window."""
        cells = match.window.cells
        self.rows = cells.rows
        self.owners = cells.fields
        self.unseen = cells.unseen
        self.observed = cells.counts / cells.events
        self.usual = match.usual
        self.fields = vocabulary.context.fields
        self.names = vocabulary.names
        self.match = match if thorough else None
        self.absent: list[tuple[int, int, float]] = []
        if thorough:
            components = match.regime.components
            shares = components.counts.sum(axis=1) / components.events
            shares[match.window.cells.rows] = 0
            rows = [row for row in np.argsort(-shares, kind="stable")[:MAX_REASONS].tolist() if shares[row] > 0]
            self.absent = [(row, int(vocabulary.fields[row]), float(shares[row])) for row in rows]

    def reasons(self) -> list[Reason]:
        singles = _surprise(self.observed, self.usual)
        ranked = self._singles(singles) + (self._pairs(self.match, singles) if self.match else [])
        ranked.sort(key=lambda item: -item[0])
        best = max((weight for weight, _ in ranked), default=0.0)
        return [reason for weight, reason in ranked[:MAX_REASONS] if weight >= MIN_REASON_SHARE * best]

    def _singles(self, singles: Floats) -> Ranked:
        ranked: Ranked = []
        bursts = set()
        # Many new values are one piece of news, though each is too rare to rank.
        for m, (now, expected, count) in enumerate(self.unseen.tolist()):
            if count > 1 and now > 2 * expected:
                text = f"{self.fields[m]} has values never seen before in {percent(now)} of events"
                reason = Reason(self.fields[m], None, now, expected, f"{text}, usually {percent(expected)}")
                weight = float(singles[self.owners == m].sum()) * now + float(_surprise(now, max(expected, 0.002)))
                ranked.append((weight, reason))
                bursts.add(m)
        top = np.argsort(-singles, kind="stable")[: 2 * MAX_REASONS]
        columns = (self.rows, self.owners, self.observed, self.usual, singles)
        moved = list(zip(*(column[top].tolist() for column in columns), strict=True))
        moved += [(row, m, 0.0, share, float(_surprise(0.0, share))) for row, m, share in self.absent]
        for row, m, now, expected, weight in moved:
            if row not in bursts:  # row m is attribute m's pool
                field = self.fields[m]
                name = self.names[row]
                ranked.append((weight, _reason(field, name or None, wording.phrase(field, name), now, expected)))
        return ranked

    def _pairs(self, match: Match, singles: Floats) -> Ranked:
        """Pairs that moved more than either of their values, in the events and in the window's components alike."""
        cells = match.window.cells
        candidate = match.window.candidate
        slots = len(cells.slot_sizes)
        models = [
            (table[slots:].astype(np.float64), mix / mix.sum())
            for table, mix in (
                (match.table, match.table[0]),
                (candidate.table, candidate.counts[:slots].sum(axis=0)),
            )
        ]
        named = [at for at in np.argsort(-cells.counts, kind="stable").tolist() if self.names[cells.rows[at]]]
        tops = [np.array(named, np.int64)[cells.fields[named] == m][:PAIRED_VALUES] for m in range(len(self.fields))]
        places = np.full(len(match.table), PAIRED_VALUES)
        for top in tops:
            places[slots + top] = np.arange(len(top))
        columns = places[cells.index[:, 1:]]
        ranked: Ranked = []
        for (m, left), (n, right) in combinations(enumerate(tops), 2):
            flat = np.bincount(
                columns[:, m] * (PAIRED_VALUES + 1) + columns[:, n], cells.weights, (PAIRED_VALUES + 1) ** 2
            )
            observed = flat.reshape(PAIRED_VALUES + 1, -1)[: len(left), : len(right)] / cells.events
            expected, fitted = (np.einsum("ak,bk->ab", table[left] * mix, table[right]) for table, mix in models)
            weights = np.minimum(_surprise(observed, expected), PAIR_FIT_FACTOR * _surprise(fitted, expected))
            least = np.maximum(
                PAIR_GAIN_FACTOR * np.maximum.outer(singles[left], singles[right]), PAIR_CHANCE_BITS / cells.events
            )
            weights[(weights < least) | (observed < expected)] = 0
            for at in np.argsort(-weights, axis=None, kind="stable")[:2].tolist():
                a, b = divmod(at, len(right))
                if weights[a, b]:
                    first, second = self.names[cells.rows[left[a]]], self.names[cells.rows[right[b]]]
                    phrase = f"{self.fields[m]}={first} with {self.fields[n]}={second}"
                    field = f"{self.fields[m]} & {self.fields[n]}"
                    value = f"{first} & {second}"
                    ranked.append((float(weights[a, b]), _reason(field, value, phrase, observed[a, b], expected[a, b])))
        return ranked


def parts(components: Components, vocabulary: Vocabulary) -> list[Part]:
    """The top values of each attribute in each component that holds 1% of the events, largest component first."""
    result = []
    members = [np.flatnonzero(vocabulary.fields == m) for m in range(len(vocabulary.context.fields))]
    for number, k in enumerate(np.argsort(-components.totals, kind="stable").tolist(), 1):
        if (share := float(components.totals[k]) / components.events) < MIN_PART_SHARE:
            break
        for field, rows in zip(vocabulary.context.fields, members, strict=True):
            weights = np.minimum(components.counts[rows, k] / components.totals[k], 1)
            for place, at in enumerate(np.argsort(-weights, kind="stable")[:MAX_REASONS].tolist()):
                if not place or weights[at] >= MIN_PART_SHARE:
                    result.append(Part(number, share, field, vocabulary.names[rows[at]] or None, float(weights[at])))
    return result
