"""How each stream is doing, from Kafka and Postgres. It needs no worker."""

import time
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from confluent_kafka import KafkaError, KafkaException
from msgspec import Struct
from sqlalchemy import func, select

from regimewatch.agents.kafka.clients import TIMEOUT, Cluster, is_lasting, refusal
from regimewatch.agents.stages.maintenance import count_lag
from regimewatch.agents.store.database import Database
from regimewatch.agents.store.faults import read_stalls, recent_faults
from regimewatch.agents.store.outbox import count_waiting
from regimewatch.agents.store.shards import read_shards, stored_offsets
from regimewatch.pipeline.backtest.diagnosis import Facts, diagnose
from regimewatch.pipeline.core.batch import BY_CHOICE
from regimewatch.pipeline.core.time import to_datetime
from regimewatch.pipeline.formats.records.columns import wanted_fields
from regimewatch.pipeline.windows.clocks import NEVER
from regimewatch.schemas.config import Config
from regimewatch.schemas.durations import SECOND, spell
from regimewatch.schemas.tables import alerts, checkpoints, incidents


class Ledger(Struct, kw_only=True):
    """What has become of every offset of the source since the stream began. The other fields add up to `offsets`."""

    offsets: int
    used: int
    waiting: int
    filtered: int = 0
    """Left out by the configuration, as duplicates."""
    dead_letters: int
    expired: int
    """Deleted by Kafka before they were read."""
    without_record: int
    """Transaction markers, and aborted or compacted records."""


class StreamStatus(Struct, kw_only=True):
    """One stream in `status --json`."""

    topic: str
    lag: int | None
    """Source offsets that are not yet stored; None if the topic does not exist."""
    records: int
    rejected: dict[str, int]
    keys: int
    warming_up: int
    warmup_windows_left: int
    """For the key that is nearest to the end of its warm-up."""
    windows: int
    closed_until: datetime | None
    open_alerts: int
    unpublished: int
    error: str | None
    notes: list[str] = []
    needed_grace_seconds: float | None = None
    """The `grace` that would have kept every late record."""
    ledger: Ledger | None = None
    open_incidents: int = 0


class Status(Struct):
    """What `status --json` prints."""

    workers: int
    streams: dict[str, StreamStatus]


def read_status(config: Config) -> Status:
    database = Database(config)
    try:
        with database.reporting():
            streams = {stream: read_stream(config, database, stream) for stream in config.streams}
            cluster, group = Cluster(config.kafka).connect(), config.topic("detect")
            for stream, status in streams.items():
                _add_source(cluster, status, read_shards(database, stream))
        return Status(_workers(cluster, group), streams)
    except KafkaException as error:
        raise refusal(error) from None
    finally:
        database.close()


def read_stream(config: Config, database: Database, stream: str) -> StreamStatus:
    """All that Postgres alone can tell."""
    shards, own = read_shards(database, stream), checkpoints.c
    figures = select(
        func.count().filter(~own.retired),
        func.count().filter(~own.warm, ~own.retired),
        func.min(own.warmup_left).filter(~own.warm, ~own.retired),
        func.sum(own.windows),
        func.max(own.closed),
    )
    ((keys, warming, left, windows, closed),) = database.read(figures.where(own.stream == stream))
    ((open_alerts,),) = database.read(select(func.count()).where(alerts.c.stream == stream, alerts.c.status == "open"))
    is_open = incidents.c.stream == stream, incidents.c.status == "open"
    ((open_incidents,),) = database.read(select(func.count()).where(*is_open))
    status = StreamStatus(
        topic=config.source(stream),
        lag=None,
        records=sum(row.records for row in shards),
        rejected=dict(sum((Counter(row.rejected) for row in shards), Counter()).most_common()),
        keys=keys,
        warming_up=warming,
        warmup_windows_left=left or 0,
        windows=int(windows or 0),
        closed_until=None if closed in (None, NEVER) else to_datetime(closed),
        open_alerts=open_alerts,
        open_incidents=open_incidents,
        unpublished=count_waiting(database, stream),
        error=next((row.error for row in shards if row.error), None) or _stalls(database),
    )
    wanted = wanted_fields(config.streams[stream])
    unseen = {name: hint for row in shards for name, hint in row.fields.items() if hint is not None and name in wanted}
    counts = status.keys, status.windows, status.warming_up, status.warmup_windows_left
    facts = Facts(status.records, sum(row.events for row in shards), status.rejected, unseen, *counts)
    status.notes = [f"{at.astimezone(UTC):%Y-%m-%d %H:%M} UTC: {text}" for at, text in recent_faults(database, stream)]
    if expired := status.rejected.get("expired"):
        status.notes.append(f"Kafka deleted {expired:,} records before they were read. Lengthen the topic's retention.")
    if needed := max((row.needed_grace for row in shards), default=0):
        status.needed_grace_seconds = needed / SECOND
        late = status.rejected.get("late", 0)
        status.notes.append(
            f'{late:,} records came after their windows had closed. `grace = "{spell(needed)}"` would have kept them.'
        )
    status.notes += diagnose(config.streams[stream], facts)
    return status


def _workers(cluster: Cluster, group: str) -> int:
    deadline = time.monotonic() + TIMEOUT
    while True:
        try:
            return len(cluster.admin.describe_consumer_groups([group], request_timeout=TIMEOUT)[group].result().members)
        except KafkaException as error:
            if error.args[0].code() == KafkaError.GROUP_ID_NOT_FOUND:
                return 0
            if is_lasting(error) or time.monotonic() > deadline:
                raise
            time.sleep(0.2)  # a broker that has just started is still loading its groups


def _stalls(database: Database) -> str | None:
    sentences = (
        f"The {row.stage} stage of the worker on {row.worker} made no progress, as of "
        f"{row.stored_at.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC. {row.cause}."
        for row in read_stalls(database)
    )
    return " ".join(sentences) or None


def _add_source(cluster: Cluster, status: StreamStatus, shards: Sequence[Any]) -> None:
    """The figures that need the source topic. They stay None if it does not exist."""
    try:
        beginnings, ends = cluster.beginnings(status.topic), cluster.ends(status.topic)
    except KafkaException as error:
        if error.args[0].code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
            raise
        return
    status.lag = count_lag(stored_offsets(shards), beginnings, ends)
    # The first shard keeps the books. After a reset it reads some records again, and does not count them twice.
    counted = stored_offsets(shards[:1])
    for partition, offset in shards[0].counted.items() if counted else ():
        counted[int(partition)] = max(counted.get(int(partition), 0), offset)
    rejected = sum((Counter(row.rejected) for row in shards), Counter[str]())
    records = sum(row.records for row in shards)
    unnoticed = sum(max(beginnings.get(partition, 0) - offset, 0) for partition, offset in counted.items())
    if unnoticed:
        status.notes.append(f"Kafka has deleted {unnoticed:,} records that no worker has read yet.")
    waiting = count_lag(counted, beginnings, ends)
    expired = rejected.pop("expired", 0) + unnoticed
    filtered = sum(rejected.pop(cause, 0) for cause in BY_CHOICE)
    dead_letters = min(rejected.total() - rejected["detector_error"], records - filtered)
    without_record = sum(row.without_record for row in shards)
    status.ledger = Ledger(
        offsets=records + waiting + expired + without_record,
        used=records - dead_letters - filtered,
        waiting=waiting,
        filtered=filtered,
        dead_letters=dead_letters,
        expired=expired,
        without_record=without_record,
    )
