"""What a worker does before it starts: migrates the database, makes the topics, and registers its streams."""

import logging
from typing import Any

from confluent_kafka import KafkaException
from confluent_kafka.admin import NewPartitions  # type: ignore[attr-defined]
from sqlalchemy import Connection, insert, select, update

from regimewatch.agents.kafka.clients import Cluster, refusal
from regimewatch.agents.kafka.layout import Layout, next_token, shard_count
from regimewatch.agents.kafka.topics import (
    ALERTS,
    DEAD_LETTERS,
    SHIFTS,
    blocks_topic,
    ensure_blocks_topic,
    ensure_output_topic,
)
from regimewatch.agents.store.database import Database
from regimewatch.pipeline.engine.plan import Plan, shape_change
from regimewatch.schemas.config import Config
from regimewatch.schemas.errors import ConfigError
from regimewatch.schemas.tables import shards, streams

log = logging.getLogger("regimewatch")


def prepare(config: Config, cluster: Cluster, database: Database) -> list[Layout]:
    plans = [Plan.of(name, stream) for name, stream in config.streams.items()]
    with database.exclusively() as connection:
        database.migrate(connection)
    cluster.connect()
    try:
        for suffix in (SHIFTS, ALERTS, DEAD_LETTERS):
            ensure_output_topic(cluster, config.topic(suffix))
        with database.exclusively() as connection:
            return [_register(config, cluster, connection, plan) for plan in plans]
    except KafkaException as error:
        raise refusal(error) from None


def _register(config: Config, cluster: Cluster, connection: Connection, plan: Plan) -> Layout:
    name = plan.name
    stored = connection.execute(select(streams).where(streams.c.stream == name)).one_or_none()
    if stored is not None:
        _check_shape(name, stored.shape, plan.shape())
        plan = plan.following(stored.shape)
    shape = plan.shape()
    count = stored.shards if stored else shard_count(config, name)
    source, blocks = config.source(name), blocks_topic(config, name)
    ids = {"source_id": cluster.ensure_topic(source), "blocks_id": ensure_blocks_topic(cluster, blocks, count)}
    if stored is not None and (stored.source_id, stored.blocks_id) == tuple(ids.values()):
        connection.execute(update(streams).where(streams.c.stream == name).values(shape=shape))
        return Layout(plan, source, blocks, count, stored.token)

    # Whatever is in the blocks topic is not this state's, so it starts after that.
    if len(cluster.partitions(blocks)) < count:
        cluster.admin.create_partitions([NewPartitions(blocks, count)])[blocks].result()
        cluster.ensure_topic(blocks)
    token, ends = next_token(stored.token if stored else None), cluster.ends(blocks)
    if stored is None:
        connection.execute(insert(streams).values(stream=name, token=token, shards=count, shape=shape, **ids))
        blank = {"stream": name, "epoch": 0, "records": 0, "events": 0} | {
            each: {} for each in ("counted", "rejected", "fields")
        }
        blank["offsets"] = cluster.beginnings(source)  # what Kafka deletes unread from now on is counted
        connection.execute(insert(shards), [blank | {"shard": n, "next_block": ends.get(n, 0)} for n in range(count)])
        return Layout(plan, source, blocks, count, token)

    changes: dict[str, Any] = {"epoch": shards.c.epoch + 1}
    if stored.source_id != ids["source_id"]:
        log.warning("Stream %r has a new source topic, %s, which is read from its start", name, source)
        changes |= {"offsets": {}, "counted": {}}
    connection.execute(update(streams).where(streams.c.stream == name).values(token=token, shape=shape, **ids))
    for shard in range(count):
        own = update(shards).where(shards.c.stream == name, shards.c.shard == shard)
        connection.execute(own.values(next_block=ends.get(shard, 0), **changes))
    return Layout(plan, source, blocks, count, token)


def _check_shape(stream: str, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    if change := shape_change(stream, stored, wanted):
        raise ConfigError(
            f"{change} Change it back, or run `regimewatch reset --stream {stream}`, which starts "
            "the models afresh from here, or with --replay from the topic's start. Both keep the history."
        )
