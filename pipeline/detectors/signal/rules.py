"""Applies a channel's `direction` and `min_change` to each row of a cause.

A cause that is ruled out is still followed, so that the channel does not learn it. It is reported if it comes to
matter.
"""

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.signal.diagnosis import LASTING_READINGS
from regimewatch.pipeline.detectors.signal.limits import HOLD_STRENGTH
from regimewatch.pipeline.detectors.signal.tables import (
    DWELL_HIGH,
    DWELL_LOW,
    FROZEN,
    JOINT,
    LOCAL,
    LONG_MEAN,
    MISSING,
    RESIDUAL,
    SHORT_MEAN,
    Record,
    Records,
)

HOLD_SHARE = 0.75
"""The share of `min_change` that keeps an alert open, so that a change of just that size is one alert."""


@inner
def allows(rule: Record, channel: Record, views: Records, cause: Record, change: float, is_reported: bool) -> bool:
    """`change` is how far the reading is from where the channel was before the cause."""
    view = cause.opening_view
    if view == MISSING or not (rule.sign or rule.min_change):
        return True
    distance = _distance(channel, views, cause, change)
    if view >= FROZEN:  # being stuck has a side, but no size
        return bool(rule.sign * (-1.0 if view == DWELL_LOW else 1.0 if view == DWELL_HIGH else distance) >= 0)
    size = distance * rule.sign if rule.sign else abs(distance)
    return bool(size > 0 and size >= rule.min_change * (HOLD_SHARE if is_reported else 1.0))


@inner
def _distance(channel: Record, views: Records, cause: Record, change: float) -> float:
    """How far the channel is from the usual, with as little noise as can be had. It is 0 if only noise is left.

    It is never the last step, since the way back from a dip is no rise.
    """
    if views[RESIDUAL].strength >= 1:
        is_level = cause.readings >= LASTING_READINGS and abs(channel.residual - cause.size) < views[RESIDUAL].limit
        return float(cause.size if is_level and cause.size * channel.residual > 0 else channel.residual)
    if SHORT_MEAN <= cause.opening_view <= LONG_MEAN or views[SHORT_MEAN].strength >= 1:
        return float(channel.short_mean)
    if cause.opening_view == JOINT:
        return float(channel.joint)
    return change if abs(change) > HOLD_STRENGTH * views[LOCAL].limit else 0.0
