"""What a sample shows of each channel of a sensor stream: its kind, and the values that mean no reading."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.autoconfig.error_codes import find_error_codes, suits_any_channel
from regimewatch.pipeline.autoconfig.fields import Profile
from regimewatch.pipeline.autoconfig.kinds import Kind, Series, kind_of
from regimewatch.pipeline.channels.error_codes import REGISTER_LIMITS
from regimewatch.pipeline.formats.values.numbers import ABSENT, SWITCH_WORDS
from regimewatch.schemas.streams import Markers

MAX_WORD_MARKERS = 5
"""Repeated words that are proposed as `missing` for one channel."""


@dataclass(frozen=True, slots=True)
class Channel:
    """A proposed channel: its kind, and the markers that stand for no reading."""

    name: str
    kind: Kind | None
    is_switch: bool
    markers: Markers
    readings: NDArray[np.float64]
    """Without the markers."""


def examine(
    name: str, field: Profile, rows: NDArray[np.int64], keys: NDArray[np.int64], times: NDArray[np.int64]
) -> Channel:
    """The channel that these rows of a field make. `keys` and `times` are the whole sample's."""
    codes = field.codes[rows]
    keys = keys[rows]
    times = times[rows]
    values = field.numbers[codes]
    is_level = ~np.isnan(values) & ~np.isin(values, (0, 1))
    is_switch = not is_level.any()
    # Among a key's numbers, a word such as "open" tells of a broken wire, and is no reading of 1.
    suspects = np.unique(codes[np.isin(values, (0, 1)) & np.isin(keys, keys[is_level])]).tolist()
    marked = [code for code in suspects if field.texts[code].strip().lower() in SWITCH_WORDS]
    values[np.isin(codes, marked)] = np.nan
    unread, counts = np.unique(codes[np.isnan(field.numbers[codes])], return_counts=True)
    repeated = [code for code in unread[counts > 1].tolist() if field.texts[code].strip().lower() not in ABSENT]
    words = [field.texts[code].strip() for code in marked + repeated[:MAX_WORD_MARKERS]]

    order = np.lexsort((times, keys))
    series = Series(keys[order], times[order], values[order]).where(~np.isnan(values[order]))
    errors = find_error_codes(series.values)
    series = series.where(~np.isin(series.values, errors))
    # A lone register limit is not worth a setting, since a worker drops it anyway. It must not hide the kind.
    kind = None if is_switch else kind_of(name, series.where(~np.isin(series.values, REGISTER_LIMITS)))
    markers: Markers = [int(code) if code % 1 == 0 and abs(code) < 2**53 else code for code in errors]
    return Channel(name, kind, is_switch, [*markers, *words], series.values)


def missing_setting(channels: Sequence[Channel]) -> Markers | dict[str, Markers]:
    """One list if that can cost no channel a true reading, and else a list for each channel."""
    markers = list(dict.fromkeys(marker for each in channels for marker in each.markers))
    if all(_suits(marker, each) for marker in markers for each in channels):
        return markers
    return {each.name: each.markers for each in channels if each.markers}


def _suits(marker: float | str, channel: Channel) -> bool:
    if marker in channel.markers:
        return True
    if isinstance(marker, str):
        return not (channel.is_switch and marker.lower() in SWITCH_WORDS)
    return suits_any_channel(marker, channel.readings)
