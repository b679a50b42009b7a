"""The rows of windows that are still open, and the record of them that a checkpoint keeps."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.batch import Batch, Dictionary
from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.windows.clocks import NEVER

_SQUASH_ROWS = 1_000_000
"""The buffer is squashed when it has doubled and gained this many rows more."""
_SLACK = 50_000
"""Outdated rows of the journal, or unused values of the dictionaries, that are never worth a clean-up."""
_PART_ROWS = 32_768
"""Smaller parts are joined. Larger ones are left alone, so that a close copies little but what it takes."""


@dataclass(slots=True)
class _Part:
    """Rows that came together. Those that have left stay in place until they are most of them."""

    rows: Batch
    size: int
    is_gone: NDArray[np.bool_] | None = None

    def waiting(self) -> Batch:
        return self.rows if self.is_gone is None else self.rows.take(~self.is_gone)


class Buffer:
    """Holds the rows of open windows for all keys, and says what a checkpoint must add to its journal of them."""

    def __init__(self, squash: Callable[[Batch], Batch] | None) -> None:
        """`squash` gives the same data in fewer rows."""
        self.size = 0
        self._squash = squash
        self._squash_at = _SQUASH_ROWS
        self._parts: list[_Part] = []
        self._dictionaries: list[Dictionary] = []
        self._prune_at = _SLACK
        # Rows are journalled once as they come, and all are written anew when most of the journal is outdated.
        self._fresh: list[Batch] | None = None
        self._journalled = 0

    def add(self, rows: Batch) -> None:
        """`rows` already share one list of keys."""
        if rows.labels:
            self._dictionaries = self._dictionaries or [Dictionary() for _ in rows.labels]
            labels = [shared.adopt(column) for shared, column in zip(self._dictionaries, rows.labels, strict=True)]
            rows = replace(rows, labels=labels)
        self._parts.append(_Part(rows, len(rows)))
        self.size += len(rows)
        if self._fresh is not None:
            self._fresh.append(rows)
            self._journalled += len(rows)
            if self._journalled > 2 * self.size + _SLACK:
                self._fresh = None
        if self._squash and self.size > self._squash_at:
            self._reset(self._squash(self.rows()))
            self._squash_at = 2 * self.size + _SQUASH_ROWS
        elif sum(len(shared.values) for shared in self._dictionaries) > self._prune_at:
            self._reset(self.rows())

    def rows(self) -> Batch:
        """Everything that waits. At least one batch must have been added."""
        rows = Batch.concat([part.waiting() for part in self._parts])
        self._parts = [_Part(rows, len(rows))]
        return rows

    def view(self, keys: NDArray[np.int64]) -> Callable[[], Batch]:
        """What now waits of these keys, gathered only if it is asked for."""
        self._join_parts()
        parts = [(part.rows, part.is_gone) for part in self._parts]

        def gather() -> Batch:
            is_wanted = np.zeros(len(parts[0][0].key.values), np.bool_)
            is_wanted[keys] = True
            own = ((rows, is_wanted[rows.key.codes], is_gone) for rows, is_gone in parts)
            return Batch.concat([rows.take(mask if gone is None else mask & ~gone) for rows, mask, gone in own])

        return gather

    def drop(self, chosen: NDArray[np.bool_]) -> Batch:
        """Takes out those of `rows()` that belong to no window."""
        rows = self.rows()
        left = rows.take(~chosen)
        self._parts = [_Part(left, len(left))]
        self.size = len(left)
        self._fresh = None
        return rows.take(chosen)

    def close(self, limits: NDArray[np.int64], marks: NDArray[np.void]) -> Batch:
        """Takes out the rows before their key's limit, and notes the others in the `marks` of keys that have one.

        They may stay in the journal, since a restore knows them for closed.
        """
        self._join_parts()
        taken = []
        for part in self._parts:
            is_gone = np.zeros(len(part.rows), np.bool_) if part.is_gone is None else part.is_gone.copy()
            chosen = _choose(part.rows.key.codes, part.rows.time, is_gone, limits, marks)
            if len(chosen):  # rows in time order need no copy
                is_range = chosen[-1] - chosen[0] + 1 == len(chosen)
                taken.append(part.rows.take(slice(chosen[0], chosen[-1] + 1) if is_range else chosen))
                part.size -= len(chosen)
                part.is_gone = is_gone
            if 2 * part.size < len(part.rows):
                part.rows, part.is_gone = part.waiting(), None
        self.size = sum(part.size for part in self._parts)
        if not self.size and self._journalled:
            self._fresh = None
        return Batch.concat(taken or [self._parts[0].rows.take(slice(0))])

    def journal(self) -> tuple[bool, list[Batch]]:
        """What has come since the last call; or, with True, rows that replace all that were journalled."""
        fresh = self._fresh
        self._fresh = []
        if fresh is not None and sum(map(len, fresh)) <= self.size:
            return False, [Batch.concat(fresh)] if fresh else []
        self._journalled = self.size
        self._join_parts()
        return True, [part.waiting() for part in self._parts if part.size]

    def _join_parts(self) -> None:
        groups: list[list[_Part]] = []
        size = 0
        for part in self._parts:
            if not groups or (size and size + part.size > _PART_ROWS):
                groups.append([])
                size = 0
            groups[-1].append(part)
            size += part.size
        self._parts = [
            _Part(Batch.concat([part.waiting() for part in group]), sum(part.size for part in group))
            if group[1:]
            else group[0]
            for group in groups
        ]

    def _reset(self, rows: Batch) -> None:
        """Starts again from these rows, and forgets the values that they do not use."""
        labels = [column.compact() for column in rows.labels]
        self._dictionaries = [Dictionary(column.values) for column in labels]
        labels = [
            replace(column, values=shared.values) for column, shared in zip(labels, self._dictionaries, strict=True)
        ]
        self._parts = [_Part(replace(rows, labels=labels), len(rows))]
        self.size = len(rows)
        self._fresh = None
        self._prune_at = 2 * sum(len(column.values) for column in labels) + _SLACK


@kernel
def _choose(
    keys: NDArray[np.int32],
    times: NDArray[np.int64],
    is_gone: NDArray[np.bool_],
    limits: NDArray[np.int64],
    marks: NDArray[np.void],
) -> NDArray[np.int64]:
    """The rows that leave. See `Buffer.close`."""
    chosen = np.empty(len(times), np.int64)
    count = 0
    for row in range(len(times)):
        limit = limits[keys[row]]
        if limit == NEVER or is_gone[row]:
            continue
        mark, time = marks[keys[row]], times[row]
        if time < limit:
            is_gone[row] = True
            chosen[count] = row
            count += 1
            mark["latest"] = max(mark["latest"], time)
        else:
            mark["first"], mark["last"] = min(mark["first"], time), max(mark["last"], time)
    return chosen[:count]
