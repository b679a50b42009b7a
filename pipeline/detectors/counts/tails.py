"""Raises the threshold for a group of slices that is wilder on an ordinary day than its dispersions say.

The groups are the volume, each attribute's values, and each attribute's pairs. Each keeps a histogram of its highest
score in every block of time (Efron's empirical null), and asks for a multiple of the upper quartile. Slices that are in
an alert are left out, and what was missed moves the quartile only if it comes in a quarter of all blocks.
"""

from math import exp, log

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.counts.tables import (
    NONE,
    SHORT_HORIZON,
    TAIL_BINS,
    TAILS_OF_A_GROUP,
    VOLUME,
    Record,
    Tables,
    Window,
)
from regimewatch.schemas.durations import HOUR, WEEK

BLOCK_DURATION = 3 * HOUR
"""Short enough that the first day gives a quartile, and long enough that one incident fills few."""
QUANTILE = 0.75
"""The quantile of the blocks' highest scores on which a threshold rests: the upper quartile."""
GROWTH_PER_NAT = 0.4
"""The share of the quartile that each nat of the budget adds. Chosen by benchmarks/events/streams.py."""
HISTOGRAM_MEMORY = 4 * WEEK
"""Microseconds that a mature key's histograms remember."""
MIN_MEMORY_BLOCKS = 100
"""For long windows, of which four weeks hold too few for a quartile."""
BINS_PER_LOG = 4.0
"""Bins of a histogram for each factor of e in the squared score."""


@inner
def _group(tables: Tables, field: int, is_pair: bool) -> int:
    return int(1 + field + (len(tables.attributes) if is_pair else 0))


@inner
def _groups(tables: Tables, series: Record) -> tuple[int, int]:
    is_pair = series.first != NONE
    other = tables.values[series.second].field if is_pair else series.field
    return _group(tables, series.field, is_pair), _group(tables, other, is_pair)


@inner
def _kind(settings: Record, side: int, horizon: int) -> int:
    """Slices that wander for days must not hide one that fails within the hour, so slow changes have their own tail."""
    return int(side + 2 * (settings.window > BLOCK_DURATION * (1 - settings.decay[horizon])))


@inner
def threshold(tables: Tables, series: Record, side: int, horizon: int) -> float:
    """In squared scores. A pair is in two groups, and can be no wilder than the tamer of them."""
    first, second = _groups(tables, series)
    kind = _kind(tables.settings, side, horizon)
    return float(min(tables.tails[first, kind].threshold, tables.tails[second, kind].threshold))


@inner
def begin_window(tables: Tables) -> None:
    for group in range(len(tables.tails)):
        for kind in range(TAILS_OF_A_GROUP):
            tables.tails[group, kind].window_most = 0


@inner
def _wait_windows(tables: Tables) -> int:
    """The windows for which a score is held back from the histogram, in case an alert follows."""
    return int(1 / (1 - tables.settings.decay[SHORT_HORIZON]))


@inner
def drop_run_up(tables: Tables, windows: int) -> None:
    """The scores of the windows that led up to an alert are no ordinary ones."""
    latest = (tables.key.windows - 1) % _wait_windows(tables)
    for group in range(len(tables.tails) if windows > 0 else 0):
        for kind in range(TAILS_OF_A_GROUP):
            tables.tails[group, kind].latest_most = 0
            if windows > latest:
                tables.tails[group, kind].earlier_most = 0


@inner
def note(tables: Tables, series: Record, side: int, horizon: int, squared: float) -> None:
    kind = _kind(tables.settings, side, horizon)
    for group in _groups(tables, series):
        tail = tables.tails[group, kind]
        tail.window_most = max(tail.window_most, squared)


@inner
def learn(tables: Tables, window: Window, events: float) -> None:
    """Blocks count by their events, so that idle nights do not make a stream look tame."""
    settings = tables.settings
    volume = tables.values[VOLUME]
    block_ends = window.end // settings.block != window.start // settings.block or settings.block == settings.window
    wait_ends = tables.key.windows % _wait_windows(tables) == 0
    age = tables.key.windows * settings.window / settings.block
    memory = max(min(age / 4, max(HISTOGRAM_MEMORY / settings.block, MIN_MEMORY_BLOCKS)), 3.0)
    odds = max(settings.budget - log(settings.block / settings.window), 0.0)
    for group in range(len(tables.tails)):
        for kind in range(TAILS_OF_A_GROUP):
            tail = tables.tails[group, kind]
            tail.latest_most = max(tail.latest_most, tail.window_most)
            if wait_ends:
                tail.block_most = max(tail.block_most, tail.earlier_most)
                tail.earlier_most = tail.latest_most
                tail.latest_most = 0
            if group != VOLUME:
                tail.block_weight += events
            elif not volume.held_by:
                tail.block_weight += volume.most
            if block_ends and tail.block_weight:
                tail.threshold = _close_block(tail, memory) * (1 + GROWTH_PER_NAT * odds)


@inner
def _close_block(tail: Record, memory: float) -> float:
    """Adds the block to the histogram, and gives the quartile."""
    tail.histogram[min(int(BINS_PER_LOG * log(1 + tail.block_most)), TAIL_BINS - 1)] += tail.block_weight
    tail.block_most = tail.block_weight = 0
    below = 0.0
    for at in range(TAIL_BINS):
        tail.histogram[at] = tail.histogram[at] * (1 - 1 / memory) + 1e-20
        below += QUANTILE * tail.histogram[at]
    at = 0
    while at < TAIL_BINS - 1 and below > tail.histogram[at]:
        below -= tail.histogram[at]
        at += 1
    return exp((at + min(below / tail.histogram[at], 1.0)) / BINS_PER_LOG) - 1
