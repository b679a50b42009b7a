"""One key's tables, and the call that takes them through a run of windows."""

from collections.abc import Iterator
from functools import lru_cache
from math import log, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.time import to_local
from regimewatch.pipeline.detectors.budget import false_alarms
from regimewatch.pipeline.detectors.protocol import Context, State
from regimewatch.pipeline.detectors.signal import tables
from regimewatch.pipeline.detectors.signal.advance import Run, advance
from regimewatch.pipeline.detectors.signal.groups import MAX_NEWS
from regimewatch.pipeline.detectors.signal.joint import BLOCK_CHANNELS
from regimewatch.pipeline.detectors.signal.limits import MIN_WIDTH
from regimewatch.pipeline.detectors.signal.tables import Records, Tables
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.schemas.rules import Rule

HISTORY_POINTS = 1536
"""Points of past shapes at each scale, shared among a key's channels."""
MIN_HISTORY_POINTS = 192
MAX_HISTORY_POINTS = 1024
"""The bounds on one channel's share of those."""
_VIEWS_AT_RISK = 8
"""About how many of a channel's views can raise a false alert."""
_STATE = Tables._fields[: Tables._fields.index("diagnoses")]
"""The tables that a model keeps between runs."""


@lru_cache(maxsize=256)
def settings_for(
    slot: int, accept_after: int, sensitivity: float, deviations: float, channels: int, without: tuple[str, ...]
) -> Records:
    """Shared by the keys of a stream."""
    share = false_alarms(1, sensitivity) / (channels * _VIEWS_AT_RISK)
    # As a normal tail would have it: each nat of odds is two of squared deviations.
    deviations = sqrt(max(deviations**2 - 2 * log(sensitivity), (MIN_WIDTH * deviations) ** 2))
    parts = (part not in without for part in tables.PARTS)
    return np.array([(slot, min(accept_after, 2**62), deviations, share, *parts)], tables.SETTINGS)


@lru_cache(maxsize=256)
def _rules_for(fields: tuple[str, ...], rules: tuple[tuple[str, Rule], ...]) -> Records:
    """Shared by the keys of a stream."""
    stated = {field: (rule.sign, rule.min_change) for field, rule in rules}
    return np.array([stated.get(field, (0, 0)) for field in fields], tables.RULE)


class Model:
    """The forecasts, limits and open causes of one key. `without` names those of `PARTS` that are switched off."""

    def __init__(self, context: Context, deviations: float, without: tuple[str, ...] = ()) -> None:
        count = len(context.fields)
        self._timezone = context.timezone
        self.settings = settings_for(
            context.slot, context.accept_after, context.sensitivity, deviations, count, without
        )
        self.key = np.zeros(1, tables.KEY)
        self.channels = np.zeros(count, tables.CHANNEL)
        self.views = np.zeros((count, tables.VIEWS), tables.VIEW)
        self.rhythms = np.zeros((count, tables.RHYTHMS), tables.RHYTHM)
        self.cells = np.zeros((count, sum(tables.CELLS)), tables.CELL)
        self.shapes = np.zeros((count, tables.SCALES), tables.SHAPE)
        points = min(max(HISTORY_POINTS // count // 32 * 32, MIN_HISTORY_POINTS), MAX_HISTORY_POINTS)
        self.history = np.zeros((count, tables.SCALES, points), np.int8)
        block = min(count, BLOCK_CHANNELS)
        self.covariance = np.zeros((count, block))
        self.weights = np.zeros((count, block))
        self.causes = np.zeros((count, tables.CAUSES_OF_A_CHANNEL), tables.CAUSE)
        self.groups = np.zeros(tables.MAX_GROUPS, tables.GROUP)
        self.first_readings = np.zeros((count, tables.START_READINGS))
        self.rules = _rules_for(context.fields, context.rules)

    def update(
        self, windows: SensorWindows, warm: int, muted: NDArray[np.bool_]
    ) -> tuple[NDArray[np.float64], Records]:
        """Each window's score, and the news of the run."""
        count, block = self.weights.shape
        scratch = np.zeros(self.causes.shape, tables.DIAGNOSIS), np.empty(count), np.empty((block, block))
        own = Tables._make([*(getattr(self, name) for name in _STATE), *scratch])
        values = np.ascontiguousarray(windows.values)
        local_starts = to_local(windows.starts, self._timezone)
        run = Run(values, windows.bounds, windows.starts, windows.ends, local_starts, muted, warm)
        scores = np.empty(len(windows))
        done = 0
        parts = list[Records]()
        while not parts or done < len(windows):
            news = np.empty(2 * MAX_NEWS, tables.NEWS)
            done, news_count = advance(own, run, done, scores, news)
            parts.append(news[:news_count])
        return scores, np.concatenate(parts) if parts[1:] else parts[0]

    def dump(self) -> State:
        return {name: _bytes(getattr(self, name)[used]) for name, used in self._parts_in_use()}

    def load(self, state: State) -> None:
        for name, used in self._parts_in_use():
            table = getattr(self, name)
            table[used] = state[name].view(table.dtype).reshape(table[used].shape)

    def _parts_in_use(self) -> Iterator[tuple[str, Any]]:
        """Each table, and an index of what must be stored of it. That depends only on the tables before it."""
        for name in ("key", "channels", "views", "rhythms", "shapes", "cells", "covariance", "weights"):
            yield name, ...
        yield "history", self.shapes["kept"] > 0
        yield "causes", self.channels["is_held"]
        yield "groups", slice(tables.MAX_GROUPS if self.key["open_causes"][0] else 0)
        yield "first_readings", self.channels["readings"] < tables.START_READINGS


def _bytes(table: Records) -> NDArray[np.uint8]:
    flat: NDArray[np.uint8] = table.reshape(-1).view(np.uint8)
    return flat
