"""Instants as microseconds since the epoch, and their wall-clock reading in a time zone."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from regimewatch.schemas.durations import MINUTE

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_STEP = 15 * MINUTE  # zones change their offset on a quarter of an hour


def to_datetime(moment: int) -> datetime:
    return EPOCH + timedelta(microseconds=moment)


def from_datetime(moment: datetime, timezone: str | None = None) -> int:
    """A naive time is read in `timezone`, or in UTC; one that occurs twice is the earlier."""
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=ZoneInfo(timezone) if timezone else UTC)
    return (moment - EPOCH) // _MICROSECOND


def to_local(moments: NDArray[np.int64], timezone: str | None) -> NDArray[np.int64]:
    """What the zone's clocks read, counted as if it were UTC."""
    return moments + _offsets(moments, timezone, _offset_at_instant) if timezone else moments


def from_local(readings: NDArray[np.int64], timezone: str | None) -> NDArray[np.int64]:
    return readings - _offsets(readings, timezone, _offset_at_reading) if timezone else readings


def _offsets(moments: NDArray[np.int64], timezone: str, offset: Callable[[int, str], int]) -> NDArray[np.int64]:
    steps, positions = np.unique(moments // _STEP, return_inverse=True)
    return np.array([offset(step * _STEP, timezone) for step in steps.tolist()], np.int64)[positions]


@lru_cache(maxsize=65_536)
def _offset_at_instant(moment: int, timezone: str) -> int:
    return (to_datetime(moment).astimezone(ZoneInfo(timezone)).utcoffset() or timedelta()) // _MICROSECOND


@lru_cache(maxsize=65_536)
def _offset_at_reading(reading: int, timezone: str) -> int:
    return reading - from_datetime(to_datetime(reading).replace(tzinfo=None), timezone)
