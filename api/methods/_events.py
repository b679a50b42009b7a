"""Users' arrays and frames as events in windows, checked."""

from dataclasses import dataclass
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import validate_data

from regimewatch.pipeline.core.batch import Labels
from regimewatch.pipeline.core.time import to_local
from regimewatch.pipeline.tensors import EventWindows
from regimewatch.pipeline.windows.events import sort_into_runs
from regimewatch.pipeline.windows.grid import Grid
from regimewatch.schemas.durations import HOUR, Duration

Ints = NDArray[np.int64]
_MISSING = {"None", "nan", "NaT", "<NA>", "inf", "-inf"}


def columns_of(estimator: Any, X: Any, *, reset: bool) -> list[NDArray[Any]]:
    """A frame's columns keep their own types."""
    if not hasattr(X, "columns"):
        return list(validate_data(estimator, X, reset=reset, dtype=None, ensure_all_finite=False).T)
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    if not len(X) or not len(X.columns):
        raise ValueError("X has no events. Give a row for each event, and a column for each attribute.")
    return [np.asarray(getattr(X[name], "values", X[name])) for name in X.columns]  # pandas gives times in UTC so


def labels_of(column: NDArray[Any], name: str) -> Labels:
    found = Labels.of(column.tolist())
    given: list[Any] = found.values
    if any(not isinstance(value, str) and str(value) in _MISSING for value in given):
        raise ValueError(f"X has NaN, inf or a missing value in {name!r}. Fill it in, with a value such as 'unknown'.")
    names = Labels.of(list(map(str, given)))
    return Labels(names.codes[found.codes], names.values).compact(sort=True)


@dataclass(frozen=True)
class Clock:
    """Cuts time into windows and slots. Plain numbers are given windows of an hour, as the detector needs a length."""

    length: int
    """Of a window, in microseconds."""
    slots: int
    timezone: str | None
    unit: float | None
    """A window in the user's plain numbers. None if the times are datetimes."""

    @classmethod
    def of(cls, window: Any, slots: int, timezone: str | None, times: NDArray[Any]) -> "Clock":
        if times.dtype.kind != "M":
            if not isinstance(window, Real) or not 0 < float(window) < np.inf:
                raise ValueError(
                    f"CompBlast.window is {window!r}. Give a positive number, or name a `time` of datetimes."
                )
            return cls(HOUR, slots, None, float(window))
        try:
            ZoneInfo(timezone or "UTC")
        except (ZoneInfoNotFoundError, ValueError):
            raise ValueError(f'There is no time zone {timezone!r}. Give one such as "Europe/Paris".') from None
        if (length := Duration.parse(window)) < slots:
            raise ValueError(f"CompBlast.window is {window!r}, which is too short. Give a longer one.")
        return cls(length, slots, timezone, None)

    @property
    def grid(self) -> Grid:
        return Grid(self.length, self.timezone)

    def place(self, times: NDArray[Any]) -> tuple[Ints, Ints]:
        """The number of each time's window, and its slot there."""
        if (times.dtype.kind == "M") != (self.unit is None) or times.dtype.kind not in "Miuf":
            raise ValueError(
                f"The times in X are of type {times.dtype}. Give datetimes or numbers, the same each time."
            )
        if not np.isfinite(times).all():
            raise ValueError("X has NaN, inf or a missing value for a time. Remove those rows.")
        if self.unit:
            if np.abs(times).max() / self.unit > 2**61 / HOUR:
                raise ValueError("The times in X are too large for this `window`. Count them from the first one.")
            numbers, slots = np.divmod(np.floor(times * float(self.slots) / self.unit).astype(np.int64), self.slots)
            return numbers, slots
        moments = times.astype("datetime64[us]").astype(np.int64)
        numbers = self.grid.number(moments)
        return numbers, np.minimum((moments - self.grid.start(numbers)) // (self.length // self.slots), self.slots - 1)

    def shown(self, numbers: Ints, slots: Ints | int = 0) -> NDArray[Any]:
        """The start of a window's slot: in the user's numbers, or on the zone's wall clock."""
        if self.unit:
            return (numbers + slots / self.slots) * self.unit
        moments = self.grid.start(numbers) + slots * (self.length // self.slots)
        return to_local(moments, self.timezone).astype("datetime64[us]")


@dataclass(frozen=True)
class Events:
    """The rows of X, in their own order."""

    numbers: Ints
    """Of the windows that hold an event, rising."""
    window: Ints
    """Each event's, as a position in `numbers`."""
    slot: Ints
    labels: list[Labels]

    @property
    def codes(self) -> NDArray[np.int32]:
        return np.column_stack([column.codes for column in self.labels])

    @property
    def values(self) -> list[list[str]]:
        return [column.values for column in self.labels]

    def tensors(self, grid: Grid) -> EventWindows:
        codes = self.codes
        order, heads = sort_into_runs([self.window, self.slot, *codes.T])
        firsts = order[heads]
        return EventWindows(
            grid.start(self.numbers),
            grid.start(self.numbers + 1),
            self.window[firsts].searchsorted(np.arange(len(self.numbers) + 1)),
            self.slot[firsts].astype(np.int32),
            codes[firsts],
            np.diff(heads, append=len(order)),
            self.values,
        )
