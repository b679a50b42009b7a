"""A worker's engine: it stores few snapshots and a log of the windows since, and holds only so many keys in memory."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.core.ragged import Integers
from regimewatch.pipeline.engine import log
from regimewatch.pipeline.engine.engine import Checkpoint, Engine
from regimewatch.pipeline.engine.history import RegimeCount
from regimewatch.pipeline.engine.judge import Judge
from regimewatch.pipeline.engine.keys import NO_NUMBER
from regimewatch.pipeline.engine.log import PAGE_KEYS, Entry
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.engine.results import Results
from regimewatch.pipeline.windows.clocks import FOREVER
from regimewatch.pipeline.windows.runs import Readings, Runs
from regimewatch.pipeline.windows.windower import Closed
from regimewatch.schemas.errors import StateError

if TYPE_CHECKING:
    from regimewatch.pipeline.engine.quiet import Quiet

SNAPSHOT_WINDOWS = 24
"""A page gets snapshots when its keys have logged this many windows each, or up to twice as many.

A snapshot is as large as fifty windows of the log, and each window adds about 5 µs to a key's recovery. Pages differ,
so that a fleet that began at once does not ask for all of its snapshots at once.
"""
EVICTED_SNAPSHOT_WINDOWS = 12
"""The same for a page whose keys do not all fit in memory, and so are replayed for every window.

The CPU time of replays and snapshots together is about level from 8 to 20. Postgres's log is mostly snapshots.
"""
_SNAPSHOT_BYTES = 2**26
"""Of the pages that one save takes up. The others wait for a later one."""
_STALE_WINDOWS = 3
"""A key that is so far behind the others is the first to leave memory."""


class StoredKeys(NamedTuple):
    """A shard's rows of the table `checkpoints` without their states, as columns, in order of number."""

    key: Sequence[str]
    number: Sequence[int]
    closed: Sequence[int]
    latest: Sequence[int]
    windows: Sequence[int]
    snapshot_windows: Sequence[int]
    warm: Sequence[bool]
    warmup_left: Sequence[int]
    retired: Sequence[bool]


class Store(Protocol):
    """Where what `save` gave can be read again."""

    def keys(self) -> StoredKeys: ...

    def journal(self) -> Iterator[Batch]: ...

    def states(self, keys: Sequence[str]) -> Mapping[str, bytes]: ...

    def log(self, pages: Integers, members: Integers) -> list[Entry]:
        """The entries that hold any of these members of each page, oldest first."""

    def settings(self, digest: str) -> dict[str, Any]:
        """The `Plan.settings` of an entry."""


@dataclass(frozen=True, slots=True)
class Saved:
    """What must be stored, in one transaction, for an engine to go on from here."""

    results: Results
    journal: tuple[bool, list[Batch]]
    """Whether the stored rows of open windows are to be replaced, and the rows to add."""
    numbers: dict[str, int]
    """Of the keys that have changed or get a snapshot."""
    newly_numbered: list[str]
    snapshots: Iterator[Checkpoint]
    marks: dict[str, Any]
    """Columns of `checkpoints`, for the keys that have changed and get no snapshot."""
    regime_counts: dict[str, Any]
    """Columns of `regimes`, for what quiet windows have added after all that the results say."""
    entries: list[Entry]
    cleared: list[int]
    """The pages whose log is no longer needed."""


