"""From a window's labels to rows of the model's tables, within a cap for each attribute.

Row `m` is attribute `m`'s pool. It stands for values seen only once so far, and for those beyond the cap, so an
identifier is one constant value to the model, and a burst of new values is a rise in the pool's share.
"""

import logging
import math
from dataclasses import dataclass, field
from functools import cache
from itertools import islice

import numpy as np

from regimewatch.pipeline.detectors.compblast.kernels import Floats, Index, Rows, Table, arrange, tally
from regimewatch.pipeline.detectors.protocol import Context, State
from regimewatch.pipeline.tensors import OVERFLOW, EventWindow

MAX_SLOTS = 128
"""Beyond this, neighbouring slots share a mix of components."""
STALE_WINDOWS = 256
"""Windows without a sighting, after which a value of a full attribute gives up its row."""
IDENTIFIER_SHARE = 0.8
"""An attribute is taken for an identifier while this share of its events bring values never seen before."""
WARN_AFTER_VALUES = 500
"""New values before a warning: a large vocabulary looks like an identifier at first."""
STRIDE_SHARE = 0.618
"""Of a window's cells, between two that were neighbours. The golden ratio spreads them evenly."""
NOVELTY_MEMORY_WINDOWS = 8
"""The windows of which an attribute's share of new values is the mean."""


@dataclass(slots=True)
class Cells:
    """A window as the kernels take it."""

    index: Index
    weights: Table
    slot_sizes: Floats
    events: float
    rows: Rows
    """The vocabulary's rows that the window holds, in the order of its table."""
    fields: Rows
    """The attribute of each of those rows."""
    counts: Floats
    """The events on each."""
    sizes: Floats
    """How many rows each attribute has in the vocabulary."""
    unseen: Floats
    """For each attribute: the share of events with a value never seen before, its usual size, and how many values."""


@dataclass(slots=True)
class Changes:
    """What a window did to the vocabulary, for the tables to follow."""

    retired: list[tuple[int, int]] = field(default_factory=list)
    """Rows whose counts go to a pool, as (row, attribute)."""
    promoted: list[tuple[int, int]] = field(default_factory=list)
    """Rows of values that had been counted in a pool, likewise."""
    admitted: bool = False

    def __bool__(self) -> bool:
        return self.admitted or bool(self.retired)


class Labels:
    """Scratch space for one run. Zeroed memory is mapped lazily, so labels that no window uses cost nothing."""

    def __init__(self, values: list[list[str]]) -> None:
        self.offsets = np.cumsum([0, *map(len, values)])
        self.marks = np.zeros(self.offsets[-1], np.int32)
        self.rows = np.zeros(self.offsets[-1], np.int64)  # 0 is a pool, so it can mean "look it up"


