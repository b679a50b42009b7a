"""Finds the fields that tell a sample's series apart."""

import re
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from regimewatch.pipeline.autoconfig import timing
from regimewatch.pipeline.autoconfig.fields import Profile
from regimewatch.pipeline.autoconfig.settings import Setting
from regimewatch.pipeline.core.ragged import Integers

STEADY_REGULARITY = 0.8
"""Above this, records are a sensor's. Regularity is the share of gaps within a quarter of the usual one."""
POLLED_REGULARITY = 0.5
"""Above this, records may be polled with jitter. Random arrivals have 0.17."""

_DEVICE = re.compile(
    r"id$|device|sensor|machine|host|station|asset|unit|meter|node|serial|vehicle|pump|source|^series$|@key", re.I
)
_MAX_STATE_VALUES = 3
"""A number with no more values than this may be a key, however seldom it returns to one."""
_NAME_BONUS = 0.3
"""Added to the regularity of a field whose name is a device's."""
_MIN_GAIN = 0.2
"""The regularity that a key must add."""
_MAX_CANDIDATES = 30
_MAX_FIELDS = 4


class Key(NamedTuple):
    """No field, one, or several."""

    fields: list[Profile]
    regularity: float

    def codes(self, rows: int) -> Integers:
        return series_of(self.fields, rows)


def series_of(fields: Sequence[Profile], rows: int) -> Integers:
    """Equal for the rows that agree in all of the fields."""
    return reduce(_paired, (each.codes for each in fields), np.zeros(rows, np.int64))


def _paired(first: Integers, second: Integers) -> Integers:
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1] if first.any() else second


def key_of(times: Integers, fields: list[Profile], reading: Profile | None) -> Key:
    series = series_of([*fields, reading] if reading else fields, len(times))
    order = np.lexsort((times, series))
    gaps = np.diff(times[order])[np.diff(series[order]) == 0]
    usual = timing.usual_gap(times, series)
    return Key(fields, float(np.mean(np.abs(gaps - usual) < 0.25 * usual)) if len(gaps) else 0.0)


def key_setting(key: Key, rows: int) -> Setting:
    if not (names := [each.name for each in key.fields]):
        return Setting(
            "key",
            None,
            'One model serves the whole stream. For one model for each value of a field, add key = "field".',
        )
    why = f"Each of its {len(np.unique(key.codes(rows))):,} values has a series of its own, and so a model."
    if any(each.is_of_files for each in key.fields):
        why += " @key is a file's name, and on a topic a record's key."
    return Setting("key", names if names[1:] else names[0], why)


def find_key(times: Integers, profiles: Sequence[Profile], reading: Profile | None) -> Key:
    """The fields that turn the sample into steady series with one row for each time."""
    alone = key_of(times, [], reading)
    candidates = [
        each
        for each in profiles
        if each.could_be_key
        and each is not reading
        and (_DEVICE.search(each.name) or each.distinct <= max(len(times) / 100, 50))
    ]
    if alone.regularity > POLLED_REGULARITY:
        # A switch named "pump" tells no devices apart, and nor does a slow counter named "meter".
        candidates = [each for each in candidates if not each.is_switch and not _moves_on(each)]
    if alone.regularity > STEADY_REGULARITY:  # as with a file for each day
        candidates = [each for each in candidates if not each.is_of_files]
    candidates = candidates[:_MAX_CANDIDATES]
    best = max((key_of(times, [each], reading) for each in candidates), key=_merit, default=alone)
    if _merit(best) <= alone.regularity + _MIN_GAIN:
        best = alone
    if best.regularity <= STEADY_REGULARITY:
        named = [each for each in candidates if each.use == "category" or _DEVICE.search(each.name)]
        several = key_of(times, _telling_apart(times, named, reading), reading)
        if several.fields[1:] and several.regularity > max(STEADY_REGULARITY, best.regularity + _MIN_GAIN):
            return several
    return best


def _merit(key: Key) -> float:
    return key.regularity + _NAME_BONUS * any(_DEVICE.search(each.name) for each in key.fields)


def _telling_apart(times: Integers, candidates: Sequence[Profile], reading: Profile | None) -> list[Profile]:
    """Adds the field that parts the most rows of one time, until none is left to part. In the sample's order."""
    groups = np.unique(times, return_inverse=True)[1]
    groups = _paired(groups, reading.codes) if reading else groups
    chosen: list[Profile] = []
    while candidates and len(chosen) < _MAX_FIELDS and groups.max() + 1 < 0.99 * len(times):
        best = max(candidates, key=lambda each: _paired(groups, each.codes).max())
        if best in chosen:
            break
        chosen.append(best)
        groups = _paired(groups, best.codes)
    return [each for each in candidates if each in chosen]


def _moves_on(field: Profile) -> bool:
    """Whether it is a number that takes one value after another, and seldom comes back to one."""
    changes = np.count_nonzero(np.diff(field.codes))
    return (field.use == "number" or field.is_tally) and field.distinct > max(_MAX_STATE_VALUES, changes / 2)
