"""Drops the rows that repeat an id within their key's window."""

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.batch import DUPLICATE, NO_ID, Batch, Reject

"""The cause that they are counted under. They are no dead letters, since nothing of them is lost."""


def drop_duplicates(rows: Batch, windows: NDArray[np.int64], field: str) -> tuple[Batch, list[Reject]]:
    """Of rows with one id, the earliest stays, and among those the first by content: never by order of arrival."""
    if rows.ids is None:
        return rows, []
    same = rows.ids, windows, rows.key.codes
    content = [column.compact(sort=True).codes for column in rows.labels] + list(rows.numbers.T)
    order = np.lexsort((*content, rows.time, *same))
    repeats = np.logical_and.reduce([column[order[1:]] == column[order[:-1]] for column in same])
    is_duplicate = np.zeros(len(rows), np.bool_)
    is_duplicate[order[1:][repeats]] = True
    is_duplicate &= rows.ids != NO_ID
    if not is_duplicate.any():
        return rows, []
    rejects = rows.take(is_duplicate).reject(DUPLICATE, f"its {field!r} is that of another record in its window")
    return rows.take(~is_duplicate), rejects
