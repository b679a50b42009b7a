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
"""A group of at most so many channels has strayed alone, since a pair is often one thing measured twice."""
MIN_SUPPORT = 1.1
"""The channels that corroborate a group. One that has lately strayed alone counts half."""
LASTING_ROWS = 32
LASTING_STRENGTH = 8.0
"""A group that has lasted so long and is so strong needs no support."""
GROSS_STRENGTH = 10.0
"""Nor does one that is so strong, on a channel that seldom strays alone."""
CALM_LONE_CAUSE = 0.3
"""A channel's `lone_cause` fades to this in about a week, and it then counts as seldom straying alone."""
REPORT_GROWTH_FACTOR = 1.05
"""A group is reported again when it has grown by this factor."""
FADED_ROWS = 8
"""A group that the rules have said nothing of for so many rows is over, although its causes are not."""
MAX_NEWS = MAX_GROUPS * (MAX_REASONS + 1)
"""Rows of news that one window can bring."""


@inner
def join(tables: Tables, column: int, is_independent: bool) -> int:
    """The place of the group that a new cause belongs to. One that only disagrees with others is not independent."""
    key = tables.key[0]
    newest = -1
    free = -1
    for place in range(MAX_GROUPS):
        if not tables.groups[place].number:
            free = place
        elif not is_independent and tables.groups[place].is_joint and tables.groups[place].open_members:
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
        group.number = key.groups
        group.first_row = key.rows
        group.first_channel = column
        group.strength = group.reported_strength = group.members = group.open_members = group.support = 0
        group.is_accepted = group.is_joint = group.is_closed = False
    group.members = min(group.members + is_independent, 2**14)
    group.open_members += 1
    group.support += is_independent * (1 - tables.channels[column].lone_cause / 2)
    group.is_joint |= not is_independent
    return place


@inner
def note(tables: Tables, place: int, strength: float) -> None:
    """Marks a group as strange in this window."""
    group = tables.groups[place]
    group.strength = max(group.strength, strength)
    group.is_strange = True
    group.strange_row = tables.key[0].rows
    tables.key[0].has_news = True


@inner
def rule_out(tables: Tables, place: int) -> None:
    """Stands for `note` where a rule says that the row does not matter. That may end what has been reported."""
    group = tables.groups[place]
    if group.reported_strength:
        group.is_ruled_out = True
        tables.key[0].has_news = True


@inner
def repeat(tables: Tables) -> None:
    """Has what is still strange reported again. A key may have been retired during a gap, and its alerts with it."""
    for group in tables.groups:
        group.reported_strength = min(group.reported_strength, 1e-6)


@inner
def leave(tables: Tables, place: int, channel: Record, is_accepted: bool) -> None:
    """Takes a cause that has ended out of its group."""
    group = tables.groups[place]
    group.open_members -= 1
    group.is_accepted |= is_accepted
    if group.members <= LONE_MEMBERS:
        channel.lone_cause = 1
    tables.key[0].has_news = True


@inner
def _is_corroborated(tables: Tables, group: Record) -> bool:
    """Whether a group is worth an alert. Where channels often stray alone, one more needs support."""
    if group.support >= MIN_SUPPORT or not tables.settings[0].has_corroboration:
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
def report(tables: Tables, window: int, end: int, news: Records, news_count: int) -> int:
    """Adds what has changed in a window to `news`, and gives how much of that is now filled."""
    for place in range(MAX_GROUPS):
        group = tables.groups[place]
        if not group.number:
            continue
        if group.is_strange:
            group.ended = end
            group.is_strange = False
            has_grown = group.strength > REPORT_GROWTH_FACTOR * group.reported_strength
            if has_grown and (group.reported_strength or _is_corroborated(tables, group)):
                before = news_count
                news_count = _report_diagnoses(tables, place, window, news, news_count)
                group.reported_strength = group.strength if news_count > before else group.reported_strength
        has_faded = group.is_ruled_out and tables.key[0].rows - group.strange_row >= FADED_ROWS
        group.is_ruled_out = False
        if has_faded or not group.open_members:
            if group.reported_strength:
                item = news[news_count]
                item.window = window
                item.group = group.number
                item.ended = group.ended
                item.status = ACCEPTED if group.is_accepted else RECOVERED
                news_count += 1
            group.number = 0
            if group.open_members:  # should it matter again, that is a new alert
                tables.key[0].groups += 1
                group.number = tables.key[0].groups
                group.strength = group.reported_strength = 0
    for column in range(len(tables.channels)):
        for place in range(CAUSES_OF_A_CHANNEL):
            tables.diagnoses[column, place].strength = 0
    tables.key[0].has_news = False
    return news_count


@inner
def _report_diagnoses(tables: Tables, place: int, window: int, news: Records, news_count: int) -> int:
    """The group's strongest diagnoses, in order."""
    for _ in range(MAX_REASONS):
        best_column = 0
        best_cause = 0
        most = 0.0
        for column in range(len(tables.channels)):
            for cause in range(CAUSES_OF_A_CHANNEL):
                diagnosis = tables.diagnoses[column, cause]
                if diagnosis.group == place and diagnosis.strength > most:
                    best_column = column
                    best_cause = cause
                    most = diagnosis.strength
        if not most:
            break
        item = news[news_count]
        best = tables.diagnoses[best_column, best_cause]
        item.window = window
        item.group = tables.groups[place].number
        item.status = STRANGE
        item.channel = best_column
        item.observed = best.observed
        item.expected = best.expected
        item.strength = most
        item.reading = best.reading
        item.kind = best.kind
        item.rhythm = best.rhythm
        item.partner = best.partner
        best.strength = 0
        news_count += 1
    return news_count