class LoggedEngine(Engine):
    """A key's stored state is its last snapshot, and the windows that it has closed since.

    A key with news gets a snapshot in the same save. So the log holds only windows in which nothing happened, and
    needs no verdicts, timeouts or requests to be replayed exactly. Nothing is replayed until the key is next needed.
    """

    min_bulk_keys = 8
    """Monitors serve so few as quickly, and a small deployment need not wait for the bulk kernel to compile."""

    def __init__(self, plan: Plan, store: Store, now: int) -> None:
        super().__init__(plan, forgiving=True)
        self._store = store
        self._unlogged: list[tuple[Runs, Integers]] = []  # each with the windows that its keys had had before
        self._logged_bytes: dict[int, int] = {}  # by page
        stored = store.keys()
        marks = dict(zip(stored.key, zip(stored.closed, stored.latest, strict=True), strict=True))
        self.windower.restore(marks, store.journal(), now)
        own = self.keys[: len(marks)]  # any others have only open rows
        own["is_stored"] = True
        own["is_warm"], own["is_retired"] = stored.warm, stored.retired
        for name in ("number", "windows", "snapshot_windows", "warmup_left"):
            own[name] = getattr(stored, name)
        numbered = np.flatnonzero(own["number"] != NO_NUMBER)
        self._next_number = int(own["number"].max(initial=NO_NUMBER)) + 1
        self._by_number = np.full((self._next_number // PAGE_KEYS + 1) * PAGE_KEYS, NO_NUMBER)
        self._by_number[own["number"][numbered]] = numbered

    def save(self) -> Saved:
        own = self.keys
        changed = np.flatnonzero(own["is_changed"]) if self.unsaved else np.zeros(0, np.int64)
        newly_numbered = self._number(changed)
        cleared, due = self._due_pages(changed)
        self._fetch(self._names(due))
        is_snapshot = own["needs_snapshot"][changed] | (not self._plan.is_logged)
        self._fetch(self._names(changed[is_snapshot]))
        snapshots = np.union1d(due, changed[is_snapshot])
        own["snapshot_windows"][snapshots] = own["windows"][snapshots]
        own["is_stored"][snapshots] = True
        own["needs_snapshot"][snapshots] = own["was_evicted"][snapshots] = False
        own["is_changed"][changed] = False
        self.unsaved = 0
        marked, every = np.setdiff1d(changed, snapshots, assume_unique=True), np.union1d(changed, snapshots)
        closed, latest = self.windower.marks(marked)
        marks = {"key": self._names(marked), "closed": closed, "latest": latest, "warm": own["is_warm"][marked]}
        return Saved(
            self.take_results(),
            self.windower.buffer.journal(),
            dict(zip(self._names(every), own["number"][every].tolist(), strict=True)),
            self._names(newly_numbered),
            self._snapshots(snapshots),
            marks | {name: own[name][marked] for name in ("windows", "warmup_left")},
            self._take_counts(changed),
            self._entries(),
            cleared,
        )

    def evict(self, memory: int) -> None:
        """Forgets states that are stored, until the rest take about so many bytes.

        A fleet reports in rounds, so the least recently used key is the next to be needed. Hence only keys that have
        fallen behind go first, and then always the same ones: those that came last.
        """
        if self.judge.size <= memory:
            return
        own = self.keys
        held = np.flatnonzero(own["is_in_memory"] & ~own["is_changed"])[::-1]
        closed, _ = self.windower.marks(held)
        if len(held):
            is_stale = closed < np.median(closed) - _STALE_WINDOWS * self._plan.stream.window
            held = np.concatenate((held[is_stale][np.argsort(closed[is_stale])], held[~is_stale]))
        count = 0
        while count < len(held) and self.judge.size > memory:
            if (key := self.windower.keys[held[count]]) in self.judge:
                self.judge.forget(key)
            count += 1
        own["is_in_memory"][held[:count]] = False
        own["was_evicted"][held[:count]] = True

    def _release(self, keys: Sequence[str]) -> None:
        if self._is_bulk:
            self.judge.pack(keys)

    def _note_runs(self, closed: Closed) -> None:
        assert closed.runs is not None
        own = self.keys
        if self._plan.is_logged:
            self._unlogged.append((closed.runs, own["windows"][closed.runs.keys]))
        if closed.arrivals.has_ended and not self._plan.has_bulk_path:  # the log does not say that a run was cut short
            own["needs_snapshot"][closed.runs.keys] = True

    def _report_quiet(self, numbers: Integers, quiet: "Quiet") -> None:
        """In columns."""
        own, scored = self.keys, quiet.scored
        self._results.scored.append(scored)
        own["regime"][numbers] = quiet.heads["regime"]
        own["uncounted"][numbers] += scored.lengths
        own["last_seen"][numbers] = scored.last_ends
        for at, parts in quiet.parts.items():
            count = self._take_count(numbers[at])
            self._results.regime_counts.append(
                replace(count, first_seen=int(quiet.heads["since"][at]), parts=parts or None)
            )

    def _before_monitors(self, numbers: Integers) -> None:
        """A shift may date the end of a regime back, so what was added to it before must be told first."""
        self._results.regime_counts += map(self._take_count, numbers[self.keys["uncounted"][numbers] > 0].tolist())

    def _take_count(self, number: int) -> RegimeCount:
        own = self._keys[number]
        last_seen, windows = int(own["last_seen"]), int(own["uncounted"])
        own["uncounted"] = 0
        return RegimeCount(self.windower.keys[number], int(own["regime"]), last_seen, last_seen, windows)

    def _take_counts(self, changed: Integers) -> dict[str, Any]:
        own = self.keys
        counted = changed[own["uncounted"][changed] > 0]
        columns = {"key": self._names(counted), "windows": own["uncounted"][counted]}
        own["uncounted"][counted] = 0
        return columns | {name: own[name][counted] for name in ("regime", "last_seen")}

    def _number(self, changed: Integers) -> Integers:
        """Gives those that had no number yet."""
        own = self.keys
        new: Integers = changed[own["number"][changed] == NO_NUMBER]
        numbers = self._next_number + np.arange(len(new))
        self._next_number += len(new)
        if self._next_number > len(self._by_number):
            more = (self._next_number // PAGE_KEYS + 1) * PAGE_KEYS
            self._by_number = np.concatenate((self._by_number, np.full(more, NO_NUMBER)))
        own["number"][new] = numbers
        own["needs_snapshot"][new] = True
        self._by_number[numbers] = new
        return new

    def _due_pages(self, changed: Integers) -> tuple[list[int], Integers]:
        """Those whose log has grown long, and their keys that have anything in it."""
        own = self.keys
        pages = np.unique(own["number"][changed] // PAGE_KEYS).astype(np.int64)
        members = self._by_number.reshape(-1, PAGE_KEYS)[pages]
        logged = (own["windows"][members] - own["snapshot_windows"][members]) * (members != NO_NUMBER)
        counts = np.count_nonzero(logged, axis=1)
        is_evicted = (own["was_evicted"][members] & (logged > 0)).any(axis=1)
        limits = np.where(is_evicted, EVICTED_SNAPSHOT_WINDOWS, SNAPSHOT_WINDOWS)
        limits += pages * 7 % limits
        sizes = np.array([self._logged_bytes.get(page, 0) for page in pages.tolist()])
        ripeness = np.maximum(logged.sum(axis=1) / limits, sizes / max(2 * self.judge.state_size, 1))
        ripeness /= np.maximum(counts, 1)
        if not self._plan.is_logged:  # all that it has is from other settings
            ripeness[:] = sizes > 0
        due = np.flatnonzero(ripeness >= 1)
        due = due[np.argsort(-ripeness[due], kind="stable")]
        due = due[(np.cumsum(counts[due]) - counts[due]) * self.judge.state_size < _SNAPSHOT_BYTES]
        for page in pages[due].tolist():
            self._logged_bytes.pop(page, None)
        return pages[due].tolist(), np.sort(members[due][logged[due] > 0])

    def _entries(self) -> list[Entry]:
        """Once the keys that get snapshots have been noted."""
        unlogged, self._unlogged = self._unlogged, []
        if not unlogged:
            return []
        own = self.keys
        runs: Runs = type(unlogged[0][0]).concat([runs for runs, _ in unlogged])  # type: ignore[misc]
        seen = np.concatenate([seen for _, seen in unlogged])
        chosen = np.flatnonzero(seen >= own["snapshot_windows"][runs.keys])
        if not len(chosen):
            return []
        if len(chosen) < len(seen):
            runs, seen = runs.take(chosen), seen[chosen]
        found = list(
            log.entries(replace(runs, keys=own["number"][runs.keys].astype(np.int64)), seen, self._plan.digest)
        )
        for entry in found:
            self._logged_bytes[entry.page] = self._logged_bytes.get(entry.page, 0) + len(entry.data)
        return found

    def _fetch(self, keys: Sequence[str]) -> None:
        if not (absent := self.judge.absent(keys)):
            return
        own = self.keys
        numbers = np.array([self.windower.numbers[key] for key in absent])
        own["is_in_memory"][numbers] = True
        if not len(numbers := numbers[own["is_stored"][numbers]]):
            return
        states = dict(self._store.states(self._names(numbers)))
        if len(behind := numbers[own["windows"][numbers] > own["snapshot_windows"][numbers]]):
            self._replay(behind, states)
        for key, state in states.items():
            self.judge.install(key, state, packed=self._is_bulk)

    def _replay(self, behind: Integers, states: dict[str, bytes]) -> None:
        """Takes these keys from their snapshots through their log. Those that it puts in memory leave `states`."""
        own = self.keys
        since = np.full(self._next_number, FOREVER)
        numbers = own["number"][behind].astype(np.int64)
        since[numbers] = own["snapshot_windows"][behind]
        what = f"The log of stream {self._plan.name!r}"
        _, pages, members = log.by_page(np.sort(numbers))
        stored = self._store.log(pages, members)
        self._logged_bytes |= {entry.page: 1 for entry in stored if entry.page not in self._logged_bytes}
        groups = [(digest, list(entries)) for digest, entries in groupby(stored, attrgetter("settings"))]
        for digest, entries in groups:
            if (runs := log.read(entries, self._plan.stream.kind, since, what)) is None:
                continue
            runs = replace(runs, keys=self._by_number[runs.keys])
            keys = self._names(runs.keys)
            # Under the settings of its time: a mute that has since been removed must still cover its windows.
            plan = self._plan if digest == self._plan.digest else self._plan.under(self._store.settings(digest))
            is_last = plan is self._plan and entries is groups[-1][1]
            judge = self.judge if is_last else Judge(plan, forgiving=True)
            is_bulk = self._is_bulk and plan.has_bulk_path
            for key in keys:
                judge.install(key, states.pop(key), packed=is_bulk)
            self._judge_again(judge, keys, runs, is_bulk=is_bulk)
            if is_last:
                self._release(keys)
            else:
                states |= {key: judge.state(key) for key in keys}
        if (since[numbers] != own["windows"][behind]).any():
            raise StateError(f"{what} lacks windows. Restore the database from a backup, or run `regimewatch reset`.")

    def _judge_again(self, judge: Judge, keys: list[str], runs: Runs, *, is_bulk: bool) -> None:
        """Their scores are stored already. Only another release's detectors can find news here, and that is told."""
        chosen = np.arange(len(keys))
        if is_bulk and isinstance(runs, Readings):
            _, chosen = judge.advance(keys, runs)
        results = Results()
        for judged in judge.update(keys, Closed(runs=runs), chosen, results):
            if judged.has_news:
                self._note_changed(number := np.array([self.windower.numbers[judged.key]]))
                self.keys["needs_snapshot"][number] = True
        self._results.messages += results.messages
        self._results.changes += results.changes
        shifted = {message.key for message in results.messages}
        self._results.regime_counts += [
            replace(each, windows=0) for each in results.regime_counts if each.key in shifted
        ]
