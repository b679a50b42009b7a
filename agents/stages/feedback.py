"""The feedback stage: stores the verdicts from the labels topic, and takes up new verdicts and models."""

import logging
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec
from confluent_kafka import Consumer, KafkaError, TopicPartition
from sqlalchemy import insert, select
from sqlalchemy.dialects.postgresql import insert as upsert

from regimewatch.agents.kafka.dead_letters import MAX_VALUE_BYTES
from regimewatch.agents.kafka.reader import await_messages
from regimewatch.agents.kafka.topics import LABELS
from regimewatch.agents.stages.stage import WorkerContext
from regimewatch.agents.store import labels, models
from regimewatch.agents.store.outbox import Outgoing
from regimewatch.agents.store.wakeups import Watch
from regimewatch.pipeline.detectors.registry import DetectorSpec
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.training.models import LoadedModel, read_model_file
from regimewatch.schemas import tables
from regimewatch.schemas.errors import InputError, ModelError
from regimewatch.schemas.messages import DeadLetter, Label, Origin
from regimewatch.schemas.tables import outbox, streams, topic_offsets

log = logging.getLogger("regimewatch")

_EVERY_SECONDS = 1.0
_SETTINGS = {"auto.offset.reset": "earliest", "enable.partition.eof": True}


class FeedbackStage:
    """Keeps each stream's `Feedback` up to date with Postgres and the model files, while windows are scored."""

    def __init__(self, context: WorkerContext) -> None:
        """Takes up what is there now, so that no window is scored without it. A model that is unfit is an error."""
        self._context = context
        self._topic = context.config.topic(LABELS)
        self._topic_id = context.cluster.ensure_topic(self._topic, 1)
        self._consumer: Consumer | None = None
        self._reached: dict[int, int] = {}  # how far each partition has been fetched
        self._handled: dict[int, int] = {}  # and how far its verdicts are known to be stored
        self._offered: dict[tuple[str, str], object] = {}
        self._watch = Watch(context.wakeups, tables.labels, tables.models, poll=_EVERY_SECONDS)
        self._due = 0.0
        specs = (spec for layout in context.layouts for spec in layout.plan.specs)
        self._has_files = any(spec.trained and spec.options.model for spec in specs)
        self._refresh(strict=True)

    def fetch(self) -> Sequence[Any]:
        if self._consumer is None:
            # Every worker reads the topic. Postgres decides which of them stores each verdict.
            cluster = self._context.cluster
            self._topic_id = cluster.ensure_topic(self._topic, 1)
            stored = self._stored_offsets()
            self._reached = cluster.beginnings(self._topic) | stored
            self._handled = stored
            self._consumer = cluster.consumer(self._topic, _SETTINGS)
            self._consumer.assign([TopicPartition(self._topic, n, offset) for n, offset in self._reached.items()])
        messages: list[Any] = await_messages(self._consumer, 100, self._context.idle.seconds)
        for message in messages:
            if message.error() is None or message.error().code() == KafkaError._PARTITION_EOF:
                self._reached[message.partition()] = message.offset() + (message.error() is None)
        return [message for message in messages if message.error() is None]

    def handle(self, batch: Sequence[Any]) -> None:
        for message in batch:
            self._store(message)
            self._handled[message.partition()] = message.offset() + 1
        if self._watch.wait() or batch or (self._has_files and time.monotonic() >= self._due):
            self._refresh(strict=False)

    def probe(self) -> str | None:
        if self._consumer is None:
            return None
        cluster, stored = self._context.cluster, self._stored_offsets()
        has_gone_back = any(stored.get(partition, 0) < offset for partition, offset in self._handled.items())
        if has_gone_back or cluster.topic_id(self._topic) != self._topic_id:
            self.close()
        elif any(self._reached.get(partition, 0) < end for partition, end in cluster.ends(self._topic).items()):
            return f"Verdicts are waiting in {self._topic}, but none is fetched"
        return None

    def recover(self) -> None:
        self._watch.again()
        self.close()

    def close(self) -> None:
        if self._consumer is not None:
            self._consumer.close()
            self._consumer = None

    def _stored_offsets(self) -> dict[int, int]:
        query = select(*topic_offsets.c["partition", "next"]).where(topic_offsets.c.topic_id == self._topic_id)
        return dict(self._context.database.read(query))

    def _store(self, message: Any) -> None:
        place = {"topic_id": self._topic_id, "partition": message.partition(), "next": message.offset() + 1}
        advance = upsert(topic_offsets).values(place)
        advance = advance.on_conflict_do_update(
            topic_offsets.primary_key, set_=place, where=topic_offsets.c.next < place["next"]
        )
        with self._context.database.transaction() as connection:
            if connection.execute(advance.returning(topic_offsets.c.next)).first() is None:
                return
            known = connection.scalars(select(streams.c.stream).order_by(streams.c.stream)).all()
            value = message.value() or b""
            try:
                labels.record(connection, msgspec.json.decode(value, type=Label), known)
            except (msgspec.DecodeError, UnicodeError, RecursionError, InputError) as error:
                stream = self._context.layouts[0].stream
                letter = DeadLetter(
                    stream=stream,
                    key="",
                    cause="bad_label",
                    detail=f"{error!s:.300}",
                    origin=Origin(self._topic, message.partition(), message.offset()),
                    bytes=value[:MAX_VALUE_BYTES],
                    truncated=len(value) > MAX_VALUE_BYTES,
                )
                connection.execute(insert(outbox).values(stream=stream, shard=0, **Outgoing.of(letter)._asdict()))

    def _refresh(self, *, strict: bool) -> None:
        self._due = time.monotonic() + _EVERY_SECONDS
        for plan in (layout.plan for layout in self._context.layouts):
            judged_alerts = labels.read_judged_alerts(self._context.database, plan.name)
            known, plan.feedback.judged_alerts = plan.feedback.judged_alerts, judged_alerts
            if len(judged_alerts) != len(known):
                log.info("Stream %r now has %d judged alerts", plan.name, len(judged_alerts))
            for spec in (spec for spec in plan.specs if spec.trained):
                try:
                    self._take_up(plan, spec)
                except ModelError as error:
                    if strict:
                        raise
                    log.error("The %s model in service for %r stays. %s", spec.name, plan.name, error)

    def _take_up(self, plan: Plan, spec: DetectorSpec) -> None:
        """Tries each new file or version once."""
        database, path, own = self._context.database, spec.options.model, (plan.name, spec.name)
        version = None if path else models.version_in_service(database, *own)
        offer = _stamp(path) if path else version
        if own in self._offered and self._offered[own] == offer:
            return
        if not path and version is None:
            log.warning("%s has no model for %r yet, and scores nothing. Run `regimewatch train`", spec.name, plan.name)
            self._offered[own] = offer
            return
        try:
            data = read_model_file(path) if version is None else models.read_version(database, *own, version)
            what = f"The model {path}" if version is None else f"Version {version} of {spec.name}"
            model = LoadedModel.of(data, None if version is None else str(version), what, plan.stream, spec)
        except ModelError:
            self._offered[own] = offer
            raise
        self._offered[own], plan.feedback.models = offer, {**plan.feedback.models, spec.name: model}
        log.info("Stream %r now uses version %s of %s", plan.name, model.version, spec.name)


def _stamp(path: str) -> tuple[int, int] | None:
    try:
        status = Path(path).stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size
