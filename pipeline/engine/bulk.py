"""One kernel call that takes many sensor keys through their windows, for as long as nothing happens to them.

It is `Monitor.update` for a key that has no news, and calls the same kernels. Each key is unpacked into one workspace,
advanced there and packed again. At the first sign of news the workspace is dropped, and the key is left as it was for
its monitor.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.alerts.silence import learn_gaps
from regimewatch.pipeline.alerts.warmup import WARMUP_WINDOWS
from regimewatch.pipeline.channels.angles import TURN, slot_angles
from regimewatch.pipeline.channels.converter import slot_means
from regimewatch.pipeline.channels.counters import slot_rates
from regimewatch.pipeline.channels.error_codes import drop_error_codes
from regimewatch.pipeline.core import packing
from regimewatch.pipeline.core.jit import inner, kernel
from regimewatch.pipeline.core.packing import Strides, Words
from regimewatch.pipeline.core.ragged import Integers
from regimewatch.pipeline.detectors.modes import segment
from regimewatch.pipeline.detectors.signal import model, tables
from regimewatch.pipeline.detectors.signal.advance import Run, advance
from regimewatch.pipeline.detectors.signal.detector import MAX_SCORE
from regimewatch.pipeline.engine.history import is_worth_describing

NEWS, QUIET, DESCRIBED = range(3)
"""What became of a key. DESCRIBED is quiet too, but its regime's parts are due to be stored."""
MODES, SIGNAL = range(2)
"""The rows of `Outcome.scores`."""
BY_COUNT = -1
"""`Rules.warmup` of a stream that sets none."""

Floats = NDArray[np.float64]
Records = Any


class Workspace(NamedTuple):
    """One key's record, and views of its parts."""

    record: Words
    strides: Strides
    head: Records
    ranges: Records
    counters: Records
    angles: Records
    signal: tables.Tables
    modes: segment.Tables
    """Its features are a wider copy of the next."""
    features: NDArray[np.int16]
    news: Records


class Rules(NamedTuple):
    """What the stream's settings say."""

    slot: int
    warmup: int
    retirement: int
    counter_columns: Integers
    angle_columns: Integers
    limits: Floats
    """A row for each channel that has a fixed limit: its column, its bounds, and whether it is an angle."""


class Input(NamedTuple):
    """The keys' records end to end, and their `Readings`."""

    packed: Words
    packed_bounds: Integers
    firsts: Integers
    starts: Integers
    ends: Integers
    local_starts: Integers
    is_muted: NDArray[np.bool_]
    bounds: Integers
    edges: Integers
    times: Integers
    numbers: Floats
    slots: Integers
    """Each reading's slot, counted from the start of its key's first window."""


class Outcome(NamedTuple):
    """Filled in by the kernel. Of a key with news, only the status counts."""

    status: NDArray[np.int8]
    packed: Words
    packed_bounds: Integers
    heads: Records
    moments: Records
    """Key by channel, where the status is DESCRIBED."""
    values: Floats
    scores: Floats


@kernel
def advance_keys(space: Workspace, rules: Rules, given: Input, outcome: Outcome) -> None:
    used = outcome.packed_bounds[0] = 0
    for key in range(len(outcome.status)):
        packed = given.packed[given.packed_bounds[key] : given.packed_bounds[key + 1]]
        packing.unpack(packed, space.strides, space.record)
        outcome.status[key] = _advance_key(space, rules, given, outcome, key)
        if outcome.status[key] != NEWS:
            outcome.heads[key] = space.head[0]
            used += packing.pack(space.record, space.strides, outcome.packed[used:])
        outcome.packed_bounds[key + 1] = used


