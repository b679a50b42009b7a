"""The channels that something was stored with, and how its columns map to another list."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from regimewatch.schemas.streams import Stream

NEW = -1
"""The source of a channel that the former list lacks."""

Sources = NDArray[np.int64]
"""For each present channel, its position in the former list, or NEW."""


class ChannelSet(NamedTuple):
    """A stream's channels in order, and which of them are counters and angles."""

    names: Sequence[str]
    counters: Sequence[str] = ()
    angles: Sequence[str] = ()

    @classmethod
    def of(cls, stream: Stream) -> "ChannelSet":
        return cls(stream.channels, stream.counters, stream.angles)

    def identities(self) -> list[tuple[str, bool, bool]]:
        """A channel that comes back as another kind is a new one, since its values mean something else."""
        return [(name, name in self.counters, name in self.angles) for name in self.names]


def sources_of(present: Sequence[Hashable], former: Sequence[Hashable]) -> Sources:
    positions = {channel: position for position, channel in enumerate(former)}
    return np.array([positions.get(channel, NEW) for channel in present], np.int64)


def carry(present: NDArray[Any], former: NDArray[Any], sources: Sources) -> None:
    """Copies the rows of the channels that stay. Both tables have a row for each channel."""
    stays = sources != NEW
    present[stays] = former[sources[stays]]
