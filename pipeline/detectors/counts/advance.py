"""The kernel: takes one key through a run of windows. Each is counted, forecast, judged and then learnt."""

from math import sqrt

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import inner, kernel
from regimewatch.pipeline.detectors.counts import (
    acceptance,
    causes,
    counting,
    explaining_away,
    forecasts,
    rhythm,
    rollouts,
    tails,
)
from regimewatch.pipeline.detectors.counts.counting import Distinct, Scratch
from regimewatch.pipeline.detectors.counts.evidence import accumulate, forget, spread, weigh
from regimewatch.pipeline.detectors.counts.tables import (
    MAX_CAUSES,
    NONE,
    ONE_WINDOW,
    SHORT_HORIZON,
    VOLUME,
    Record,
    Records,
    Tables,
    Window,
)

SPAN = np.dtype(
    [
        ("start", "i8"),
        ("end", "i8"),
        ("bin", "i8"),  # on the local clock
        ("first_cell", "i8"),
        ("end_cell", "i8"),
        ("is_partial", "?"),
        ("is_muted", "?"),
        ("may_alert", "?"),
        ("score", "f8"),  # the kernel's result
    ],
    align=True,
)
"""A window of the run."""
PARTIAL_WINDOW_DEVIATIONS = 3
"""The input's last window counts as cut short if it is so many standard deviations below its forecast."""


@kernel
def advance(
    settings: Records,
    key: Records,
    attributes: Records,
    values: Records,
    pairs: Records,
    phases: Records,
    cells: Records,
    group_tails: Records,
    open_causes: Records,
    spans: Records,
    first: int,
    codes: NDArray[np.int32],
    counts: NDArray[np.int64],
    offsets: NDArray[np.int64],
    names: NDArray[np.int64],
    rows: NDArray[np.int32],
    labels: NDArray[np.int32],
    found: NDArray[np.int64],
    lookup: NDArray[np.int32],
    together: NDArray[np.float32],
    news: Records,
) -> tuple[int, int]:
    """Goes from window `first` until the run ends, `news` is full or a table must grow.

    Gives the next window, and how much of `news` is filled. The arguments from `rows` to `together` are for scratch.
    """
    tables = Tables(settings[0], key[0], attributes, values, pairs, phases, cells, group_tails, open_causes)
    scratch = Scratch(labels, Distinct(ids=found[0], events=found[1], rows=found[2]), lookup, together)
    news_count = 0
    for number in range(first, len(spans)):
        span = spans[number]
        own = slice(span.first_cell, span.end_cell)
        window = Window(number, span.start, span.end, span.bin, rows[: span.end_cell - span.first_cell], counts[own])
        if news_count + 2 * MAX_CAUSES > len(news) or not _count(tables, window, codes[own], offsets, names, scratch):
            return number, news_count
        _expect(tables, window, span)
        if not span.is_muted:
            news_count = _judge(tables, window, span, news, news_count)
            if not span.is_partial:
                _learn(tables, window, span)
        if tables.key.windows or not span.is_muted:  # its past begins with the first window that it learns
            tables.key.windows += 1
    return len(spans), news_count


