"""Kafka clients with the pipeline's settings, and the questions that it asks of the cluster."""

import logging
import time
from collections import deque
from collections.abc import Mapping
from typing import Any

from confluent_kafka import (
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Producer,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, NewTopic, OffsetSpec  # type: ignore[attr-defined]

from regimewatch.schemas.connections import BROKERS_VARIABLE, Kafka
from regimewatch.schemas.errors import ConfigError, ServiceError

log = logging.getLogger("regimewatch")

TIMEOUT = 5.0
"""Seconds that one request to Kafka may take."""
MAX_MESSAGE_BYTES = 8 * 2**20
"""The largest block or message that the pipeline produces."""

# Waiting cures none of these.
_LASTING = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError.INVALID_SESSION_TIMEOUT,
    KafkaError.POLICY_VIOLATION,
}

_REMEDY = f"Start one with `regimewatch up`, or set {BROKERS_VARIABLE} or the settings under [kafka]."
_REMEDIES = {
    KafkaError._AUTHENTICATION: "Check `sasl_mechanism`, `sasl_username` and `sasl_password` under [kafka].",
    KafkaError._SSL: "Check `ca_file`, `certificate_file` and `key_file` under [kafka], and the broker's host name.",
}


def is_lasting(error: KafkaException) -> bool:
    return isinstance(error.args[0], KafkaError) and error.args[0].code() in _LASTING


def describe(error: KafkaException) -> str:
    return str(error.args[0].str() if isinstance(error.args[0], KafkaError) else error)


def timed_out(what: str) -> KafkaException:
    """An outage that we noticed ourselves."""
    return KafkaException(KafkaError(KafkaError._TIMED_OUT, what))


def refusal(error: KafkaException) -> ServiceError:
    return ServiceError(f"Kafka refused a request: {describe(error)}. Check the broker's ACLs and limits.")


class Cluster:
    """Makes every Kafka client, so that all have the same settings, and holds the one admin client."""

    def __init__(self, settings: Kafka) -> None:
        self._brokers = settings.brokers
        self._trouble, self._remedy = "", _REMEDY
        self._connected = False
        self._warned_at = -60.0
        self._renewed_at = time.monotonic()
        self._retired: deque[AdminClient] = deque(maxlen=4)  # a request dies with its client, and may still be awaited
        self._common: dict[str, Any] = {
            "client.id": "regimewatch",
            "log_level": 0,  # what matters also reaches error_cb
            "error_cb": self._on_error,
            "reconnect.backoff.max.ms": 1000,
            "socket.nagle.disable": True,
            "topic.metadata.refresh.interval.ms": 3000,  # to notice new partitions, and a broker that has come back
            "metadata.max.age.ms": 900_000,
            **settings.client_settings(),
        }
        try:
            self.admin = self._new_admin()
        except KafkaException as error:
            raise ConfigError(f"The settings under [kafka] cannot be used: {describe(error)}. Correct them.") from None

    def renew(self) -> None:
        """After a failure. A client that has lived through a broker's restart may not find the broker again."""
        if time.monotonic() - self._renewed_at > 2 * TIMEOUT:
            self._renewed_at = time.monotonic()
            self._retired.append(self.admin)
            self.admin = self._new_admin()

    def _new_admin(self) -> AdminClient:
        return AdminClient(self._common | {"allow.auto.create.topics": False})

    def connect(self) -> "Cluster":
        """Fails within seconds if no broker answers."""
        try:
            self.admin.list_topics(timeout=TIMEOUT)
        except KafkaException as error:
            self.admin.poll(0)
            cause = self._trouble or describe(error)
            raise ServiceError(f"Cannot reach Kafka at {self._brokers}: {cause}. {self._remedy}") from None
        self._connected = True
        return self

    def consumer(self, group: str, settings: Mapping[str, Any] | None = None) -> Consumer:
        own = {
            "group.id": group,
            "enable.auto.commit": False,
            "enable.auto.offset.store": False,
            "isolation.level": "read_committed",
            "auto.offset.reset": "error",
            "partition.assignment.strategy": "cooperative-sticky",
            "session.timeout.ms": 6000,  # the least that a broker allows by default
            "heartbeat.interval.ms": 500,
            "fetch.wait.max.ms": 100,
            "fetch.queue.backoff.ms": 10,
            "fetch.error.backoff.ms": 100,
            "queued.max.messages.kbytes": 32_768,
        }
        return Consumer(self._common | own | dict(settings or {}))

    def producer(self, settings: Mapping[str, Any] | None = None) -> Producer:
        own = {
            "enable.idempotence": True,
            "compression.type": "lz4",
            "linger.ms": 2,
            "retry.backoff.ms": 20,
            "message.max.bytes": MAX_MESSAGE_BYTES,
        }
        return Producer(self._common | own | dict(settings or {}))

    def ensure_topic(self, topic: str, partitions: int = -1, settings: Mapping[str, str] | None = None) -> str:
        """Makes the topic if it is missing, and gives its id. -1 partitions is the broker's default."""
        deadline, created = time.monotonic() + 4 * TIMEOUT, False
        while True:
            try:
                found = self.admin.describe_topics(TopicCollection([topic]), request_timeout=TIMEOUT)[topic].result()
                self.ends(topic)  # answers once every partition has a leader
                return str(found.topic_id)
            except KafkaException as error:
                if is_lasting(error) or time.monotonic() > deadline:
                    raise
                if error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART and not created:
                    self._create(NewTopic(topic, partitions, -1, config=dict(settings or {})))
                    created = True
                else:
                    time.sleep(0.05)

    def partitions(self, topic: str) -> list[int]:
        found = self.admin.describe_topics(TopicCollection([topic]), request_timeout=TIMEOUT)[topic].result()
        return sorted(partition.id for partition in found.partitions)

    def ends(self, topic: str) -> dict[int, int]:
        """For each partition, the offset after the last record that a read_committed consumer can be given."""
        return self._offsets(topic, OffsetSpec.latest())  # type: ignore[no-untyped-call]

    def written(self, topic: str) -> dict[int, int]:
        """Like `ends`, but past open transactions, whose records and those behind them are still to come."""
        return self._offsets(topic, OffsetSpec.latest(), IsolationLevel.READ_UNCOMMITTED)  # type: ignore[no-untyped-call]

    def beginnings(self, topic: str) -> dict[int, int]:
        return self._offsets(topic, OffsetSpec.earliest())  # type: ignore[no-untyped-call]

    def _offsets(self, topic: str, which: Any, level: IsolationLevel = IsolationLevel.READ_COMMITTED) -> dict[int, int]:
        asked = {TopicPartition(topic, partition): which for partition in self.partitions(topic)}
        answers = self.admin.list_offsets(asked, isolation_level=level, request_timeout=TIMEOUT)
        try:
            return {place.partition: answer.result().offset for place, answer in answers.items()}
        except KafkaException:
            self.admin.list_topics(topic, TIMEOUT)  # or the client goes on believing in the leaders that it has cached
            raise

    def _create(self, topic: NewTopic) -> None:
        try:
            self.admin.create_topics([topic], request_timeout=2 * TIMEOUT)[topic.topic].result()
        except KafkaException as error:
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise

    def _on_error(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._trouble, self._remedy = error.str(), _REMEDIES.get(error.code(), _REMEDY)
        elif self._connected and time.monotonic() - self._warned_at > 30:
            self._warned_at = time.monotonic()
            log.warning("Kafka is unreachable, and will be tried again: %s", self._trouble or error.str())
