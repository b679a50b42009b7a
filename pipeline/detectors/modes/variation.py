"""Means and variances of a channel's features over some spans, sixteen features at a time."""

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.compblast.lanes import load, spread
from regimewatch.pipeline.detectors.modes.layout import LANES, WIDTH, Features, Floats, Lanes, Records


@inner
def chunk_of(features: Features, span: int, channel: int, chunk: int) -> Lanes:
    return load(features, (span * features.shape[1] + channel) * (features.shape[2] // LANES) + chunk, WIDTH)


@inner
def weigh(moments: Records, channel: int, low: int, high: int) -> tuple[float, int]:
    """A channel's blocks in the spans `low:high`, and how many of the spans hold any."""
    blocks = 0.0
    filled = 0
    for span in range(low, high):
        blocks += moments[span, channel].blocks
        filled += moments[span, channel].blocks > 0
    return blocks, filled


@inner
def vary(
    features: Features, moments: Records, channel: int, chunk: int, low: int, high: int
) -> tuple[Lanes, Lanes, Lanes]:
    """The mean over the spans `low:high`, and two estimates of the variance that one block adds to a sum.

    The first is from the scatter of the spans. The second is from the cumulative sums about the mean, which stay small
    for a steady rhythm and grow with any drift. For independent blocks the two agree.
    """
    blocks, filled = weigh(moments, channel, low, high)
    mean = scatter = drift = cusum = spread(0.0, WIDTH)
    for span in range(low, high):
        mean = mean + chunk_of(features, span, channel, chunk) * moments[span, channel].blocks
    mean = mean / blocks
    early = expected = last = 0.0
    for span in range(low, high):
        own = moments[span, channel].blocks
        if own:
            drift = drift + cusum * cusum * (last + own)
            expected += (last + own) * early * (blocks - early)
            gap = chunk_of(features, span, channel, chunk) - mean
            scatter = scatter + gap * gap * own
            cusum = cusum + gap * own
            early += own
            last = own
    return mean, scatter / (filled - 1), drift * (blocks / expected)


@inner
def vary_along(places: Floats, moments: Records, channel: int, low: int, high: int) -> tuple[float, float, float]:
    """As `vary`, for one number a span."""
    blocks, filled = weigh(moments, channel, low, high)
    mean = 0.0
    for span in range(low, high):
        mean += places[span] * moments[span, channel].blocks / blocks
    scatter = drift = cusum = early = expected = last = 0.0
    for span in range(low, high):
        own = moments[span, channel].blocks
        if own:
            drift += cusum * cusum * (last + own)
            expected += (last + own) * early * (blocks - early)
            scatter += (places[span] - mean) ** 2 * own
            cusum += (places[span] - mean) * own
            early += own
            last = own
    return mean, scatter / (filled - 1), drift * blocks / expected