@inner
def _count(
    tables: Tables,
    window: Window,
    codes: NDArray[np.int32],
    offsets: NDArray[np.int64],
    names: NDArray[np.int64],
    scratch: Scratch,
) -> bool:
    """Counts the window's slices. Gives False if a table must grow first."""
    key = tables.key
    events = 0
    fields = len(tables.attributes)
    possible = min(len(codes) * fields * (fields - 1) // 2, tables.settings.max_pairs)
    if min(key.pairs + possible, tables.settings.max_pairs) > len(tables.pairs):
        return False
    if window.bin != key.bin:
        rhythm.close_bin(tables)
        key.bin = window.bin
    for count in window.counts:
        events += count
    for row in range(key.values if events else 0):
        tables.values[row].count = 0
    tables.values[VOLUME].count = events
    if events and fields:
        if not counting.count_values(tables, window, codes, offsets, names, scratch):
            return False
        counting.count_pairs(tables, window, scratch)
    key.empties = 0 if events else key.empties + 1
    return True


@inner
def _active_rows(tables: Tables) -> tuple[int, int]:
    """How many rows of `values` and of `pairs` the window bears on: an empty one says nothing of the mix."""
    return (tables.key.values, tables.key.pairs) if tables.values[VOLUME].count else (1, 0)


@inner
def _expect(tables: Tables, window: Window, span: Record) -> None:
    """Sets each slice's forecast, and the range of counts that would be no surprise."""
    values = tables.values
    volume = tables.values[VOLUME]
    value_rows, pair_rows = _active_rows(tables)
    for row in range(value_rows):
        forecasts.expect_value(tables, row, window.bin, 1.0 if row == VOLUME else volume.count)
    for row in range(1, min(1 + len(tables.attributes), value_rows)):
        values[row].least = 0  # fewer new values are no news
        values[row].count *= tables.key.exposure > 0  # nor is it that the first values are new
    # A day has an hour more or less when the clocks change, and that hour may be a busy one or an idle one.
    length = (span.end - span.start) / tables.settings.window
    volume.least *= min(length, 1.0)
    # The input's last window is whole for all that is known, unless it is plainly short.
    deviation = sqrt(spread(volume, ONE_WINDOW, volume.least) * volume.least)
    span.is_partial &= volume.count < volume.least - PARTIAL_WINDOW_DEVIATIONS * deviation
    volume.least *= not span.is_partial
    volume.most *= max(length, 1.0)
    for row in range(pair_rows):
        pair = tables.pairs[row]
        if pair.first != NONE:
            forecasts.expect_pair(pair, values[pair.first], values[pair.second], volume.count, tables.key)
            acceptance.adjust(pair, volume.count)
    for row in range(value_rows):
        acceptance.adjust(values[row], 1.0 if row == VOLUME else volume.count)


@inner
def _judge(tables: Tables, window: Window, span: Record, news: Records, news_count: int) -> int:
    """Follows the open causes, then opens one for each strange slice that they leave, strongest first."""
    value_rows, pair_rows = _active_rows(tables)
    events = tables.values[VOLUME].count
    for place in range(MAX_CAUSES):
        if tables.causes[place].number:
            news_count += causes.follow(tables, place, window, news[news_count])
    for place in range(MAX_CAUSES):
        if tables.causes[place].number and events:
            explaining_away.explain_away(tables, place, window)
    for table, end in ((tables.values, value_rows), (tables.pairs, pair_rows)):
        for row in range(end):
            accumulate(tables, table[row])

    for place in range(MAX_CAUSES + 1):
        if place < MAX_CAUSES and tables.causes[place].number:
            continue
        tails.begin_window(tables)
        is_pair, row, most = _strongest_slice(tables, value_rows, pair_rows)
        series = tables.pairs[row] if is_pair else tables.values[row]
        span.score = max(span.score, sqrt(most))
        if series.strength < 1 or not span.may_alert or place == MAX_CAUSES:
            break
        tails.drop_run_up(tables, int(series.run_windows[series.side]) - 1)
        causes.begin(tables, place, series, row, window, news[news_count])
        explaining_away.explain_away(tables, place, window)
        news_count += 1
    return news_count


@inner
def _strongest_slice(tables: Tables, value_rows: int, pair_rows: int) -> tuple[bool, int, float]:
    """The strongest slice that no cause follows: whether it is a pair, and its row. Then the highest squared score."""
    is_pair = False
    best_row = VOLUME
    best = 0.0
    most = 0.0
    for table, end, are_pairs in ((tables.values, value_rows, False), (tables.pairs, pair_rows, True)):
        for row in range(end):
            series = table[row]
            if are_pairs and series.first == NONE:
                continue
            if are_pairs:
                is_routine = rollouts.is_routine(tables, series.first) or rollouts.is_routine(tables, series.second)
            else:
                is_routine = rollouts.is_routine(tables, row)
            squared = weigh(tables, series, is_routine)
            if series.field != NONE or not len(tables.attributes):  # beside slices, the volume has a score of its own
                most = max(most, squared)
            if series.followed and _is_followed(tables, series, row, are_pairs):
                series.strength = 0
            if series.strength > best:
                is_pair = are_pairs
                best_row = row
                best = series.strength
    return is_pair, best_row, most


@inner
def _is_followed(tables: Tables, series: Record, row: int, is_pair: bool) -> bool:
    """Whether a cause already has this slice, and in this direction."""
    for cause in tables.causes:
        if cause.number and explaining_away.follows(cause, row, is_pair) and cause.rising == series.side:
            return True
    return False


@inner
def _learn(tables: Tables, window: Window, span: Record) -> None:
    """Moves the levels and dispersions of the slices that are neither held nor suspect."""
    key = tables.key
    settings = tables.settings
    volume = tables.values[VOLUME]
    value_rows, pair_rows = _active_rows(tables)
    events = volume.count
    memory = forecasts.memory_windows(tables)
    busy = rhythm.FLOOD_FACTOR * max(volume.most, volume.level * volume.scale, 1.0)
    weight = min(events, busy) if key.exposure else events
    key.exposure = key.exposure * (1 - 1 / memory) + weight
    key.bin_windows += 1
    key.bin_events += events
    has_forecasts = key.windows >= 2  # the first window may be a part of one
    if has_forecasts:
        tails.learn(tables, window, weight)
    for table, end, are_pairs in ((tables.values, value_rows, False), (tables.pairs, pair_rows, True)):
        for row in range(end):
            series = table[row]
            if are_pairs and series.first == NONE:
                continue
            series.bin_events += series.count
            share = series.count / max(events, 1.0)
            series.recent += (1 - settings.decay[SHORT_HORIZON]) * (share - series.recent) + 1e-20
            if series.held_by:
                series.held_bin = window.bin
                series.held_windows += 1
                series.held_events += series.count
                series.held_usual += series.usual
                series.held_exposure += 1 if series.field == NONE else events
                continue
            if not events and series.level * series.scale > forecasts.NEVER_EMPTY_EVENTS:
                continue
            if series.trial_windows:
                forecasts.learn_dispersion(series, settings, key)
                acceptance.continue_trial(tables, series, NONE if are_pairs else row)
                continue
            if forecasts.is_suspect(series) and span.may_alert:
                continue
            if has_forecasts:
                forecasts.learn_dispersion(series, settings, key)
                if not are_pairs and row > len(tables.attributes):
                    forecasts.learn_clump(tables.attributes[series.field], series)
            if series.field == NONE:
                forecasts.learn_level(series, settings, 1.0, 1 / min(max(key.windows, 1), memory))
            else:
                forecasts.learn_level(series, settings, events, weight / key.exposure)
            if not has_forecasts:
                forget(series)
    if events:
        rollouts.track_rollouts(tables)
