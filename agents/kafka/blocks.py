"""A block: what one fetch from a source topic holds for one shard, as columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple
from zlib import crc32

import msgspec
import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core import state
from regimewatch.pipeline.core.batch import Batch, Reject
from regimewatch.pipeline.formats.records.columns import Decoded

VERSION = 2
"""In version 1, spans end with `expired_from`, rows do not name their channels, and there is no `ends_at`."""

OFFSET_BITS = 44
"""A row's origin is its partition above so many bits of its offset."""


def place(origin: int) -> tuple[int, int]:
    """An origin's partition and offset."""
    return divmod(origin, 1 << OFFSET_BITS)


def shards_of(keys: Sequence[str], shards: int) -> NDArray[np.int64]:
    return np.fromiter(map(crc32, map(str.encode, keys)), np.int64, len(keys)) % shards


class Span(NamedTuple):
    """How far a fetch took one source partition. Every shard is told."""

    partition: int
    next: int
    earliest: int | None = None
    """The earliest event time in it."""
    rows: int = 0
    expired_from: int | None = None
    """Where reading stood, if Kafka deleted the records from there to `next` before they were read."""
    first: int | None = None
    """Where reading stood before it. A shard that has not come so far has missed a block."""
    oldest: int | None = None
    """The offset of its first record."""
    epoch: int | None = None
    """The leader epoch of its records, or of those before it."""


@dataclass(frozen=True, slots=True)
class Block:
    """One message of the blocks topic."""

    spans: Sequence[Span] = ()
    """Rows without spans are replayed dead letters."""
    rows: Batch | None = None
    records: NDArray[np.int64] | None = None
    """The origin of every record in the fetch. Only shard 0 gets these and the rejects, so each counts once."""
    rejects: list[Reject] = field(default_factory=list)
    fields: dict[str, str | None] = field(default_factory=dict)
    """For configured fields: None if a record had it, and otherwise a hint."""
    flush: bool = False
    """Asks the shard to close every open window."""
    ends_at: int | None = None
    """After a flush, where the whole stream has ended. A key that stopped well before has fallen silent."""

    def encode(self) -> bytes:
        rows = self.rows.dump() if self.rows else None
        return state.pack(
            [self.spans, rows, self.records, self.rejects, self.fields, self.flush, self.ends_at], VERSION
        )

    @classmethod
    def decode(cls, data: bytes, what: str) -> "Block":
        spans, rows, records, rejects, fields, *rest = state.unpack(data, VERSION, what)
        rejects = msgspec.convert(rejects, list[Reject])
        return cls([Span(*span) for span in spans], rows and Batch.load(rows), records, rejects, fields, *rest)


def split(
    decoded: Decoded,
    records: NDArray[np.int64] | None,
    spans: Sequence[Span],
    shards: int,
    fields: dict[str, str | None] | None = None,
) -> list[Block]:
    """One block for each shard."""
    rows, parts = decoded.batch, [decoded.batch]
    if shards > 1:
        owner = shards_of(rows.key.values, shards)[rows.key.codes]
        parts = [rows.take(owner == shard) for shard in range(shards)]
    return [Block(spans, parts[0], records, decoded.rejects, fields or {}), *(Block(spans, part) for part in parts[1:])]
