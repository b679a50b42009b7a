"""One key's readings to the values of its slots."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.channels.angles import ANGLE, slot_angles
from regimewatch.pipeline.channels.counters import COUNTER, NEW_COUNTER, slot_rates
from regimewatch.pipeline.channels.error_codes import NO_RANGE, RANGE, drop_error_codes
from regimewatch.pipeline.core.channel_set import ChannelSet, carry, sources_of
from regimewatch.pipeline.core.jit import kernel
from regimewatch.schemas.streams import Stream


class Converter:
    """Gives each slot the mean of a plain channel, the rate of a counter and the unwrapped mean of an angle.

    It works on single readings, since a mean would smear an error code or a restart over its slot. It must be given a
    key's readings once each and in time order, and its state is part of the key's checkpoint.
    """

    def __init__(self, stream: Stream) -> None:
        self._slot = int(stream.slot)
        self._channels = ChannelSet.of(stream)
        self.counter_columns = sorted(map(stream.channels.index, stream.counters))
        self.angle_columns = sorted(map(stream.channels.index, stream.angles))
        self._ranges = NO_RANGE.repeat(len(stream.channels))
        self._counters = NEW_COUNTER.repeat(len(stream.counters))
        self._angles = np.zeros(len(stream.angles), ANGLE)

    def convert(
        self, numbers: NDArray[np.float64], times: NDArray[np.int64], slots: NDArray[np.int64], slot_count: int
    ) -> NDArray[np.float64]:
        """Slot by channel. `slots` has each reading's row in the result."""
        readings = numbers.copy()
        drop_error_codes(readings, self._ranges)
        values = np.empty((slot_count, readings.shape[1]))
        slot_means(readings, slots, values)
        for at, column in enumerate(self.counter_columns):
            slot_rates(readings[:, column], times, slots, self._slot, self._counters[at], values[:, column])
        for at, column in enumerate(self.angle_columns):
            slot_angles(readings[:, column], times, slots, self._slot, self._angles[at], values[:, column])
        return values

    def dump(self) -> dict[str, NDArray[Any]]:
        return {"ranges": self._ranges, "counters": self._counters, "angles": self._angles}

    def load(self, state: dict[str, Any]) -> None:
        self._ranges = np.frombuffer(state["ranges"], RANGE).copy()
        self._counters = np.frombuffer(state["counters"], COUNTER).copy()
        self._angles = np.frombuffer(state["angles"], ANGLE).copy()

    def carry_over(self, state: dict[str, Any], former: ChannelSet) -> None:
        """As `load`, for the state of another list of channels."""
        now, then = self._channels.identities(), former.identities()
        carry(self._ranges, np.frombuffer(state["ranges"], RANGE), sources_of(now, then))
        for table, kind in ((self._counters, "counters"), (self._angles, "angles")):
            own = [name for name in self._channels.names if name in getattr(self._channels, kind)]
            stored = [name for name in former.names if name in getattr(former, kind)]
            carry(table, np.frombuffer(state[kind], table.dtype), sources_of(own, stored))


@kernel
def slot_means(readings: NDArray[np.float64], slots: NDArray[np.int64], means: NDArray[np.float64]) -> None:
    """Fills `means`. `slots` gives each reading's row in it."""
    means.fill(np.nan)
    counts = np.zeros(readings.shape[1])
    for row, at in enumerate(slots):
        if row == 0 or at != slots[row - 1]:
            for channel in range(readings.shape[1]):
                means[at, channel] = readings[row, channel]
                counts[channel] = not np.isnan(readings[row, channel])
            continue
        for channel in range(readings.shape[1]):
            value = readings[row, channel]
            mean = means[at, channel]
            if not np.isnan(value):  # a running mean, under which a constant stays exactly constant
                counts[channel] += 1
                means[at, channel] = value if counts[channel] == 1 else mean + (value - mean) / counts[channel]
