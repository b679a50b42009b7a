"""The sets of streams.py, and copies of them with faults put in."""

import json
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd

DAY = 86_400
SIZES = (0.01, 0.03, 0.1)
"""A faulty slice's share of traffic."""
CLEAN = "clean"
"""The copy with no fault."""
COPIES = 14
FAULT_DAYS = 3
REPEATS = {"fails": 1, "vanishes": 0, "triples": 3}
"""How often each event of the slice appears, for each kind of fault."""


class Fault(NamedTuple):
    key: str
    start: int
    end: int
    size: float
    slice: dict[str, str]


def read_sets(data, having):
    """The name, events and truth of each set whose truth has that entry."""
    for path in sorted(data.glob("events/*/truth.json")):
        truth = json.loads(path.read_text())
        if truth.get(having):
            events = pd.read_csv(path.with_name("events.csv.gz"), dtype="category").astype({"time": "int64"})
            yield path.parent.name, events, truth


def with_faults(events, truth):
    """Copies of a year, keyed by `copy`. Every four weeks, one slice fails, vanishes or triples for three days."""
    rng = np.random.default_rng(truth["seed"])
    field, failure = truth["failure"]
    cases = _cases(events, [name for name in truth["stream"]["attributes"] if name != field])
    starts = _ordinary_starts(events, truth)
    faults = []
    copies = [events.assign(copy=CLEAN)]
    for key in map(str, range(COPIES)):
        copy = events.copy()
        repeats = np.ones(len(events), int)
        free_from = starts[0] + rng.integers(21) * DAY
        for start in starts:
            if start < free_from:
                continue
            kind, size, candidates = cases[len(faults) % len(cases)]
            fault = Fault(key, start, start + FAULT_DAYS * DAY, size, candidates[rng.integers(len(candidates))])
            in_slice = np.all([events[name] == value for name, value in fault.slice.items()], axis=0)
            hit = events.time.between(fault.start, fault.end - 1) & in_slice
            if kind == "fails":
                copy.loc[hit, field] = failure
            repeats[hit] = REPEATS[kind]
            faults.append(fault)
            free_from = start + 28 * DAY
        copies.append(copy.take(np.repeat(np.arange(len(copy)), repeats)).assign(copy=key))
    return pd.concat(copies), faults


def _cases(events, attributes):
    """Each kind and size of fault with the values that are about so large, and again with the pairs of values."""
    shares = [
        (dict(zip(fields, values, strict=True)), share)
        for fields in [*combinations(attributes, 1), *combinations(attributes, 2)]
        for values, share in events.value_counts(list(fields), normalize=True).items()
        if share > 0.006
    ]
    alone = {item: share for values, share in shares if len(values) == 1 for item in values.items()}
    # A pair that is nearly all of one of its values is rightly named by that value.
    distinct = [
        (values, share)
        for values, share in shares
        if len(values) == 1 or all(share < 0.8 * alone[item] for item in values.items())
    ]
    cases = [
        (kind, size, [values for values, share in distinct if len(values) == width and 0.7 < share / size < 1.4])
        for kind, size, width in product(REPEATS, SIZES, (1, 2))
    ]
    return [case for case in cases if case[2]]


def _ordinary_starts(events, truth):
    """The midnights after the first five weeks from which a fault meets neither a weekend nor a known incident."""
    first = pd.Timestamp(events.time.min(), unit="s").date()
    dates = pd.date_range(first, periods=364, tz=truth["stream"]["timezone"])[35:]
    known = truth["incidents"] + truth["excused"]
    taken = [(span["start"] - FAULT_DAYS * DAY, span["end"] + 2 * DAY) for span in known]
    midnights = dates[dates.day_of_week <= 5 - FAULT_DAYS].as_unit("s").asi8
    return [time for time in midnights if not any(start < time < end for start, end in taken)]
