"""How each stream is doing, from Kafka and Postgres. It needs no worker."""

import time
from collections import Counter
from datetime import datetime

from confluent_kafka import KafkaError, KafkaException
from msgspec import Struct
from sqlalchemy import func, select

from regimewatch.agents.kafka.clients import TIMEOUT, Cluster, is_lasting, refusal
from regimewatch.agents.stages.maintenance import count_lag
from regimewatch.agents.store.database import Database
from regimewatch.agents.store.outbox import count_waiting
from regimewatch.agents.store.shards import read_shards, stored_offsets
from regimewatch.pipeline.backtest.diagnosis import Facts, diagnose
from regimewatch.pipeline.core.time import to_datetime
from regimewatch.pipeline.formats.records.columns import wanted_fields
from regimewatch.pipeline.windows.clocks import NEVER
from regimewatch.schemas.config import Config
from regimewatch.schemas.tables import alerts, checkpoints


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
                status.lag = _lag(cluster, status.topic, stored_offsets(read_shards(database, stream)))
        return Status(_workers(cluster, group), streams)
    except KafkaException as error:
        raise refusal(error) from None
    finally:
        database.close()


def read_stream(config: Config, database: Database, stream: str) -> StreamStatus:
    """All that Postgres alone can tell."""
    shards, own = read_shards(database, stream), checkpoints.c
    figures = select(
        func.count(),
        func.count().filter(~own.warm),
        func.min(own.warmup_left).filter(~own.warm),
        func.sum(own.windows),
        func.max(own.closed),
    )
    ((keys, warming, left, windows, closed),) = database.read(figures.where(own.stream == stream))
    ((open_alerts,),) = database.read(select(func.count()).where(alerts.c.stream == stream, alerts.c.status == "open"))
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
        unpublished=count_waiting(database, stream),
        error=next((row.error for row in shards if row.error), None),
    )
    wanted = wanted_fields(config.streams[stream])
    unseen = {name: hint for row in shards for name, hint in row.fields.items() if hint is not None and name in wanted}
    counts = status.keys, status.windows, status.warming_up, status.warmup_windows_left
    facts = Facts(status.records, sum(row.events for row in shards), status.rejected, unseen, *counts)
    status.notes = list(diagnose(config.streams[stream], facts))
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


def _lag(cluster: Cluster, topic: str, stored: dict[int, int]) -> int | None:
    try:
        return count_lag(stored, cluster.beginnings(topic), cluster.ends(topic))
    except KafkaException as error:
        if error.args[0].code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
            raise
        return None
