"""The readings since a key's last shift, and the compiled loop that follows them until there is something to decide."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.channel_set import Sources, carry
from regimewatch.pipeline.core.jit import inner, kernel
from regimewatch.pipeline.core.packing import clear_records
from regimewatch.pipeline.core.state import as_bytes
from regimewatch.pipeline.detectors.modes.dating import Mark, change_row, nearest_window, step_row
from regimewatch.pipeline.detectors.modes.features import (
    BASIC_FEATURES,
    CONCORDANCE,
    describe_block,
    feature_count,
    history_length,
)
from regimewatch.pipeline.detectors.modes.layout import (
    BLOCK_ROWS,
    CHANNEL,
    MOMENTS,
    SEGMENT,
    SPAN,
    Features,
    Floats,
    Record,
    Records,
)
from regimewatch.pipeline.detectors.modes.profile import Profile
from regimewatch.pipeline.detectors.modes.shapes import PATTERNS
from regimewatch.pipeline.detectors.modes.spans import (
    absorb,
    backfill_concordance,
    drop_spikes,
    fill_concordance,
    make_room,
    span_count,
)
from regimewatch.pipeline.detectors.modes.splits import search
from regimewatch.pipeline.detectors.protocol import State
from regimewatch.pipeline.tensors import SensorWindows

SEARCH_ROWS = 3 * BLOCK_ROWS
"""Rows between searches for a change, which cost about as much as all the rest."""
REVIEW_ROWS = 16 * BLOCK_ROWS
"""The fewest rows between two comparisons with the stored regimes, which run in Python."""
USUAL_LENGTH_DECAY = 0.8
"""What is left of the key's usual length of a segment after a shorter one."""
NEVER = np.iinfo(np.int64).max
"""A row that is never reached."""


class Tables(NamedTuple):
    """All of a segment's state."""

    records: Records
    """It has one element."""
    channels: Records
    block: Floats
    history: Floats
    spans: Records
    features: Features
    moments: Records


