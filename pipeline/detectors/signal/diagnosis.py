"""Finds the view that describes a cause best, and the observed and expected figures that go with it."""

import numpy as np

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.signal.forecasts import nearer
from regimewatch.pipeline.detectors.signal.groups import REPORT_GROWTH_FACTOR
from regimewatch.pipeline.detectors.signal.limits import DEVIATIONS_PER_MEAN
from regimewatch.pipeline.detectors.signal.tables import (
    AR_ORDER,
    FINE_SHAPE,
    FROZEN,
    JOINT,
    JUMP,
    LOCAL,
    NO_RHYTHM,
    NOISE,
    PEAKS,
    PRIMARY,
    RESIDUAL,
    SHORT_MEAN,
    SPAN_READINGS,
    Record,
    Records,
    Tables,
)

LEVEL_SHARE = 0.6
"""A new level also makes every reading a jump. It is no noise if their mean is this share of their size."""
LASTING_READINGS = 4
"""Readings from which a change may be a new level or a flat line, and no longer a spike."""
BURST_READINGS = 24
"""A few wild readings in a row are not yet noise."""


@inner
def diagnose(tables: Tables, column: int, place: int) -> float:
    """Notes a cause's diagnosis, if this is its strangest row of the window. Gives the row's strength."""
    channel = tables.channels[column]
    views = tables.views[column]
    cause = tables.causes[column, place]
    kind = int(cause.opening_view)
    strength = float(views[cause.opening_view].strength)
    if place == PRIMARY and kind < FROZEN:
        kind, strength = _best_view(channel, views, cause)
    cause.strength = max(cause.strength, strength)
    diagnosis = tables.diagnoses[column, place]
    if strength > diagnosis.strength:
        diagnosis.strength = strength
        diagnosis.kind = kind
        diagnosis.group = cause.group - 1
        diagnosis.rhythm = channel.rhythm
        diagnosis.partner = channel.partner - 1
        diagnosis.reading = channel.origin + channel.last
        if kind < NOISE or kind == JOINT:
            _fill_levels(channel, tables.rhythms[column], cause, diagnosis)
        else:
            _fill_measures(tables.key[0], channel, views[kind], diagnosis)
    return float(strength)


@inner
def _best_view(channel: Record, views: Records, cause: Record) -> tuple[int, float]:
    """What began as a spike may turn out to be a new level, or noise, or a flat line."""
    # The means take a reading as clipped, so they would understate a large change.
    lasting = abs(cause.size) / views[SHORT_MEAN].limit * min(cause.readings / SPAN_READINGS[SHORT_MEAN], 1.0)
    is_echo = 1 < cause.readings <= 1 + AR_ORDER  # of a jump, in the readings after it
    strength = max(lasting, views[cause.opening_view].strength if cause.opening_view > NOISE else 0.0)
    for number in range(LOCAL if is_echo else JUMP, NOISE + 1):
        strength = max(strength, views[number].strength)
    was_lasting = cause.is_lasting
    was_noisy = cause.is_noisy
    is_level = abs(cause.size) > max(LEVEL_SHARE * (channel.usual_noise + channel.noise) ** 2, cause.furthest / 2)
    is_steady = cause.readings >= LASTING_READINGS and channel.residual * cause.size > 0 and not cause.is_noisy
    cause.is_lasting |= is_level and is_steady and abs(channel.short_mean) > views[SHORT_MEAN].limit / 2
    is_burst = cause.opening_view != NOISE and cause.readings < BURST_READINGS
    is_noise = views[NOISE].strength >= 1 and not (cause.is_lasting or is_burst)
    cause.is_noisy |= is_noise
    if cause.is_lasting > was_lasting or cause.is_noisy > was_noisy:
        # A better diagnosis is reported, even if the cause is no stranger.
        strength = max(strength, 1.01 * REPORT_GROWTH_FACTOR * cause.strength)
    if is_noise:
        return FROZEN if channel.same_readings >= LASTING_READINGS else NOISE, strength
    if lasting >= strength or (cause.is_lasting and cause.opening_view <= NOISE):
        return SHORT_MEAN, strength
    if views[RESIDUAL].strength >= 1 and (cause.readings < 3 or cause.opening_view <= RESIDUAL):
        return RESIDUAL, strength
    return LOCAL if cause.opening_view == JUMP and cause.readings > 1 else int(cause.opening_view), strength


@inner
def _fill_levels(channel: Record, rhythms: Records, cause: Record, diagnosis: Record) -> None:
    """For the views whose figures are readings of the channel."""
    observed, expected = channel.last, channel.last - channel.residual
    if diagnosis.kind == JUMP:
        expected = observed - channel.jump
    elif diagnosis.kind == LOCAL:
        expected = observed - nearer(observed - cause.usual, channel.residual - cause.usual_residual)
    elif diagnosis.kind == JOINT:
        observed, expected = channel.tick_mean, channel.tick_mean - channel.joint
    else:
        if diagnosis.kind >= SHORT_MEAN:
            observed = expected + (cause.size if cause.readings >= LASTING_READINGS else channel.short_mean)
        if channel.rhythm != NO_RHYTHM and rhythms[channel.rhythm].low < np.inf:
            expected = (rhythms[channel.rhythm].low + rhythms[channel.rhythm].high) / 2
    diagnosis.observed, diagnosis.expected = channel.origin + observed, channel.origin + expected


@inner
def _fill_measures(key: Record, channel: Record, view: Record, diagnosis: Record) -> None:
    """For the views that are not in the channel's own terms."""
    if diagnosis.kind == NOISE or diagnosis.kind == FROZEN:
        now = max(channel.usual_noise + channel.noise, 0.0) * (diagnosis.kind == NOISE)
        diagnosis.observed = DEVIATIONS_PER_MEAN * now**2
        diagnosis.expected = DEVIATIONS_PER_MEAN * channel.usual_noise**2
    elif FINE_SHAPE <= diagnosis.kind < FROZEN:
        diagnosis.observed, diagnosis.expected = view.strength * view.limit, view.peaks[PEAKS - 1]
    else:
        diagnosis.observed = view.strength * view.limit * key.interval
        diagnosis.expected = max(view.peaks[1], 1.0) * key.interval
