"""Finds the view that tells a cause best, and the figures that go with it."""

import numpy as np

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.signal.forecasts import nearer
from regimewatch.pipeline.detectors.signal.groups import NEWS_FACTOR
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
BURST_READINGS = 24
"""A few wild readings in a row are not yet noise."""


@inner
def give(tables: Tables, column: int, place: int) -> float:
    """Notes a cause's account, if this is its strangest row of the window. Gives the row's strength."""
    channel, views, cause = tables.channels[column], tables.views[column], tables.causes[column, place]
    kind, strength = int(cause.opener), float(views[cause.opener].strength)
    if not place and kind < FROZEN:
        kind, strength = _choose(channel, views, cause)
    cause.strength = max(cause.strength, strength)
    account = tables.accounts[column, place]
    if strength > account.strength:
        account.strength, account.kind, account.group = strength, kind, cause.group - 1
        account.rhythm, account.partner = channel.rhythm, channel.partner - 1
        account.reading = channel.origin + channel.last
        if kind < NOISE or kind == JOINT:
            _give_levels(channel, tables.rhythms[column], cause, account)
        else:
            _give_measures(tables.key[0], channel, views[kind], account)
    return float(strength)


@inner
def _choose(channel: Record, views: Records, cause: Record) -> tuple[int, float]:
    """What began as a spike may turn out to be a new level, or noise, or a flat line."""
    # The means take a reading as clipped, so they would understate a large change.
    lasting = abs(cause.size) / views[SHORT_MEAN].limit * min(cause.readings / SPAN_READINGS[SHORT_MEAN], 1.0)
    is_echo = 1 < cause.readings <= 1 + AR_ORDER  # of a jump, in the readings after it
    strength = max(lasting, views[cause.opener].strength if cause.opener > NOISE else 0.0)
    for number in range(LOCAL if is_echo else JUMP, NOISE + 1):
        strength = max(strength, views[number].strength)
    was_lasting, was_noisy = cause.is_lasting, cause.is_noisy
    is_level = abs(cause.size) > max(LEVEL_SHARE * (channel.usual_noise + channel.noise) ** 2, cause.furthest / 2)
    is_steady = cause.readings >= LASTING_READINGS and channel.residual * cause.size > 0 and not cause.is_noisy
    cause.is_lasting |= is_level and is_steady and abs(channel.short_mean) > views[SHORT_MEAN].limit / 2
    is_burst = cause.opener != NOISE and cause.readings < BURST_READINGS
    is_noise = views[NOISE].strength >= 1 and not (cause.is_lasting or is_burst)
    cause.is_noisy |= is_noise
    if cause.is_lasting > was_lasting or cause.is_noisy > was_noisy:
        strength = max(strength, 1.01 * NEWS_FACTOR * cause.strength)  # a better account is told, even if no stranger
    if is_noise:
        return FROZEN if channel.same_readings >= LASTING_READINGS else NOISE, strength
    if lasting >= strength or (cause.is_lasting and cause.opener <= NOISE):
        return SHORT_MEAN, strength
    if views[RESIDUAL].strength >= 1 and (cause.readings < 3 or cause.opener <= RESIDUAL):
        return RESIDUAL, strength
    return LOCAL if cause.opener == JUMP and cause.readings > 1 else int(cause.opener), strength


@inner
def _give_levels(channel: Record, rhythms: Records, cause: Record, account: Record) -> None:
    observed, expected = channel.last, channel.last - channel.residual
    if account.kind == JUMP:
        expected = observed - channel.jump
    elif account.kind == LOCAL:
        expected = observed - nearer(observed - cause.usual, channel.residual - cause.usual_residual)
    elif account.kind == JOINT:
        observed, expected = channel.tick_mean, channel.tick_mean - channel.joint
    else:
        if account.kind >= SHORT_MEAN:
            observed = expected + (cause.size if cause.readings >= LASTING_READINGS else channel.short_mean)
        if channel.rhythm != NO_RHYTHM and rhythms[channel.rhythm].low < np.inf:
            expected = (rhythms[channel.rhythm].low + rhythms[channel.rhythm].high) / 2
    account.observed, account.expected = channel.origin + observed, channel.origin + expected


@inner
def _give_measures(key: Record, channel: Record, view: Record, account: Record) -> None:
    """For the views that are not in the channel's own terms."""
    if account.kind == NOISE or account.kind == FROZEN:
        now = max(channel.usual_noise + channel.noise, 0.0) * (account.kind == NOISE)
        account.observed = DEVIATIONS_PER_MEAN * now**2
        account.expected = DEVIATIONS_PER_MEAN * channel.usual_noise**2
    elif FINE_SHAPE <= account.kind < FROZEN:
        account.observed, account.expected = view.strength * view.limit, view.peaks[PEAKS - 1]
    else:
        account.observed = view.strength * view.limit * key.interval
        account.expected = max(view.peaks[1], 1.0) * key.interval
