"""A fetch of source records, as blocks."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np
from confluent_kafka import Message
from msgspec.structs import replace
from numpy.typing import NDArray

from regimewatch.agents.kafka.blocks import OFFSET_BITS, Block, Span, split
from regimewatch.agents.kafka.clients import Position
from regimewatch.agents.kafka.dead_letters import attach
from regimewatch.pipeline.core.batch import FILTERED, Batch, Reject
from regimewatch.pipeline.formats.records.decoder import Records

Integers = NDArray[np.int64]


class BlockEncoder:
    """Decodes records, and shares their rows among the shards. No block is larger than `limit` bytes."""

    def __init__(self, decoder: Records, shards: int, limit: int) -> None:
        self._decoder = decoder
        self._shards = shards
        self._limit = limit

    def rounds(
        self, messages: Sequence[Any], values: list[bytes | None], origin: Integers, positions: dict[int, Position]
    ) -> Iterator[tuple[list[Span], list[bytes]]]:
        """One block for each shard at a time, with their spans. It moves `positions` past the records."""
        decoded = self._decoder.decode(values, origin, messages)
        if letters := [reject for reject in decoded.rejects if reject.cause != FILTERED]:
            rejected = np.isin(origin, [reject.origin for reject in letters])
            bodies = dict(zip(origin[rejected].tolist(), compress(messages, rejected.tolist()), strict=True))
            for reject in letters:
                attach(reject, bodies[reject.origin])
        spans = _spans(origin, decoded.batch, positions)
        fields = self._decoder.presence(decoded, values, messages)
        blocks = [block.encode() for block in split(decoded, origin, spans, self._shards, fields)]
        if max(map(len, blocks)) > self._limit:
            if len(values) > 1:
                for half in (slice(len(values) // 2), slice(len(values) // 2, None)):
                    yield from self.rounds(messages[half], values[half], origin[half], positions)
                return
            reject = decoded.rejects[0] if decoded.rejects and not len(decoded.batch) else self._too_large(origin)
            reject = replace(reject, value=None, record_key=None, headers=[])  # its shard reads the record again
            blocks = [Block(spans, None, origin, [reject]).encode(), *[Block(spans).encode()] * (self._shards - 1)]
        for span in spans:
            positions[span.partition] = Position(span.next, span.epoch)
        yield spans, blocks

    def _too_large(self, origin: Integers) -> Reject:
        detail = f"its events take more than the {self._limit:,} bytes of a block; send fewer in a record"
        return Reject(int(origin[0]), "too_large", detail)


def origins(records: Sequence[Message]) -> Integers:
    partitions = np.fromiter(map(Message.partition, records), np.int64, len(records))
    packed: Integers = partitions << OFFSET_BITS | np.fromiter(map(Message.offset, records), np.int64, len(records))
    return packed


def _spans(records: Integers, rows: Batch, positions: dict[int, Position]) -> list[Span]:
    spans = []
    of_record, of_row = records >> OFFSET_BITS, rows.origin >> OFFSET_BITS
    for partition in np.flatnonzero(np.bincount(of_record)).tolist():
        offsets = records[of_record == partition] - (partition << OFFSET_BITS)
        times = rows.time[of_row == partition]
        span = Span(
            partition,
            int(offsets[-1]) + 1,
            earliest=int(times.min()) if len(times) else None,
            rows=len(times),
            first=positions[partition].offset,
            oldest=int(offsets[0]),
            epoch=positions[partition].epoch,
        )
        spans.append(span)
    return spans
