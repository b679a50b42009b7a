"""One key's tables, and the calls that take them through a run of windows."""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from functools import lru_cache
from hashlib import blake2b
from math import log

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.time import to_local
from regimewatch.pipeline.detectors.budget import false_alarms
from regimewatch.pipeline.detectors.counts import tables, tails
from regimewatch.pipeline.detectors.counts.advance import SPAN, advance
from regimewatch.pipeline.detectors.counts.tables import HORIZONS, MAX_CAUSES, NONE, STORED_BYTES, Records
from regimewatch.pipeline.detectors.protocol import Context, State
from regimewatch.pipeline.tensors import EventWindows
from regimewatch.schemas.durations import DAY, HOUR, WEEK

SHARES_OF_THE_BUDGET = 3
"""The volume, the values and the pairs have one each."""
MIN_BUDGET_NATS = 3.0
"""However long the windows and high the sensitivity, a test alarms in at most one window of twenty."""
_NEWS_AT_ONCE = 8 * MAX_CAUSES
"""Rows of news that one call of the kernel can fill."""


@lru_cache(maxsize=256)
def settings_for(
    window: int,
    accept_after: int,
    sensitivity: float,
    min_change: float,
    max_values: int,
    max_pairs: int,
    has_zone: bool,
) -> Records:
    """Shared by the keys of a stream."""
    settings = np.zeros(1, tables.SETTINGS)
    own = settings[0]
    step = max(window, HOUR)
    own["window"] = window
    own["bin"] = step
    own["accept_after"] = accept_after
    own["min_change"] = min_change
    for name, period in (("daily_bins", DAY), ("weekly_bins", WEEK)):
        own[name] = period // step if period > step and not period % step else 0
    own["budget"] = max(log(SHARES_OF_THE_BUDGET / false_alarms(window, sensitivity)), MIN_BUDGET_NATS)
    own["max_values"] = max_values
    own["max_pairs"] = max_pairs
    lengths = np.geomspace(1, max(DAY / window, HORIZONS), HORIZONS)  # in windows
    own["decay"] = 1 - 1 / lengths
    own["bin_horizon"] = np.abs(np.log(lengths * window / step)).argmin()
    # A step may fall anywhere within an hour, and summer time moves every step of a stream that has no time zone.
    own["blur"] = window < HOUR or (window == HOUR and not has_zone)
    own["block"] = max(window, tails.BLOCK_DURATION)
    return settings


class ValueHashes:
    """The hashes of a run's values. The keys of a batch share one list of values, so the last one is kept."""

    _last: "ValueHashes | None" = None

    def __init__(self, values: Sequence[Sequence[str]]) -> None:
        self._values = values
        self.offsets = np.cumsum([0, *map(len, values)])
        digests = b"".join(
            blake2b(value.encode(errors="surrogatepass"), digest_size=8, salt=bytes([field])).digest()
            for field, own in enumerate(values)
            for value in own
        )
        self.hashes = (np.frombuffer(digests, "<u8") >> 1 | 1).astype(np.int64)
        self.texts = dict(zip(self.hashes.tolist(), (value for own in values for value in own), strict=True))

    @classmethod
    def of(cls, values: Sequence[Sequence[str]]) -> "ValueHashes":
        last = cls._last
        if last is None or last._values is not values:
            last = cls._last = cls(values)
        return last


_NO_HASHES = ValueHashes([])


