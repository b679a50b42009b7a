"""Joins the causes that are sides of one thing, and decides which groups are worth an alert."""

from regimewatch.pipeline.core.jit import inner
from regimewatch.pipeline.detectors.signal.tables import (
    ACCEPTED,
    CAUSES_OF_A_CHANNEL,
    MAX_GROUPS,
    MAX_REASONS,
    RECOVERED,
    STRANGE,
    Record,
    Records,
    Tables,
)

TOGETHER_ROWS = 4
"""Causes that begin within so many rows are one."""
RESTLESS_CHANNELS = 2.0
"""Where so many other channels have lately strayed alone, that is the key's nature, and a cause needs support."""
LONE_MEMBERS = 2
"""A pair is often one thing measured twice."""
WITNESSES = 1.1
"""The support of other channels. One that has lately strayed alone counts half."""
LASTING_ROWS, LASTING_STRENGTH = 32, 8.0
"""Or it lasts so long and is so strong."""
GROSS_STRENGTH, CALM_LONE_CAUSE = 10.0, 0.3
"""Or it is so strong, on a channel that has not strayed alone for about a week."""
NEWS_FACTOR = 1.05
"""A group is reported again when it has grown by this factor."""
MAX_NEWS = MAX_GROUPS * (MAX_REASONS + 1)
"""In one window."""


@inner
def join(tables: Tables, column: int, is_witness: bool) -> int:
    """The place of the group that a new cause belongs to. One that only disagrees with others is no witness."""
    key, newest, free = tables.key[0], -1, -1
    for place in range(MAX_GROUPS):
        if not tables.groups[place].number:
            free = place
        elif not is_witness and tables.groups[place].is_joint and tables.groups[place].open_members:
            tables.groups[place].open_members += 1
            return place
        elif newest < 0 or tables.groups[place].number > tables.groups[newest].number:
            newest = place
    latest = tables.groups[newest]
    is_related = newest >= 0 and key.rows - latest.first_row <= TOGETHER_ROWS
    place = newest if is_related or free < 0 else free
    group = tables.groups[place]
    if not group.number:
        key.groups += 1
        group.number, group.first_row, group.first_channel = key.groups, key.rows, column
        group.strength = group.told_strength = group.members = group.open_members = group.witnesses = 0
        group.is_accepted = group.is_joint = False
    group.members = min(group.members + is_witness, 2**14)
    group.open_members += 1
    group.witnesses += is_witness * (1 - tables.channels[column].lone_cause / 2)
    group.is_joint |= not is_witness
    return place


@inner
def note(tables: Tables, place: int, strength: float) -> None:
    group = tables.groups[place]
    group.strength, group.is_strange = max(group.strength, strength), True
    tables.key[0].has_news = True


@inner
def leave(tables: Tables, place: int, channel: Record, is_accepted: bool) -> None:
    group = tables.groups[place]
    group.open_members -= 1
    group.is_accepted |= is_accepted
    if group.members <= LONE_MEMBERS:
        channel.lone_cause = 1
    tables.key[0].has_news = True


@inner
def _is_convincing(tables: Tables, group: Record) -> bool:
    if group.witnesses >= WITNESSES or not tables.settings[0].has_corroboration:
        return True
    own = tables.channels[group.first_channel]
    restless = -own.lone_cause
    if own.is_proven and own.lone_cause < CALM_LONE_CAUSE and group.strength >= GROSS_STRENGTH:
        return True
    for channel in tables.channels:
        restless += channel.lone_cause
    lasted = tables.key[0].rows - group.first_row
    return bool(restless < RESTLESS_CHANNELS or (lasted >= LASTING_ROWS and group.strength >= LASTING_STRENGTH))


@inner
def report(tables: Tables, window: int, end: int, news: Records, told: int) -> int:
    """Adds what has changed in a window to `news`, and gives how much of that is now filled."""
    for place in range(MAX_GROUPS):
        group = tables.groups[place]
        if not group.number:
            continue
        if group.is_strange:
            group.ended, group.is_strange = end, False
            has_grown = group.strength > NEWS_FACTOR * group.told_strength
            if has_grown and (group.told_strength or _is_convincing(tables, group)):
                before, told = told, _tell(tables, place, window, news, told)
                group.told_strength = group.strength if told > before else group.told_strength
        if not group.open_members:
            if group.told_strength:
                item = news[told]
                item.window, item.group, item.ended = window, group.number, group.ended
                item.status = ACCEPTED if group.is_accepted else RECOVERED
                told += 1
            group.number = 0
    for column in range(len(tables.channels)):
        for place in range(CAUSES_OF_A_CHANNEL):
            tables.accounts[column, place].strength = 0
    tables.key[0].has_news = False
    return told


@inner
def _tell(tables: Tables, place: int, window: int, news: Records, told: int) -> int:
    """The group's strongest accounts, in order."""
    for _ in range(MAX_REASONS):
        best_column, best_cause, most = 0, 0, 0.0
        for column in range(len(tables.channels)):
            for cause in range(CAUSES_OF_A_CHANNEL):
                account = tables.accounts[column, cause]
                if account.group == place and account.strength > most:
                    best_column, best_cause, most = column, cause, account.strength
        if not most:
            break
        item, best = news[told], tables.accounts[best_column, best_cause]
        item.window, item.group, item.status, item.channel = window, tables.groups[place].number, STRANGE, best_column
        item.observed, item.expected, item.strength = best.observed, best.expected, most
        item.reading = best.reading
        item.kind, item.rhythm, item.partner = best.kind, best.rhythm, best.partner
        best.strength = 0
        told += 1
    return told