@kernel
def _advance_key(space: Workspace, rules: Rules, given: Input, outcome: Outcome, key: int) -> int:
    head = space.head[0]
    low, high = given.firsts[key], given.firsts[key + 1]
    starts, ends, bounds = given.starts[low:high], given.ends[low:high], given.bounds[low : high + 1]
    is_muted = given.is_muted[low:high]
    seen = head.windows
    if not seen:
        head.first = head.last_end = head.since = starts[0]
    if ends[-1] >= head.wake_at or starts[-1] - head.last_end >= rules.retirement:
        return NEWS
    key_warm = _count_warmup(head, starts, ends, rules.warmup)
    learnt, head.longest = learn_gaps(starts, ends, head.last_end, head.longest, key_warm)
    head.last_end = ends[-1]
    is_described = is_worth_describing(head.segment_windows, head.segment_windows + len(starts))
    head.segment_windows += len(starts)
    if learnt < len(starts) or (is_described and head.has_returned):
        return NEWS

    rows = slice(given.edges[low], given.edges[high])
    values = outcome.values[bounds[0] : bounds[-1]]
    _convert(space, rules, given.numbers[rows].copy(), given.times[rows], given.slots[rows], values)
    if _is_past_a_limit(rules.limits, outcome.values, bounds, is_muted):
        return NEWS

    scores = outcome.scores[SIGNAL, low:high]
    warm = min(max(key_warm, head.signal_ready_at - seen), len(starts))
    packing.clear_records(space.signal.diagnoses.reshape(-1))
    run = Run(outcome.values, bounds, starts, ends, given.local_starts[low:high], is_muted, warm)
    if advance(space.signal, run, np.int64(0), scores, space.news)[1]:  # type: ignore[arg-type]
        return NEWS
    _finish_scores(scores, warm, MAX_SCORE)
    model.clear_unused(space.signal)

    scores = outcome.scores[MODES, low:high]
    _copy(space.modes.features.reshape(-1), space.features.reshape(-1))
    if segment.follow(space.modes, outcome.values, bounds, starts, np.int64(0), scores) < len(starts):  # type: ignore[arg-type]
        return NEWS
    _finish_scores(scores, min(max(key_warm, head.modes_ready_at - seen), len(starts)), np.inf)
    if is_described:
        segment.whole_moments(space.modes, outcome.moments[key])
    segment.clear_unused(space.modes)
    _copy(space.features.reshape(-1), space.modes.features.reshape(-1))
    return DESCRIBED if is_described else QUIET


@inner
def _count_warmup(head: Any, starts: Integers, ends: Integers, length: int) -> int:
    """As `Warmup.count`."""
    position = 0
    if not head.is_warm:
        head.end = ends[-1]
        while position < len(starts) and (
            head.windows + position < WARMUP_WINDOWS if length == BY_COUNT else starts[position] < head.first + length
        ):
            position += 1
        head.is_warm = position < len(starts)
    head.windows += len(starts)
    return position


@kernel
def _convert(
    space: Workspace, rules: Rules, readings: Floats, times: Integers, slots: Integers, values: Floats
) -> None:
    """As `Converter.convert`."""
    drop_error_codes(readings, space.ranges)
    slot_means(readings, slots, values)
    for at, column in enumerate(rules.counter_columns):
        slot_rates(readings[:, column], times, slots, rules.slot, space.counters[at], values[:, column])
    for at, column in enumerate(rules.angle_columns):
        slot_angles(readings[:, column], times, slots, rules.slot, space.angles[at], values[:, column])


@inner
def _is_past_a_limit(limits: Floats, values: Floats, bounds: Integers, is_muted: NDArray[np.bool_]) -> bool:
    for at in range(len(limits)):
        column, below, above, is_angle = int(limits[at, 0]), limits[at, 1], limits[at, 2], limits[at, 3]
        for window in range(len(is_muted)):
            for row in range(bounds[window], bounds[window + (not is_muted[window])]):
                value = values[row, column] % TURN if is_angle else values[row, column]
                if value < below or value > above:
                    return True
    return False


@inner
def _finish_scores(scores: Floats, warm: int, most: float) -> None:
    for window in range(len(scores)):
        if window < warm:
            scores[window] = np.nan
        elif scores[window] > most:
            scores[window] = most


@inner
def _copy(target: Any, source: Any) -> None:
    for at in range(len(target)):
        target[at] = source[at]
