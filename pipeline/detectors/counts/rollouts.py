"""Learns which attributes, such as a version or a batch, bring new values as a matter of course.

A deploy and an attack both bring a new value. An attack's goes away by itself, while a deploy's stays until the next
one replaces it. After two such successions, the coming and going of that attribute's new values is no alert.
"""

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.counts.tables import NONE, VOLUME, Record, Tables

ROLLING_SUCCESSIONS = 2
HEIR_SHARE = 0.03
"""The share of recent events from which a new value counts."""
MISSED_EVENTS = 20.0
"""A value is new, and not just late to turn up, if its share would have brought so many events before it came."""
FADED = 0.25
"""A value has given way once it has this part of its successor's share, or of `HEIR_SHARE`."""


@inner
def is_rolling(attribute: Record) -> bool:
    return bool(attribute.successions >= ROLLING_SUCCESSIONS)


@inner
def is_routine(tables: Tables, row: int) -> bool:
    """Whether a row of `values` may come and go as it likes. The attribute's lasting values are still watched."""
    series = tables.values[row]
    if row == VOLUME or not is_rolling(tables.attributes[series.field]):
        return False
    return bool(series.is_passing or row <= len(tables.attributes))


@inner
def note_heirs(tables: Tables) -> None:
    values = tables.values
    for row in range(1 + len(tables.attributes), tables.key.values):
        series = values[row]
        if series.was_heir:
            continue
        is_founder = not tables.key.windows and 2 * series.count > values[VOLUME].count
        if is_founder or (series.recent >= HEIR_SHARE and series.recent * series.events_before > MISSED_EVENTS):
            attribute = tables.attributes[series.field]
            # Values that come at about the same time are one change, not a line.
            has_reigned = (tables.key.windows - attribute.heir_since) * (1 - tables.settings.decay[1]) >= 1
            if has_reigned or attribute.heir == NONE:
                attribute.elder, attribute.heir, attribute.heir_since = attribute.heir, row, tables.key.windows
            series.was_heir = series.is_passing = 1
    for attribute in tables.attributes:
        if attribute.heir == NONE:
            continue
        share = values[attribute.heir].recent
        if attribute.elder != NONE and values[attribute.elder].recent < FADED * share:
            attribute.successions = min(attribute.successions + 1, ROLLING_SUCCESSIONS + 1)
            attribute.elder = NONE
        elif share < FADED * HEIR_SHARE and not values[attribute.heir].count:
            attribute.successions = max(attribute.successions - ROLLING_SUCCESSIONS, 0)
            attribute.heir, attribute.elder = attribute.elder, NONE
