"""The search for the likeliest change within the present segment."""

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.compblast.lanes import spread, total
from regimewatch.pipeline.detectors.modes.features import BASIC_FEATURES
from regimewatch.pipeline.detectors.modes.layout import LANES, WIDTH, Features, Floats, Record, Records
from regimewatch.pipeline.detectors.modes.steps import LAST_DIGIT_SHARE, MIN_STEP_GRAINS, best_step
from regimewatch.pipeline.detectors.modes.strength import (
    JOINT_SIDE_SPANS,
    NOISE_FLOOR,
    SINGLE_SIDE_SPANS,
    joint_strength,
    single_strength,
)
from regimewatch.pipeline.detectors.modes.variation import chunk_of, weigh

FLICKER_SQUARED_GRAINS = 0.3
"""A variance below this many squared grains is flicker between neighbouring values, which has no shape."""
EARLY_SPLIT_POWER = 0.4
"""The limit grows by this power of the factor by which a segment would end sooner than usual.

Shape features notice every phase of a restless stretch, and this keeps them to the key's own time scale. Chosen with
benchmarks/sensors/regimes.py.
"""
MAX_EARLY_SPLIT_FACTOR = 8.0
"""The most that this factor counts. From the same benchmark."""


@inner
def search(
    segment: Record, channels: Records, spans: Records, features: Features, moments: Records, scratch: Floats
) -> bool:
    """Notes the strongest split in `segment`. Says whether there is a step, which the next block may confirm.

    `scratch` has three rows, with a column for each span and for each channel.
    """
    segment.strength = 0.0
    if _search_levels(segment, channels, spans, moments):
        return True
    _search_features(segment, channels, spans, features, moments, scratch)
    return False


@inner
def _search_levels(segment: Record, channels: Records, spans: Records, moments: Records) -> bool:
    """Proposes each channel's best step. Says whether any is past its limit, even if too recent to decide."""
    has_step = False
    for channel in range(len(channels)):
        strength, split, is_decidable = best_step(moments, segment.size, channel, channels[channel].grain)
        if is_decidable:
            _propose(segment, strength, split, channel, True)
        if strength >= 1:
            segment.kept_row = spans[split].row
            has_step = True
    return has_step


@inner
def _search_features(
    segment: Record, channels: Records, spans: Records, features: Features, moments: Records, scratch: Floats
) -> None:
    """Judges two splits: the best in any one channel, and the best in all of them together."""
    size = segment.size
    gains = scratch[0]
    joint_gains = scratch[1]
    is_active = scratch[2, : len(channels)]
    for span in range(size):
        joint_gains[span] = 0.0
    top_gain = 0.0
    top_channel = 0
    top_split = 0
    for channel in range(len(channels)):
        is_active[channel] = _is_active(moments, size, channel, channels[channel].grain)
        if is_active[channel]:
            _weigh_splits(features, moments, size, channel, gains)
            for span in range(JOINT_SIDE_SPANS, size):
                joint_gains[span] += gains[span]
                if gains[span] > top_gain and span >= SINGLE_SIDE_SPANS:
                    top_gain = gains[span]
                    top_channel = channel
                    top_split = span
    joint_split = 0
    for span in range(size):
        joint_split = span if joint_gains[span] > joint_gains[joint_split] else joint_split
    segment.kept_row = spans[joint_split].row
    strength = single_strength(features, moments, size, top_split, top_channel, gains)
    if features.shape[2] > BASIC_FEATURES:
        earliness = segment.usual_rows / max(spans[top_split].row - spans[0].row, 1)
        strength /= min(max(earliness, 1.0), MAX_EARLY_SPLIT_FACTOR) ** EARLY_SPLIT_POWER
    _propose(segment, strength, top_split, top_channel, False)
    if len(channels) > 1:
        strength = joint_strength(features, moments, size, joint_split, is_active)
        _propose(segment, strength, joint_split, -1, False)


@inner
def _propose(segment: Record, strength: float, split: int, channel: int, is_step: bool) -> None:
    """Keeps a split if it is the strongest so far."""
    if strength > segment.strength:
        segment.strength = strength
        segment.split = split
        segment.channel = channel
        segment.is_step = is_step


@inner
def _is_active(moments: Records, size: int, channel: int, grain: float) -> bool:
    """Whether the channel does more than flicker in any span."""
    most = 0.0
    for span in range(size):
        own = moments[span, channel]
        if own.blocks:
            most = max(most, own.within)
            if not own.within:
                grain = max(grain, MIN_STEP_GRAINS * LAST_DIGIT_SHARE * abs(own.level))
    return most > FLICKER_SQUARED_GRAINS * grain * grain


@inner
def _weigh_splits(features: Features, moments: Records, size: int, channel: int, gains: Floats) -> None:
    """For a split before each span, how much of each feature's scatter it explains, summed over the features."""
    blocks, _ = weigh(moments, channel, 0, size)
    for span in range(size):
        gains[span] = 0.0
    for chunk in range(features.shape[2] // LANES):
        mean = cusum = spread(0.0, WIDTH)
        for span in range(size):
            mean = mean + chunk_of(features, span, channel, chunk) * moments[span, channel].blocks
        mean = mean / blocks
        scatter = spread(NOISE_FLOOR**2 * size, WIDTH)
        for span in range(size):
            gap = chunk_of(features, span, channel, chunk) - mean
            scatter = scatter + gap * gap * moments[span, channel].blocks
        early = 0.0
        for span in range(size):
            own = moments[span, channel].blocks
            if early and own:
                explained = cusum * cusum * (blocks / (early * (blocks - early)))
                gains[span] += total(explained / (scatter - explained / 2))
            cusum = cusum + (chunk_of(features, span, channel, chunk) - mean) * own
            early += own
