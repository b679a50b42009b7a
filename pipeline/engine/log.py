"""The log of closed windows, from which a key's state is made again after its last snapshot.

A shard numbers its keys in order of their first window, and 64 in a row make a *page*. An entry has what one commit
closed of one page. Keys that began together tend to report together, so an entry usually holds many.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core import state
from regimewatch.pipeline.core.ragged import Integers, group_bounds
from regimewatch.pipeline.windows.runs import EventRuns, Readings, Runs

VERSION = 1
PAGE_KEYS = 64
"""As many as a `bigint` has bits, since that is how a row says which of them it holds."""


class Entry(NamedTuple):
    """A row of the table `window_log`."""

    page: int
    members: int
    """A bit for each key of the page that it holds."""
    settings: str
    """The `Plan.digest` under which its windows were judged."""
    data: bytes


def member_bits(numbers: Integers) -> Integers:
    return np.int64(1) << numbers % PAGE_KEYS


def by_page(numbers: Integers) -> tuple[Integers, Integers, Integers]:
    """Of sorted numbers: the bounds of each page's, the pages, and their members."""
    bounds = group_bounds(numbers // PAGE_KEYS)
    return bounds, numbers[bounds[:-1]] // PAGE_KEYS, np.bitwise_or.reduceat(member_bits(numbers), bounds[:-1])


def entries(runs: Runs, seen: Integers, settings: str) -> Iterator[Entry]:
    """`runs.keys` are numbers in the shard, and `seen` says how many windows the key had had before each run."""
    if (runs.keys[1:] < runs.keys[:-1]).any():
        order = np.argsort(runs.keys, kind="stable")
        runs, seen = runs.take(order), seen[order]
    bounds, pages, members = by_page(runs.keys)
    for (low, high), page, own in zip(pairwise(bounds.tolist()), pages.tolist(), members.tolist(), strict=True):
        part = runs.between(low, high)
        data = state.pack([np.concatenate((part.keys, seen[low:high])), part.dump()], VERSION)
        yield Entry(page, own, settings, state.compress(data))


def read(stored: list[Entry], kind: str, since: NDArray[np.int64], what: str) -> Runs | None:
    """The runs of these entries that follow each key's first `since` windows, by its number in the shard.

    `since` is moved past them.
    """
    parts, seen = [], []
    for entry in stored:
        head, runs = state.unpack(entry.data, VERSION, what)
        parts.append((EventRuns if kind == "events" else Readings).load(head[: len(head) // 2], runs))
        seen.append(head[len(head) // 2 :])
    whole: Runs = type(parts[0]).concat(parts)  # type: ignore[arg-type]
    chosen = np.flatnonzero(np.concatenate(seen) >= since[whole.keys])
    if not len(chosen):
        return None
    merged = whole.merged(chosen)
    since[merged.keys] += merged.lengths
    return merged
