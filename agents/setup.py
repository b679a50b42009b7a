"""What a worker does before it starts: migrates the database, makes the topics, and registers its streams."""

from typing import Any

from confluent_kafka import KafkaException
from confluent_kafka.admin import NewPartitions  # type: ignore[attr-defined]
from sqlalchemy import Connection, delete, func, insert, select, update

from regimewatch.agents.kafka.clients import Cluster, refusal
from regimewatch.agents.kafka.layout import Layout, next_token, shard_count
from regimewatch.agents.kafka.topics import OUTPUTS, blocks_topic, ensure_blocks_topic, ensure_output_topic
from regimewatch.agents.stages.stage import announce_fault
from regimewatch.agents.store.conversion import convert_checkpoints
from regimewatch.agents.store.coordinator import Coordinator
from regimewatch.agents.store.database import Database
from regimewatch.agents.store.faults import record_fault
from regimewatch.agents.store.outbox import Mark
from regimewatch.agents.store.shards import by_partition, new_commit_id
from regimewatch.pipeline.core.progress import Progress
from regimewatch.pipeline.engine.plan import Plan, check_shape
from regimewatch.schemas.config import Config
from regimewatch.schemas.tables import publishers, replayed, shards, stalls, streams


def prepare(config: Config, cluster: Cluster, database: Database, progress: Progress = lambda *_: None) -> list[Layout]:
    plans = [Plan.of(name, stream) for name, stream in config.streams.items()]
    with database.exclusively() as connection:
        database.migrate(connection)
    cluster.connect()
    try:
        marks = {}
        for suffix in OUTPUTS:
            topic = config.topic(suffix)
            marks[suffix] = Mark(ensure_output_topic(cluster, topic), cluster.written(topic))
        with database.exclusively() as connection:
            connection.execute(delete(stalls))  # a worker that is still stalled says so again
            for plan in plans:
                Coordinator(database, plan).register(connection)
            layouts = [_register(config, cluster, connection, plan, marks) for plan in plans]
    except KafkaException as error:
        raise refusal(error) from None
    for layout in layouts:
        convert_checkpoints(database, layout.plan, progress)
    return layouts


def _register(config: Config, cluster: Cluster, connection: Connection, plan: Plan, marks: dict[str, Mark]) -> Layout:
    name = plan.name
    stored = connection.execute(select(streams).where(streams.c.stream == name)).one_or_none()
    if stored is not None:
        check_shape(name, stored.shape, plan.shape())
        plan = plan.following(stored.shape)
    count = stored.shards if stored else shard_count(config, name)
    source, blocks = config.source(name), blocks_topic(config, name)
    row: dict[str, Any] = {
        "shape": plan.shape(),
        "log_settings": (stored.log_settings if stored else {}) | {plan.digest: plan.settings},
        "source_id": cluster.ensure_topic(source),
        "blocks_id": ensure_blocks_topic(cluster, blocks, count),
    }
    if stored is not None and (stored.source_id, stored.blocks_id) == (row["source_id"], row["blocks_id"]):
        row |= {"token": stored.token, "starts": by_partition(stored.starts)}
    else:
        if len(cluster.partitions(blocks)) < count:
            cluster.admin.create_partitions([NewPartitions(blocks, count)])[blocks].result()
            cluster.ensure_topic(blocks)
        row |= {"token": next_token(stored.token if stored else None), "starts": cluster.beginnings(source)}

    if stored is None:
        connection.execute(insert(streams).values(stream=name, shards=count, **row))
        connection.execute(insert(publishers).values(stream=name, turn=0, marks=marks))
        blank = {"stream": name, "epoch": 0, "records": 0, "events": 0, "offsets": row["starts"]}
        blank |= {"counted": {}, "rejected": {}, "fields": {}}
        ends = cluster.ends(blocks)  # whatever is in the blocks topic is not this state's
        connection.execute(insert(shards), [blank | {"shard": n, "next_block": ends.get(n, 0)} for n in range(count)])
    else:
        connection.execute(update(streams).where(streams.c.stream == name).values(row))
        if stored.source_id != row["source_id"]:
            _follow_new_source(connection, stored, source)
        if stored.blocks_id != row["blocks_id"]:
            _skip_old_blocks(connection, name, cluster.ends(blocks))
    return Layout(plan, source, blocks, count, row["token"], row["source_id"], row["blocks_id"], row["starts"])


def _follow_new_source(connection: Connection, stored: Any, source: str) -> None:
    """Each shard first takes the blocks that it still has from the former topic."""
    former = func.coalesce(shards.c.former_token, stored.token)
    connection.execute(_fenced(stored.stream).values(former_token=former))
    connection.execute(delete(replayed).where(replayed.c.stream == stored.stream))
    text = (
        f"The source topic {source} is a new one, and is read from its start. Any unread rest of the old one is lost."
    )
    record_fault(connection, stored.stream, text)
    announce_fault(stored.stream, "new_topic", text)


def _skip_old_blocks(connection: Connection, stream: str, ends: dict[int, int]) -> None:
    """Ingest then makes the blocks again, from where the shards stand in the source topic."""
    on_former_topic = _fenced(stream).where(shards.c.former_token.is_not(None))
    connection.execute(on_former_topic.values(former_token=None, offsets={}, counted={}, epochs={}))
    for shard, end in ends.items():
        connection.execute(_fenced(stream).where(shards.c.shard == shard).values(next_block=end))


def _fenced(stream: str) -> Any:
    """An update after which the shards' present owners cannot commit."""
    return update(shards).where(shards.c.stream == stream).values(epoch=shards.c.epoch + 1, commit_id=new_commit_id())
