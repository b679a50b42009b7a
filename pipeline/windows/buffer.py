"""The rows of windows that are still open, and the record of them that a checkpoint keeps."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.batch import Batch, Dictionary

_SQUASH_ROWS = 1_000_000
"""The buffer is squashed when it has doubled and gained this many rows more."""
_SLACK = 50_000
"""Outdated rows of the journal, or unused values of the dictionaries, that are never worth a clean-up."""


class Buffer:
    """Holds the rows of open windows for all keys, and says what a checkpoint must add to its journal of them."""

    def __init__(self, squash: Callable[[Batch], Batch]) -> None:
        self.size = 0
        self._squash = squash
        self._squash_at = _SQUASH_ROWS
        self._parts: list[Batch] = []
        self._dictionaries: list[Dictionary] = []
        self._prune_at = _SLACK
        # Rows are journalled once as they come, and all are written anew when most of the journal is outdated.
        self._fresh: list[Batch] | None = None
        self._journalled = 0

    def add(self, rows: Batch) -> None:
        """`rows` already share one list of keys."""
        self._dictionaries = self._dictionaries or [Dictionary() for _ in rows.labels]
        labels = [shared.adopt(column) for shared, column in zip(self._dictionaries, rows.labels, strict=True)]
        rows = replace(rows, labels=labels)
        self._parts.append(rows)
        self.size += len(rows)
        if self._fresh is not None:
            self._fresh.append(rows)
            self._journalled += len(rows)
            if self._journalled > 2 * self.size + _SLACK:
                self._fresh = None
        if self.size > self._squash_at:
            self._reset(self._squash(self.rows()))
            self._squash_at = 2 * self.size + _SQUASH_ROWS
        elif sum(len(shared.values) for shared in self._dictionaries) > self._prune_at:
            self._reset(self.rows())

    def rows(self) -> Batch:
        """Everything that waits. At least one batch must have been added."""
        self._parts = [Batch.concat(self._parts)]
        return self._parts[0]

    def remove(self, chosen: NDArray[np.bool_], *, closed: bool) -> Batch:
        """Rows of `closed` windows may stay in the journal, since a restore knows them for closed."""
        rows = self.rows()
        self._parts = [rows.take(~chosen)]
        self.size = len(self._parts[0])
        if not closed or (not self.size and self._journalled):
            self._fresh = None
        count = len(rows) - self.size
        return rows.take(slice(count) if chosen[:count].all() else chosen)  # rows in time order need no copy

    def journal(self) -> tuple[bool, Batch | None]:
        """What has come since the last call; or, with True, rows that replace all that were journalled."""
        fresh = self._fresh
        self._fresh = []
        if fresh is None or sum(map(len, fresh)) > self.size:
            anew = True
            parts = self._parts
            self._journalled = self.size
        else:
            anew = False
            parts = fresh
        return anew, Batch.concat(parts) if any(map(len, parts)) else None

    def _reset(self, rows: Batch) -> None:
        """Starts again from these rows, and forgets the values that they do not use."""
        labels = [column.compact() for column in rows.labels]
        self._dictionaries = [Dictionary(column.values) for column in labels]
        labels = [
            replace(column, values=shared.values) for column, shared in zip(labels, self._dictionaries, strict=True)
        ]
        self._parts = [replace(rows, labels=labels)]
        self.size = len(rows)
        self._fresh = None
        self._prune_at = 2 * sum(len(column.values) for column in labels) + _SLACK
