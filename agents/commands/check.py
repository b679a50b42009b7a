"""Looks at all that a worker will need, and changes nothing."""

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np
from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition
from sqlalchemy import func, select

from regimewatch.agents.kafka.clients import TIMEOUT, Cluster, refusal
from regimewatch.agents.kafka.registry import open_registry
from regimewatch.agents.kafka.topics import blocks_topic, check_not_compacted
from regimewatch.agents.store.database import Database
from regimewatch.pipeline.core.batch import FILTERED
from regimewatch.pipeline.engine.plan import Plan, check_shape
from regimewatch.pipeline.formats.records.decoder import Records
from regimewatch.schemas.config import Config
from regimewatch.schemas.errors import ConfigError, InputError, RegimewatchError, ServiceError, suggest
from regimewatch.schemas.tables import REVISION, streams

_RECORDS_OF_A_PARTITION = 50


class Finding(NamedTuple):
    subject: str
    is_sound: bool
    text: str


def check(config: Config) -> Iterator[Finding]:
    """One failure hides only what depends on it."""
    for name in config.streams:
        yield _finding(f"Stream {name}", partial(_stream, config, name))
    clusters: list[Cluster] = []
    yield _finding("Kafka", partial(_brokers, config, clusters))
    for cluster in clusters:
        for name in config.streams:
            yield _finding(f"Topic {config.source(name)}", partial(_topics, config, cluster, name))
    yield _finding("Postgres", partial(_database, config))


def _finding(subject: str, look: Callable[[], str]) -> Finding:
    try:
        return Finding(subject, True, look())
    except KafkaException as error:
        return Finding(subject, False, str(refusal(error)))
    except RegimewatchError as error:
        return Finding(subject, False, str(error))


def _stream(config: Config, name: str) -> str:
    plan = Plan.of(name, config.streams[name])
    if all(spec.options.model for spec in plan.specs if spec.trained):  # or a model is in Postgres
        plan.load_model_files()
    return f"It runs {', '.join(spec.name for spec in plan.specs)}."


def _brokers(config: Config, clusters: list[Cluster]) -> str:
    cluster = Cluster(config.kafka).connect()
    count = len(cluster.admin.list_topics(timeout=TIMEOUT).brokers)
    if (config.kafka.replication_factor or 0) > count:
        raise ConfigError(f"`replication_factor` under [kafka] is above the number of brokers, {count}. Lower it.")
    clusters.append(cluster)
    return f"It answers, and has {count} broker{'s' * (count > 1)}."


def _topics(config: Config, cluster: Cluster, name: str) -> str:
    source, known = config.source(name), cluster.admin.list_topics(timeout=TIMEOUT).topics
    if (blocks := blocks_topic(config, name)) in known:
        check_not_compacted(cluster, blocks)
    if source not in known:
        if config.streams[name].topic:
            hint = suggest(source, [each for each in known if not each.startswith(("_", f"{config.name}."))])
            raise ConfigError(f"There is no such topic, so a worker would make an empty one. {hint}".strip())
        return "It does not exist yet. A worker or `send` will make it."
    if not (messages := _latest(config, cluster, source)):
        return "It holds no record yet."
    decoder = Records(config.streams[name], open_registry(config.kafka))
    values = [each.value() for each in messages]
    decoded = decoder.decode(values, np.arange(len(values)), messages)
    rejects = [each for each in decoded.rejects if each.cause != FILTERED]
    unseen = [(field, hint) for field, hint in decoder.presence(decoded, values, messages).items() if hint is not None]
    hints = "".join(f" None has the field {field!r}. {hint}".rstrip() for field, hint in unseen[:3])
    latest = f"its latest {len(values):,} records"
    if 2 * len(rejects) > len(values):
        raise InputError(f"{len(rejects):,} of {latest} cannot be used: {rejects[0].detail}.{hints}")
    if not len(decoded.batch):
        raise InputError(f"`where` leaves out all of {latest} that can be read. Check its values.{hints}")
    return f"{len(values) - len(decoded.rejects):,} of {latest} would be used.{hints}"


def _latest(config: Config, cluster: Cluster, topic: str) -> list[Message]:
    ends = cluster.ends(topic)
    settings = {"enable.partition.eof": True, "auto.offset.reset": "earliest"}
    found = []
    with closing(cluster.consumer(config.topic("check"), settings)) as consumer:
        consumer.assign([TopicPartition(topic, n, max(end - _RECORDS_OF_A_PARTITION, 0)) for n, end in ends.items()])
        while ends and (message := consumer.poll(TIMEOUT)) is not None:
            if (error := message.error()) and error.code() != KafkaError._PARTITION_EOF:
                raise KafkaException(error)
            if error or (message.offset() or 0) >= ends.get(message.partition() or 0, 0):
                ends.pop(message.partition() or 0, None)
            else:
                found.append(message)
    return found


def _database(config: Config) -> str:
    with closing(Database(config)) as database, database.reporting(), database.transaction() as connection:
        if connection.scalar(select(func.current_setting("transaction_read_only"))) == "on":
            raise ServiceError("It is read-only, as a standby is. Give the URL of the primary.")
        if (revision := database.revision(connection)) is None:
            has_schema = connection.scalar(select(func.to_regnamespace(database.quoted_schema)))
            may_create = func.has_database_privilege(func.current_database(), "CREATE")
            if not connection.scalar(
                select(func.has_schema_privilege(database.schema, "CREATE") if has_schema else may_create)
            ):
                raise ServiceError(
                    f"This user may not make the schema {database.schema!r} or its tables. Grant it CREATE."
                )
            return "It answers. A worker will make the tables."
        for name, shape in connection.execute(select(streams.c.stream, streams.c.shape)):
            if name in config.streams:
                check_shape(name, shape, Plan.of(name, config.streams[name]).shape())
    return "Its tables are up to date." if revision == REVISION else "A worker will upgrade its tables."