class Vocabulary:
    """The values that a key has seen, each with its row in the model's tables."""

    def __init__(self, context: Context, cap: int) -> None:
        self.context = context
        self.cap = cap
        self.slots = min(context.slots, MAX_SLOTS)
        count = len(context.fields)
        self.names: list[str | None] = [None] * count
        self.fields = np.arange(count)
        self.last_seen = np.zeros(count, np.int64)
        self.free: list[int] = []
        self.known: list[dict[str, int]] = [{} for _ in range(count)]
        self.waiting: list[dict[str, None]] = [{} for _ in range(count)]
        self.novelty = np.zeros(count)
        self.arrivals = [0] * count
        self.windows = 0

    def encode(self, window: EventWindow, labels: Labels) -> tuple[Cells, Changes]:
        """Learn a window's new values, and lay out its cells."""
        codes = np.ascontiguousarray(window.codes, np.int32)
        counts = np.ascontiguousarray(window.counts, np.int64)
        most = min(codes.size, len(labels.marks))
        used = np.empty(most, np.int64)
        tallies = np.empty(most, np.int64)
        size = tally(codes, counts, labels.offsets, labels.marks, used, tallies)
        used = used[:size]
        tallies = tallies[:size]
        totals = tallies.astype(np.float64)
        events = float(np.add.reduce(totals)) / len(self.known)
        changes = Changes()
        unseen = np.zeros((len(self.known), 3))
        self.windows += 1
        rows = labels.rows[used]
        if np.count_nonzero(rows) == size:
            self.last_seen[rows] = self.windows
            self.novelty -= self.novelty * self._novelty_rate()
            places = np.arange(self.slots, self.slots + size, dtype=np.int32)
        else:
            rows = self._look_up(window.values, labels, used, tallies, events, unseen, changes)
            rows, places, totals = _merge(rows, tallies, len(self.known))
            places += self.slots

        cells = len(counts)
        index = np.empty((cells, codes.shape[1] + 1), np.int32)
        weights = np.empty(cells, np.float32)
        slot = window.slot
        slot_sizes = np.zeros(self.slots)
        if self.slots < self.context.slots:
            slot = (slot.astype(np.int64) * self.slots // self.context.slots).astype(np.int32)
        stride = max(1, round(cells * STRIDE_SHARE))
        while math.gcd(stride, cells) > 1:
            stride += 1
        slot = np.ascontiguousarray(slot, np.int32)
        arrange(slot, codes, counts, labels.offsets, labels.marks, places, index, weights, slot_sizes, stride)
        labels.marks[used] = 0
        sizes = np.array([len(known) + 1.0 for known in self.known])
        return Cells(index, weights, slot_sizes, events, rows, self.fields[rows], totals, sizes, unseen), changes

    def _novelty_rate(self) -> float:
        """The weight of this window in `novelty`. The first has none, as all its values are new."""
        return 0.0 if self.windows == 1 else 1 / min(self.windows - 1, NOVELTY_MEMORY_WINDOWS)

    def _look_up(
        self,
        values: list[list[str]],
        labels: Labels,
        used: Rows,
        tallies: Rows,
        events: float,
        unseen: Floats,
        changes: Changes,
    ) -> Rows:
        """The row of each of the `used` labels. Admits new values, and fills in `unseen` and `changes`."""
        rows = labels.rows[used]
        missing = np.flatnonzero(rows == 0)
        owners = np.searchsorted(labels.offsets, used[missing], "right") - 1
        codes = used[missing] - labels.offsets[owners]
        unknown: list[list[tuple[int, str, int]]] = [[] for _ in self.known]
        for at, m, code, count in zip(*(a.tolist() for a in (missing, owners, codes, tallies[missing])), strict=True):
            name = values[m][code]
            if row := self.known[m].get(name):
                rows[at] = row
            else:
                unknown[m].append((-count, name, at))
        self.last_seen[rows[rows >= len(self.known)]] = self.windows
        for m, arrivals in enumerate(unknown):
            fresh = [-count for count, name, _ in arrivals if name not in self.waiting[m]]
            overflow = any(name == OVERFLOW for _, name, _ in arrivals)
            fresh_share = sum(fresh) / events
            unseen[m] = fresh_share, self.novelty[m], len(fresh) + overflow
            was_churning = self.novelty[m] > IDENTIFIER_SHARE
            self.novelty[m] -= (self.novelty[m] - fresh_share) * self._novelty_rate()
            if arrivals:
                if self.novelty[m] > IDENTIFIER_SHARE and not was_churning:
                    self._retire(m, 1, changes)
                self._admit(m, sorted(arrivals), rows, changes)
        if changes.retired:
            labels.rows = np.zeros(len(labels.rows), np.int64)
        labels.rows[used] = np.where(rows < len(self.known), 0, rows)
        return rows

    def _admit(self, m: int, arrivals: list[tuple[int, str, int]], rows: Rows, changes: Changes) -> None:
        """Give a row to each value that repeats, commonest first, and pool the others."""
        known = self.known[m]
        waiting = self.waiting[m]
        churning = self.novelty[m] > IDENTIFIER_SHARE
        if len(known) + len(arrivals) > self.cap:
            self._retire(m, STALE_WINDOWS, changes)
        for count, name, at in arrivals:
            returns = name in waiting
            if name == OVERFLOW:
                rows[at] = m
                self.arrivals[m] -= count
            elif len(known) < self.cap and (returns or (count < -1 and not churning)):
                rows[at] = known[name] = self._new_row(m, name)
                changes.admitted = True
                if returns:
                    del waiting[name]
                    changes.promoted.append((known[name], m))
            else:
                rows[at] = m
                waiting[name] = None
                self.arrivals[m] += not returns
        for name in list(islice(waiting, max(0, len(waiting) - self.cap))):
            del waiting[name]
        if churning and self.arrivals[m] >= WARN_AFTER_VALUES:
            warn_of_identifier(self.context.stream, self.context.fields[m])

    def _new_row(self, m: int, name: str) -> int:
        if not self.free:
            size = len(self.names)
            more = max(4, len(self.names) // 8)
            self.free = list(range(size + more - 1, size - 1, -1))
            self.names += [None] * more
            self.fields = np.concatenate((self.fields, np.full(more, -1)))
            self.last_seen = np.concatenate((self.last_seen, np.zeros(more, np.int64)))
        row = self.free.pop()
        self.names[row] = name
        self.fields[row] = m
        self.last_seen[row] = self.windows
        return row

    def _retire(self, m: int, age: int, changes: Changes) -> None:
        """Free the rows of attribute `m` that have not been seen for `age` windows."""
        stale = np.flatnonzero((self.fields == m) & (self.last_seen <= self.windows - age)).tolist()
        if len(stale) > 1:  # the pool is always among them
            self.names = list(self.names)  # earlier windows are explained with the old names
        for row in stale:
            if (name := self.names[row]) is not None:
                del self.known[m][name]
                self.names[row] = None
                self.fields[row] = -1
                self.free.append(row)
                changes.retired.append((row, m))

    def dump(self) -> State:
        return {
            "names": list(self.names),
            "fields": self.fields.astype(np.int16),
            "last_seen": self.last_seen.copy(),
            "free": list(self.free),
            "waiting": [list(waiting) for waiting in self.waiting],
            "novelty": self.novelty.copy(),
            "arrivals": list(self.arrivals),
            "windows": self.windows,
        }

    def load(self, state: State) -> None:
        self.names = list(state["names"])
        self.free = list(state["free"])
        self.fields = state["fields"].astype(np.int64)
        self.last_seen = state["last_seen"].copy()
        self.waiting = [dict.fromkeys(waiting) for waiting in state["waiting"]]
        self.novelty = state["novelty"].copy()
        self.windows = state["windows"]
        self.arrivals = list(state["arrivals"])
        self.known = [{} for _ in self.waiting]
        for row, (name, m) in enumerate(zip(self.names, self.fields.tolist(), strict=True)):
            if name is not None:
                self.known[m][name] = row


@cache
def warn_of_identifier(stream: str, attribute: str) -> None:
    """Cached, so that a process says it once however many keys the stream has."""
    logging.getLogger("regimewatch").warning(
        "Stream %r: the values of %r hardly ever repeat, so they say nothing about regimes. "
        "If it is an identifier, remove it from `attributes`.",
        stream,
        attribute,
    )


def _merge(rows: Rows, tallies: Rows, pools: int) -> tuple[Rows, Index, Floats]:
    """Distinct rows in order of first appearance, each label's place among them, and their events."""
    first = np.arange(len(rows))
    pooled = np.flatnonzero(rows < pools)
    leaders = np.full(pools, len(rows))
    np.minimum.at(leaders, rows[pooled], pooled)
    first[pooled] = leaders[rows[pooled]]
    kept = first == np.arange(len(rows))
    places = (np.cumsum(kept, dtype=np.int32) - 1)[first]
    return rows[kept], places, np.bincount(places, tallies).astype(np.float64, copy=False)
