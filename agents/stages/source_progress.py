"""How far a shard has read each source partition, and what that makes of the next block."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from regimewatch.agents.kafka.blocks import OFFSET_BITS, Block, Span
from regimewatch.agents.store.shards import Progress

_PAST_ALL = (1 << OFFSET_BITS) - 1


class MissingBlocksError(Exception):
    """Blocks that were sent to a shard have not reached it. Its text says which."""


@dataclass(slots=True)
class Admission:
    """What is new in a block."""

    floors: dict[int, int]
    """Each partition's first offset that the shard has not had before."""
    spans: list[Span] = field(default_factory=list)
    """Those that take the shard further."""
    offsets: int = 0
    """How many offsets it passes that were not counted before, with or without a record."""
    expired: int = 0
    """Those of them that Kafka deleted before they were read."""
    reused: list[tuple[int, int, int]] = field(default_factory=list)
    """Partitions that lost their tail, each with the first and the last offset that now holds another record."""


def admit(progress: Progress, block: Block) -> Admission:
    """Moves `progress` past a block. Blocks may repeat source records, after a crash or a rebalance."""
    admission = Admission({})
    spans = list(_current(progress, block, admission))
    admission.floors = progress.offsets | admission.floors
    for span in spans:
        seen = progress.offsets.get(span.partition, 0)
        if span.first is not None and span.first > seen:
            raise MissingBlocksError(f"the blocks for {span.first - seen:,} offsets of partition {span.partition}")
        if span.next > seen:
            progress.offsets[span.partition] = span.next
            admission.spans.append(span)
            passed = max(span.next - max(seen, progress.counted.get(span.partition, 0)), 0)
            admission.offsets += passed
            if span.expired_from is not None:
                admission.expired += min(passed, span.next - span.expired_from)
    return admission


def _current(progress: Progress, block: Block, admission: Admission) -> Iterator[Span]:
    """The spans that are not from a tail which has since been lost. Goes back where offsets were used again."""
    for span in block.spans:
        partition = span.partition
        known = progress.epochs.get(partition)
        if span.epoch is not None and known is not None and span.epoch < known:
            admission.floors[partition] = _PAST_ALL
            continue
        if span.epoch is not None and span.oldest is not None:
            seen = progress.offsets.get(partition, 0)
            if known is not None and span.epoch > known and span.oldest < seen:
                admission.reused.append((partition, span.oldest, seen - 1))
                progress.offsets[partition] = span.oldest
                progress.counted.pop(partition, None)
            progress.epochs[partition] = span.epoch
        yield span
