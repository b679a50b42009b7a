"""A simple causal baseline for event streams.

A window's score is that of the strangest among the volume, the values and the pairs of values. Each is compared with
the same hour of earlier weekdays, Saturdays or Sundays, by its Poisson deviance in units of its own past deviances.
"""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse

WARMUP_WINDOWS = 30
MIN_EVENTS = 8
"""Rarer slices are left out for speed, since they hardly reach a threshold."""
PRIOR_EVENTS = 200
"""How many events of the overall mix steady each hour's own."""


def scores(events, stream):
    """A row for each window of each key: its `score`, the slice behind it (`why`), and its `end` in seconds."""
    if "key" not in stream:
        return _scores_of_key(events, stream).assign(key="")
    by_key = events.groupby(stream["key"], observed=True)
    return pd.concat(_scores_of_key(own, stream).assign(key=key) for key, own in by_key)


def alerts(scored, limit):
    """A row for each run of windows that reach the limit. Two calm windows end a run."""
    hot = scored[(scored.score >= limit) & (scored.index >= WARMUP_WINDOWS)].reset_index()
    run = ((hot["index"].diff() > 2) | (hot.key != hot.key.shift())).cumsum()
    return hot.groupby(run).agg(
        key=("key", "first"), raised=("end", "first"), end=("end", "last"), why=("why", "first")
    )


def _scores_of_key(events, stream):
    width = int(pd.Timedelta(stream["window"].replace("d", "D")).total_seconds())
    zone = stream.get("timezone", "UTC")
    local = pd.to_datetime(events.time, unit="s", utc=True).dt.tz_convert(zone).dt.tz_localize(None)
    number = local.astype("datetime64[s]").astype("int64").to_numpy() // width
    clock = pd.to_datetime(np.arange(number.min(), number.max() + 1) * width, unit="s")
    counts, names = _count(events, stream["attributes"], number - number.min())
    seasons = zip(np.maximum(clock.day_of_week, 4), clock.hour, strict=True)
    found = [(score, names[column]) for score, column in _strangest(counts, seasons)]
    starts = clock.tz_localize(zone, ambiguous=np.ones(len(clock), bool), nonexistent="shift_forward")
    return pd.DataFrame(found, columns=["score", "why"]).assign(end=starts.as_unit("s").asi8 + width)


def _count(events, attributes, window):
    """A matrix of windows by slices, with the slices' names. The volume comes first."""
    blocks = [sparse.csr_array(np.bincount(window)[:, None])]
    names = ["volume"]
    for fields in [*combinations(attributes, 1), *combinations(attributes, 2)]:
        shape = [len(events[field].cat.categories) for field in fields]
        column, cells = pd.factorize(np.ravel_multi_index([events[field].cat.codes for field in fields], shape))
        kept = np.flatnonzero(np.bincount(column) >= MIN_EVENTS)
        blocks.append(sparse.csr_array((np.ones(len(window)), (window, column)))[:, kept])
        codes = zip(fields, np.unravel_index(cells[kept], shape), strict=True)
        parts = [[f"{field}={value}" for value in events[field].cat.categories[at]] for field, at in codes]
        names += map(" with ".join, zip(*parts, strict=True))
    return sparse.hstack(blocks, format="csr"), names


def _strangest(counts, seasons):
    """Each window's highest score, and its column."""
    overall = np.zeros(counts.shape[1])
    spread = np.ones(counts.shape[1])
    by_season = {}
    for window, season in enumerate(seasons):
        seen = np.zeros(counts.shape[1])
        stored = slice(*counts.indptr[window : window + 2])
        seen[counts.indices[stored]] = counts.data[stored]
        past, weight = by_season.get(season, (0 * overall, 0))
        usual = seen[0] * (past + PRIOR_EVENTS * overall / max(overall[0], 1)) / (past[0] + PRIOR_EVENTS) + 0.1
        usual[0] = past[0] / weight + 0.1 if weight > 1.5 else seen[0] + 0.1
        deviance = 2 * (seen * np.log(np.maximum(seen, 1e-9) / usual) - seen + usual)
        relative = deviance / spread
        yield relative.max() ** 0.5, relative.argmax()
        if window and (seen[0] or usual[0] > 1):
            spread = np.maximum(spread + max(1 / window, 0.02) * (np.minimum(deviance, 9 * spread) - spread), 1)
        by_season[season] = 0.9 * past + seen, 0.9 * weight + 1
        overall = 0.99 * overall + seen
