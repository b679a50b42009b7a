"""One key's tables, and the call that takes them through a run of windows."""

from functools import lru_cache
from math import log, sqrt

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import inner, kernel
from regimewatch.pipeline.core.packing import clear_records
from regimewatch.pipeline.core.state import as_bytes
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
STORED = Tables._fields[Tables._fields.index("key") : Tables._fields.index("rules")]
"""The tables that are a key's state."""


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

    def tables(self) -> Tables:
        """Its own, with new ones for scratch."""
        count, block = self.weights.shape
        scratch = np.zeros(self.causes.shape, tables.DIAGNOSIS), np.empty(count), np.empty((block, block))
        return Tables._make([self.settings, *(getattr(self, name) for name in STORED), self.rules, *scratch])

    def update(
        self, windows: SensorWindows, warm: int, muted: NDArray[np.bool_]
    ) -> tuple[NDArray[np.float64], Records]:
        """Each window's score, and the news of the run."""
        own = self.tables()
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

    def stored(self) -> dict[str, Records]:
        clear_unused(self.tables())
        return {name: getattr(self, name) for name in STORED}

    def load(self, state: State) -> None:
        for name in STORED:
            as_bytes(getattr(self, name))[:] = state[name]


@kernel
def clear_unused(own: Tables) -> None:
    """Puts 0 in the parts that will be written before they are next read, so that they pack to nothing."""
    _clear_unused(own)


@inner
def _clear_unused(own: Tables) -> None:
    for column in range(len(own.channels)):
        channel = own.channels[column]
        for scale in range(tables.SCALES):
            if not own.shapes[column, scale].kept:
                own.history[column, scale].fill(0)
        if channel.readings >= tables.START_READINGS:
            own.first_readings[column].fill(0)
        if not channel.is_held:
            clear_records(own.causes[column])
    if not own.key[0].open_causes:
        clear_records(own.groups)
