"""The present segment as a few spans of blocks: the latest blocks singly, and older ones merged ever more coarsely."""

import math

import numpy as np

from regimewatch.pipeline.core.jit import inner, kernel
from regimewatch.pipeline.detectors.modes.features import CONCORDANCE, shorten
from regimewatch.pipeline.detectors.modes.layout import BLOCK_ROWS, Features, Record, Records

SINGLE_SPANS = 3
"""The latest blocks are not merged, so that a spike can still be taken out."""
AGE_BLOCKS = 32.0
"""Added to the age of every span, which evens out their lengths. Chosen with benchmarks/sensors/regimes.py."""
KEPT_COST_FACTOR = 4.0
"""How much longer other spans must be before those at a likely split are merged. From the same benchmark."""
MEMORY_BLOCKS = 2048.0
"""The most that a span or a regime weighs."""
SPIKE_VARIANCES = 400.0
"""A short excursion with this many times the variance of its surroundings is left out. A heartbeat has less."""


def span_count(channels: int) -> int:
    """More spans date a slight change better. From seven channels up, they would not fit a key's checkpoint."""
    return 16 if channels < 7 else 12


@kernel
def absorb(features: Features, moments: Records, later_features: Features, later: Records) -> None:
    """Adds the second span to the first."""
    for channel in range(len(moments)):
        own, new = moments[channel], later[channel]
        if not new.blocks:
            continue
        take = new.blocks / (own.blocks + new.blocks)
        keep = 1 - take
        gap = new.level - own.level
        own.blocks = min(own.blocks + new.blocks, MEMORY_BLOCKS)
        own.level = own.level + take * gap if keep else new.level
        own.between = shorten(keep * own.between + take * new.between + keep * take * gap * gap)
        own.within = shorten(keep * own.within + take * new.within)
        own.step = shorten(keep * own.step + take * new.step)
        for feature in range(features.shape[1]):
            old = features[channel, feature]
            features[channel, feature] = np.rint(old + np.float32(take) * (later_features[channel, feature] - old))


@inner
def fill_concordance(features: Features, latest: int) -> None:
    """Where a channel's neighbour was missing, they are taken to move together as they did before."""
    for channel in range(features.shape[1]):
        for feature in range(CONCORDANCE, CONCORDANCE + 2):
            if math.isnan(features[latest, channel, feature]):
                features[latest, channel, feature] = features[0, channel, feature] if latest else 0.0


@inner
def backfill_concordance(channels: Records, spans: Records, features: Features, size: int) -> None:
    """Spans from before a channel had its present neighbour take the mean of those since, and so show no change."""
    for number in range(len(channels)):
        channel = channels[number]
        if channel.paired_row <= spans[0].row:
            continue
        if not (channel.is_seen and channels[number - 1].is_seen):
            channel.paired_row = spans[size - 1].row + 2 * BLOCK_ROWS  # the next block may hold only a few readings
        for feature in range(CONCORDANCE, CONCORDANCE + 2):
            blocks = total = 0.0
            for span in range(size):
                if spans[span].row >= channel.paired_row:
                    blocks += spans[span].blocks
                    total += spans[span].blocks * features[span, number, feature]
            for span in range(size):
                if spans[span].row < channel.paired_row:
                    features[span, number, feature] = np.rint(total / blocks) if blocks else 0.0


@inner
def drop_spikes(moments: Records, size: int) -> None:
    """Once a channel is back from a spike, takes it out, lest it blunt the channel for the whole segment."""
    for channel in range(moments.shape[1] if size >= SINGLE_SPANS else 0):
        before = size - SINGLE_SPANS - 1
        while before >= 0 and not moments[before, channel].blocks:
            before -= 1
        usual = moments[before if before >= 0 else size - 2, channel]
        latest = moments[size - 1, channel]
        if not (usual.blocks and latest.blocks):
            continue
        limit = SPIKE_VARIANCES * ((latest.level - usual.level) ** 2 + latest.within + usual.within + usual.between)
        for span in range(size - SINGLE_SPANS, size - 1):
            block = moments[span, channel]
            if (block.level - usual.level) ** 2 + block.within > limit:
                block.level = usual.level
                block.within = usual.within
                block.step = usual.step


@inner
def make_room(spans: Records, features: Features, moments: Records, kept_row: int) -> None:
    """Merges the two neighbours that are shortest for their age."""
    chosen = 1
    least = np.inf
    age = AGE_BLOCKS
    for span in range(len(spans) - 1, 0, -1):
        age += spans[span].blocks
        cost = (spans[span - 1].blocks + spans[span].blocks) / age
        if spans[span].row == kept_row or spans[span - 1].row == kept_row:
            cost *= KEPT_COST_FACTOR
        if span < len(spans) - SINGLE_SPANS and cost < least:
            chosen = span
            least = cost
    absorb(features[chosen - 1], moments[chosen - 1], features[chosen], moments[chosen])
    _join(spans[chosen - 1], spans[chosen])
    for span in range(chosen, len(spans) - 1):
        spans[span] = spans[span + 1]
        for channel in range(moments.shape[1]):
            moments[span, channel] = moments[span + 1, channel]
            for feature in range(features.shape[2]):
                features[span, channel, feature] = features[span + 1, channel, feature]


@inner
def _join(span: Record, later: Record) -> None:
    span.blocks = min(span.blocks + later.blocks, MEMORY_BLOCKS)
    if later.jump > span.jump:
        span.jump = later.jump
        span.jump_row = later.jump_row


@inner
def pool(moments: Records, channel: int, low: int, high: int) -> tuple[float, float, float, float, float]:
    """A channel's moments over the spans `low:high`, in the order of their fields."""
    blocks = origin = offset = squares = within = step = 0.0
    for span in range(low, high):
        own = moments[span, channel]
        origin = origin if blocks else own.level
        gap = own.level - origin if own.blocks else 0.0
        blocks += own.blocks
        offset += own.blocks * gap
        squares += own.blocks * (gap * gap + own.between)
        within += own.blocks * own.within
        step += own.blocks * own.step
    each = 1 / blocks if blocks else 0.0
    return blocks, origin + offset * each, max(squares * each - (offset * each) ** 2, 0.0), within * each, step * each