class Segment:
    """Sums up the readings since the last shift in a few spans, and looks for the next shift between them."""

    def __init__(self, channels: int) -> None:
        self._records = np.zeros(1, SEGMENT)
        self._record: Record = self._records[0]
        self._record["review_row"] = NEVER
        self._allocate(channels, span_count(channels), feature_count(channels), history_length(channels))

    def _allocate(self, channels: int, spans: int, features: int, history: int) -> None:
        self._channels = np.zeros(channels, CHANNEL)
        self._block = np.zeros((BLOCK_ROWS, channels))
        self._history = np.zeros((channels, history))
        self._spans = np.zeros(spans, SPAN)
        self._features = np.zeros((spans, channels, features), np.float32)
        self._moments = np.zeros((spans, channels), MOMENTS)

    @property
    def has_split(self) -> bool:
        return bool(self._record["strength"] >= 1)

    @property
    def stepped(self) -> int | None:
        """The channel whose level steps at the split, if that is what the split is about."""
        return int(self._record["channel"]) if self._record["is_step"] else None

    @property
    def began(self) -> int:
        """The number of the window at which the last shift was dated."""
        return int(self._record["began"])

    @property
    def latest(self) -> int:
        """The number of the latest window."""
        return int(self._record["windows"]) - 1

    @property
    def first_window(self) -> Mark:
        return Mark(*self._spans["mark"][0].tolist())

    @property
    def grains(self) -> Floats:
        return self._channels["grain"]

    def follow(self, windows: SensorWindows, first: int, scores: Floats) -> int:
        """Scores and learns from window `first` on. Stops after one with a split or a review, and gives its place."""
        return follow(self.tables(), windows.values, windows.bounds, windows.starts, first, scores)

    def whole(self) -> Profile:
        """Of the open block, if there is nothing else."""
        if self._record["size"]:
            return self._profile(0, self._record["size"])
        whole_moments(self.tables(), moments := np.empty(len(self._channels), MOMENTS))
        return Profile(moments)

    def later_half(self) -> Profile:
        return self._profile(self._record["size"] // 2, self._record["size"])

    def sides(self) -> tuple[Profile, Profile]:
        """Before and after the split, without the two spans that touch it: either may hold some of both."""
        split = self._record["split"]
        return self._profile(0, split - 1), self._profile(split + 1, self._record["size"])

    def date(self, before: Profile, after: Profile, start: int, end: int) -> Mark | None:
        """The first window after the split, or None if it is yet to come. `start` and `end` are the latest window's."""
        split = self._record["split"]
        channel = self._record["channel"]
        if self._record["is_step"]:
            sides = before.moments[channel], after.moments[channel]
            row = step_row(self._spans, self._moments[:, channel], split, *sides)
        else:
            row = change_row(self._spans, self._features, split, channel, before, after)
        marks = [Mark(*mark) for mark in self._spans["mark"][: self._record["size"]].tolist()]
        marks.append(Mark(start, self.latest, int(self._record["latest_row"])))
        return nearest_window(marks, row, end - start, self.began)

    def begin(self, window: int) -> int:
        """Notes the number of the window at which a shift is dated. Gives how many have come since."""
        self._record["began"] = window
        return self.latest - window

    def cut(self) -> None:
        """Forgets all up to the split."""
        split = self._record["split"]
        length = self._spans["row"][split] - self._spans["row"][0]
        self._record["usual_rows"] = max(USUAL_LENGTH_DECAY * self._record["usual_rows"], length)
        self._record["strength"] = 0
        self._forget(split + 1)

    def keep_later_half(self) -> None:
        self._forget(self._record["size"] // 2)

    def review_later(self, is_wanted: bool) -> None:
        """Asks for a stop when the segment has grown by half."""
        rows = self._record["rows"]
        self._record["review_row"] = (
            rows + max((rows - self._spans["row"][0]) // 2, REVIEW_ROWS) if is_wanted else NEVER
        )

    def resume(self, grains: Floats, review_blocks: int) -> None:
        """For a new segment in a regime that began before its first window."""
        self._channels["grain"] = grains
        self._record["began"] = -1
        self._record["review_row"] = review_blocks * BLOCK_ROWS

    def change_channels(self, sources: Sources, has_new_neighbour: NDArray[np.bool_]) -> None:
        """Goes on under another list of channels. It takes on no features that the past lacks."""
        channels, block, history, spans = self._channels, self._block, self._history, self._spans
        features = self._features[:, :, : feature_count(len(sources))]
        moments = self._moments
        history = history[:, -history_length(len(sources)) :]
        self._allocate(len(sources), len(spans), features.shape[2], history.shape[1])
        self._spans = spans
        self._block[:] = np.nan
        carry(self._channels, channels, sources)
        carry(self._block.T, block.T, sources)
        carry(self._history, history, sources)
        carry(self._features.swapaxes(0, 1), features.swapaxes(0, 1), sources)
        carry(self._moments.T, moments.T, sources)
        self._channels["paired_row"][has_new_neighbour] = self._record["rows"]
        self._record["strength"] = 0  # its split may be about a channel that has moved; the next search finds it again

    def _forget(self, spans: int) -> None:
        self._record["size"] -= spans
        for table in (self._spans, self._features, self._moments):
            table[:-spans] = table[spans:]

    def _profile(self, low: int, high: int) -> Profile:
        profile = Profile.of_spans(self._features[low:high], self._moments[low:high])
        assert profile.features is not None
        is_unpaired = self._channels["paired_row"] > self._spans["row"][high - 1]
        profile.features[is_unpaired, CONCORDANCE:BASIC_FEATURES] = np.nan
        return profile

    @property
    def sizes(self) -> tuple[int, int, int]:
        """They are the key's own, since it may have begun with another number of channels."""
        return len(self._spans), self._features.shape[2], self._history.shape[1]

    def tables(self) -> Tables:
        return Tables(
            self._records, self._channels, self._block, self._history, self._spans, self._features, self._moments
        )

    def stored(self) -> dict[str, NDArray[Any]]:
        """Its tables, with the features in 16 bits."""
        clear_unused(tables := self.tables())
        return tables._asdict() | {"features": self._features.astype(np.int16)}

    def load(self, sizes: Sequence[int], stored: State) -> None:
        self._allocate(len(self._channels), *sizes)
        for name, table in self.tables()._asdict().items():
            if table is not self._features:
                as_bytes(table)[:] = stored[name]
        self._features.reshape(-1)[:] = stored["features"].view(np.int16)


@kernel
def clear_unused(tables: Tables) -> None:
    """Puts 0 in the parts that will be written before they are next read, so that they pack to nothing."""
    segment = tables.records[0]
    tables.block[segment.rows % BLOCK_ROWS :].fill(0)
    clear_records(tables.spans[segment.size :])
    for span in range(segment.size, len(tables.spans)):
        tables.features[span].fill(0)
        clear_records(tables.moments[span])


@kernel
def whole_moments(tables: Tables, moments: Records) -> None:
    """Fills in each channel's moments over the segment, or over the open block if there is nothing else."""
    segment = tables.records[0]
    clear_records(moments)
    no_features = tables.features[0, :, :0]
    for span in range(segment.size):
        absorb(no_features, moments, no_features, tables.moments[span])
    for channel in range(0 if segment.size else len(moments)):
        own = moments[channel]
        count = 0
        first = last = offsets = squares = travel = 0.0
        for reading in tables.block[: segment.rows, channel]:
            if not math.isnan(reading):
                first = first if count else reading
                travel += abs(reading - last) if count else 0.0
                last = reading
                offsets += reading - first
                squares += (reading - first) ** 2
                count += 1
        if count:
            own.blocks = count / BLOCK_ROWS
            own.level = first + offsets / count
            own.within = max(squares / count - (offsets / count) ** 2, 0.0)
            own.step = travel / max(count - 1, 1)


@kernel
def follow(
    tables: Tables, values: Floats, bounds: NDArray[np.int64], starts: NDArray[np.int64], first: int, scores: Floats
) -> int:
    """Gathers rows into blocks and blocks into spans, and searches when that is due. See `Segment.follow`."""
    records, channels, block, history, spans, features, moments = tables
    segment = records[0]
    changes = np.zeros((len(channels), BLOCK_ROWS + history.shape[1]), np.float32)
    signs = np.empty((len(channels), 2, BLOCK_ROWS), np.float32)
    fits = np.empty(PATTERNS, np.float32)
    scratch = np.empty((3, max(len(spans), len(channels))))  # see `search`
    for window in range(first, len(starts)):
        segment.latest_row = segment.rows
        has_grown = False
        for slot in range(bounds[window], bounds[window + 1]):
            place = segment.rows % BLOCK_ROWS
            if not _copy_row(values, slot, block, place):
                continue
            if not place:
                segment.open.start = starts[window]
                segment.open.window = segment.windows
                segment.open.row = segment.latest_row
            segment.rows += 1
            if place == BLOCK_ROWS - 1:
                new = _add_span(segment, spans, features, moments)
                describe_block(block, channels, history, spans[new], features[new], moments[new], changes, signs, fits)
                fill_concordance(features, new)
                backfill_concordance(channels, spans, features, segment.size)
                drop_spikes(moments, segment.size)
                has_grown = True
        segment.windows += 1
        is_due = has_grown and segment.rows >= segment.search_row
        if is_due:
            is_pending = search(segment, channels, spans, features, moments, scratch)
            segment.search_row = segment.rows // BLOCK_ROWS * BLOCK_ROWS + (BLOCK_ROWS if is_pending else SEARCH_ROWS)
        scores[window] = segment.strength
        if is_due and (segment.strength >= 1 or segment.rows >= segment.review_row):
            return window
    return len(starts)


@inner
def _copy_row(values: Floats, slot: int, block: Floats, place: int) -> bool:
    """Says whether the row holds any reading."""
    source = values[slot]
    target = block[place]
    for channel in range(len(source)):
        target[channel] = source[channel]
    for value in source:  # noqa: SIM110 (numba has no generators here)
        if not math.isnan(value):
            return True
    return False


@inner
def _add_span(segment: Record, spans: Records, features: Features, moments: Records) -> int:
    """Makes a span for the block that has just filled, and gives its position."""
    if segment.size == len(spans):
        make_room(spans, features, moments, segment.kept_row)
        segment.size -= 1
    span = spans[segment.size]
    span.mark.start = segment.open.start
    span.mark.window = segment.open.window
    span.mark.row = segment.open.row
    span.row = span.jump_row = segment.rows - BLOCK_ROWS
    span.blocks = 1
    segment.size += 1
    return int(segment.size - 1)
