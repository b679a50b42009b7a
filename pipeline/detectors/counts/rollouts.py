"""Learns which attributes, such as a version or a batch, bring new values as a matter of course.

A deploy and an attack both bring a new value. An attack's goes away by itself, while a deploy's stays until the next
one replaces it. After two such rollouts, the coming and going of that attribute's new values is no alert.
"""

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.counts.tables import NONE, SHORT_HORIZON, VOLUME, Record, Tables

ROUTINE_ROLLOUTS = 2
"""Replacements in a row after which an attribute's new values are routine."""
ROLLOUT_SHARE = 0.03
"""The share of recent events from which a new value counts."""
MISSED_EVENTS = 20.0
"""A value is new, and not just late to turn up, if its share would have brought so many events before it came."""
REPLACED_RATIO = 0.25
"""A value has given way once it has this part of its successor's share, or of `ROLLOUT_SHARE`."""


@inner
def is_rolling(attribute: Record) -> bool:
    return bool(attribute.rollouts >= ROUTINE_ROLLOUTS)


@inner
def is_routine(tables: Tables, row: int) -> bool:
    """Whether a row of `values` may come and go as it likes. The attribute's lasting values are still watched."""
    series = tables.values[row]
    if row == VOLUME or not is_rolling(tables.attributes[series.field]):
        return False
    return bool(series.is_transient or row <= len(tables.attributes))


@inner
def track_rollouts(tables: Tables) -> None:
    """Notes each attribute's newest value, and counts a rollout when the one before has given way to it."""
    values = tables.values
    for row in range(1 + len(tables.attributes), tables.key.values):
        series = values[row]
        if series.was_newest:
            continue
        is_initial = not tables.key.windows and 2 * series.count > values[VOLUME].count
        if is_initial or (series.recent >= ROLLOUT_SHARE and series.recent * series.events_before > MISSED_EVENTS):
            attribute = tables.attributes[series.field]
            # Values that come at about the same time are one change, not a series of them.
            has_lasted = (tables.key.windows - attribute.newest_since) * (1 - tables.settings.decay[SHORT_HORIZON]) >= 1
            if has_lasted or attribute.newest == NONE:
                attribute.previous = attribute.newest
                attribute.newest = row
                attribute.newest_since = tables.key.windows
            series.was_newest = series.is_transient = 1
    for attribute in tables.attributes:
        if attribute.newest == NONE:
            continue
        share = values[attribute.newest].recent
        if attribute.previous != NONE and values[attribute.previous].recent < REPLACED_RATIO * share:
            attribute.rollouts = min(attribute.rollouts + 1, ROUTINE_ROLLOUTS + 1)
            attribute.previous = NONE
        elif share < REPLACED_RATIO * ROLLOUT_SHARE and not values[attribute.newest].count:
            attribute.rollouts = max(attribute.rollouts - ROUTINE_ROLLOUTS, 0)
            attribute.newest = attribute.previous
            attribute.previous = NONE
