"""A key's window in a few numbers, by which it is compared with its peers."""

from collections.abc import Iterator, Sequence

import msgspec
import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.alerts.changes import Change
from regimewatch.pipeline.tensors import OVERFLOW, EventWindow, EventWindows, Windows
from regimewatch.schemas.streams import Stream

MIN_SHARE = 0.02
"""A rarer value of an attribute counts as absent, which bounds the size of a summary."""
SEPARATOR = "\0"
"""Between an attribute and its value, in the name of a share. Neither can hold it."""


class Summary(msgspec.Struct, array_like=True):
    """One window of one key, or else word that the key has been retired, or that a change on it was accepted."""

    key: str
    start: int
    end: int
    due: int
    """When it is taken up. For a window that is its end."""
    group: str = ""
    features: dict[str, float] = {}
    """Each channel's mean. For events, their count and the shares of their commoner values."""
    is_alerting: bool = False
    """Whether the key has an alert of its own open."""
    accepted: list[str] = []
    """The fields of that change."""

    @classmethod
    def of_retirement(cls, key: str, at: int, due: int) -> "Summary":
        return cls(key, at, at, due)

    @classmethod
    def of_acceptance(cls, change: Change) -> "Summary":
        fields = [field for reason in change.alert.reasons for field in reason.field.split(" & ")]
        return cls(change.alert.key, change.at, change.at, change.due, change.group, accepted=fields or [""])

    @property
    def is_window(self) -> bool:
        return self.start < self.end


def summarise(
    stream: Stream,
    key: str,
    windows: Windows,
    groups: Sequence[str],
    is_used: NDArray[np.bool_],
    is_alerting: NDArray[np.bool_],
) -> Iterator[Summary]:
    readings = windows.as_readings()
    is_known = ~np.isnan(readings.values)
    sums = np.add.reduceat(np.where(is_known, readings.values, 0), readings.bounds[:-1])
    counts = np.add.reduceat(is_known, readings.bounds[:-1], dtype=np.int64)
    means = np.where(counts, sums / np.maximum(counts, 1), np.nan).tolist()
    tensors = list(windows) if isinstance(windows, EventWindows) else []
    starts, ends, alerting = windows.starts.tolist(), windows.ends.tolist(), is_alerting.tolist()
    for at in np.flatnonzero(is_used & windows.filled()).tolist():
        features = {name: mean for name, mean in zip(stream.measures, means[at], strict=True) if mean == mean}
        if tensors:
            features.update(_shares(stream.attributes, tensors[at]))
        yield Summary(key, starts[at], ends[at], ends[at], groups[at], features, alerting[at])


def _shares(attributes: Sequence[str], window: EventWindow) -> Iterator[tuple[str, float]]:
    for attribute, codes, values in zip(attributes, window.codes.T, window.values, strict=True):
        shares = np.bincount(codes, window.counts) / window.counts.sum()
        for code in np.flatnonzero(shares >= MIN_SHARE).tolist():
            if values[code] != OVERFLOW:
                yield f"{attribute}{SEPARATOR}{values[code]}", float(shares[code])