class Model:
    """The forecasts of one key's volume, values and pairs. With no `fields`, it follows the volume alone."""

    def __init__(
        self, context: Context, fields: int, min_change: float, max_values: int = 0, max_pairs: int = 0
    ) -> None:
        self._timezone = context.timezone
        window = context.slots * context.slot
        self.settings = settings_for(
            window, context.accept_after, context.sensitivity, min_change, max_values, max_pairs, bool(context.timezone)
        )
        self.key = np.zeros(1, tables.KEY)
        self.key["values"] = 1 + fields
        self.attributes = np.zeros(fields, tables.ATTRIBUTE)
        self.attributes["newest"] = self.attributes["previous"] = NONE
        self.attributes["clump"] = 1
        self.values = np.zeros(1 + fields, tables.SERIES)
        self.values["field"] = np.arange(NONE, fields)
        self.values["first"] = self.values["second"] = NONE
        self.values["scale"] = self.values["clump"] = 1
        self.values["dispersion"] = 1
        self.pairs = np.zeros(0, tables.SERIES)
        self.phases = np.zeros(int(self.settings["daily_bins"][0] + self.settings["weekly_bins"][0]), tables.PHASE)
        self.cells = np.zeros((len(self.phases), 1 + fields), tables.CELL)
        self.tails = np.zeros((1 + 2 * fields, tables.TAILS_OF_A_GROUP), tables.TAIL)
        self.causes = np.zeros(MAX_CAUSES, tables.CAUSE)
        self.texts: dict[int, str] = {}
        """The tracked values, by their hashes."""

    def update(
        self, windows: EventWindows, warm: int, muted: NDArray[np.bool_]
    ) -> tuple[NDArray[np.float64], Records, Mapping[int, str]]:
        """Each window's score, the news of the run, and the values that the news may name."""
        fields = len(self.attributes)
        spans = self._spans(windows, warm, muted)
        names = ValueHashes.of(windows.values) if fields else _NO_HASHES
        codes = np.ascontiguousarray(windows.codes, np.int32)
        counts = np.ascontiguousarray(windows.counts, np.int64)
        cells = int(np.diff(windows.bounds).max())
        rows = np.empty((cells, fields), np.int32)
        labels = np.zeros(len(names.hashes), np.int32)
        done = 0
        parts = []
        admitted = int(self.key["admitted"][0])
        while True:
            size = len(self.values)
            distinct = max(min(cells * fields, len(labels)), min(cells * fields * (fields - 1) // 2, size * size))
            found = np.empty((3, distinct + 1), np.int64)  # a row for each field of `Distinct`
            lookup = np.empty(4 * size, np.int32)
            together = np.zeros(size * size, np.float32)
            news = np.empty(_NEWS_AT_ONCE, tables.NEWS)
            state = self.key, self.attributes, self.values, self.pairs, self.phases, self.cells, self.tails, self.causes
            run = spans, done, codes, counts, names.offsets, names.hashes
            done, news_count = advance(self.settings, *state, *run, rows, labels, found, lookup, together, news)
            parts.append(news[:news_count])
            if done == len(windows):
                break
            if news_count + 2 * MAX_CAUSES <= len(news):
                self._grow(int(np.diff(windows.bounds)[done]))
        news = np.concatenate(parts) if parts[1:] else parts[0]
        texts = ChainMap(self.texts, names.texts)
        if self.key["admitted"][0] != admitted:
            self.texts = {name: texts[name] for name in self.values["name"].tolist() if name}
        return spans["score"].copy(), news, texts

    def dump(self) -> State:
        values, pairs = self.key[["values", "pairs"]][0].tolist()
        return {
            "key": _bytes(self.key),
            "attributes": _bytes(self.attributes),
            "values": _bytes(self.values[:values])[:, :STORED_BYTES],
            "pairs": _bytes(self.pairs[:pairs])[:, :STORED_BYTES],
            "phases": _bytes(self.phases),
            "cells": _bytes(self.cells[self.phases["visits"] > 0, :values]),
            "tails": _bytes(self.tails),
            "causes": _bytes(self.causes[: np.flatnonzero(self.causes["number"]).max(initial=-1) + 1]),
            "texts": list(self.texts.items()),
        }

    def load(self, state: State) -> None:
        self.values, self.pairs = (np.zeros(len(state[name]), tables.SERIES) for name in ("values", "pairs"))
        for name in ("key", "attributes", "values", "pairs", "phases", "tails", "causes"):
            rows, width = state[name].shape
            _bytes(getattr(self, name))[:rows, :width] = state[name]
        self.cells = np.zeros((len(self.phases), len(self.values)), tables.CELL)
        self.cells[self.phases["visits"] > 0] = state["cells"].view(tables.CELL).reshape(-1, len(self.values))
        self.texts = dict(state["texts"])

    def _spans(self, windows: EventWindows, warm: int, muted: NDArray[np.bool_]) -> Records:
        spans = np.zeros(len(windows), SPAN)
        spans["start"], spans["end"] = windows.starts, windows.ends
        spans["bin"] = to_local(windows.starts, self._timezone) // self.settings["bin"]
        spans["first_cell"], spans["end_cell"] = windows.bounds[:-1], windows.bounds[1:]
        spans["is_muted"] = muted
        spans["may_alert"][warm:] = True
        spans["is_partial"][-1] = windows.cut_short
        return spans

    def _grow(self, cells: int) -> None:
        """Makes room in the table that lacked it, for a window of so many cells."""
        settings = self.settings[0]
        fields = len(self.attributes)
        pairs = min(int(self.key["pairs"][0]) + cells * fields * (fields - 1) // 2, settings["max_pairs"])
        if pairs > len(self.pairs):
            self.pairs = _extended(self.pairs, min(2 * pairs, settings["max_pairs"]))
        else:
            size = min(2 * len(self.values) + 8, 1 + fields + settings["max_values"])
            self.values, self.cells = _extended(self.values, size), _extended(self.cells, size)


def _extended(table: Records, size: int) -> Records:
    larger = np.zeros((*table.shape[:-1], size), table.dtype)
    larger[..., : table.shape[-1]] = table
    return larger


def _bytes(table: Records) -> NDArray[np.uint8]:
    """A row for each element."""
    flat: NDArray[np.uint8] = np.ascontiguousarray(table).reshape(-1).view(np.uint8)
    return flat.reshape(-1, table.dtype.itemsize)
