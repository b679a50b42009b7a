"""Kafka clients with the pipeline's settings, and the questions that it asks of the cluster."""

import logging
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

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

from regimewatch.agents.kafka.settings import MAX_MESSAGE_BYTES as MAX_MESSAGE_BYTES
from regimewatch.agents.kafka.settings import ClientSettings
from regimewatch.agents.kafka.tokens import MskTokens
from regimewatch.schemas.connections import BROKERS_VARIABLE, Kafka
from regimewatch.schemas.errors import ConfigError, ServiceError

log = logging.getLogger("regimewatch")

TIMEOUT = 5.0
"""Seconds that one request to Kafka may take."""

_Client = TypeVar("_Client")
_EARLIEST, _LATEST = OffsetSpec.earliest(), OffsetSpec.latest()  # type: ignore[no-untyped-call]

# Waiting cures none of these.
_LASTING = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError.INVALID_SESSION_TIMEOUT,
    KafkaError.INVALID_TRANSACTION_TIMEOUT,
    KafkaError.POLICY_VIOLATION,
}

_REMEDY = f"Start one with `regimewatch up`, or set {BROKERS_VARIABLE} or the settings under [kafka]."
_REMEDIES = {
    KafkaError._AUTHENTICATION: "Check `sasl_mechanism`, `sasl_username` and `sasl_password` under [kafka].",
    KafkaError._SSL: "Check `ca_file`, `certificate_file` and `key_file` under [kafka], and the broker's host name.",
}
_TOKEN_REMEDIES = {
    KafkaError._AUTHENTICATION: "Check the source of tokens under [kafka], and that its identity may use the cluster."
}
_LIMITED_PROPERTIES = {
    KafkaError.INVALID_SESSION_TIMEOUT: "session.timeout.ms",
    KafkaError.INVALID_TRANSACTION_TIMEOUT: "transaction.timeout.ms",
}


class Position(NamedTuple):
    """A place in a partition. An offset can be used again after a loss, but only under a higher leader epoch."""

    offset: int
    epoch: int | None = None
    """Of the records just before it, if that is known."""


def _offsets(positions: Mapping[int, Position]) -> dict[int, int]:
    return {partition: position.offset for partition, position in positions.items()}


def is_lasting(error: KafkaException) -> bool:
    return isinstance(error.args[0], KafkaError) and error.args[0].code() in _LASTING


def describe(error: KafkaException) -> str:
    return str(error.args[0].str() if isinstance(error.args[0], KafkaError) else error)


def timed_out(what: str) -> KafkaException:
    """An outage that we noticed ourselves."""
    return KafkaException(KafkaError(KafkaError._TIMED_OUT, what))


def refusal(error: KafkaException) -> ServiceError:
    remedy = "Check the broker's ACLs and limits."
    if isinstance(error.args[0], KafkaError) and (name := _LIMITED_PROPERTIES.get(error.args[0].code())):
        remedy = f"Set `{name}` in the `properties` under [kafka] to a value that the broker allows."
    return ServiceError(f"Kafka refused a request: {describe(error)}. {remedy}")


def _make(kind: Callable[[dict[str, Any]], _Client], settings: dict[str, Any]) -> _Client:
    """Settings that librdkafka rejects are no outage: waiting would not cure them."""
    try:
        return kind(settings)
    except KafkaException as error:
        if error.args[0].code() != KafkaError._INVALID_ARG:
            raise
        raise ConfigError(f"The settings under [kafka] cannot be used: {describe(error)}. Correct them.") from None


def _rehearse(settings: ClientSettings) -> None:
    """Makes each kind of client, since librdkafka checks some properties only then. None of them connects."""

    def offline(full: dict[str, Any]) -> dict[str, Any]:
        ways_in = ("bootstrap.servers", "security.protocol", "sasl.", "ssl.")  # the admin client checks these
        return {name: value for name, value in full.items() if not name.startswith(ways_in)}

    _make(Consumer, offline(settings.consumer("rehearsal"))).close()
    _make(Producer, offline(settings.producer()))
    _make(Producer, offline(settings.producer({"transactional.id": "rehearsal"})))


class Cluster:
    """Makes every Kafka client, so that all have the same settings, and holds the one admin client."""

    def __init__(self, settings: Kafka) -> None:
        self._settings = ClientSettings(settings.client_settings(), settings.properties)
        self.max_message_bytes = self._settings.max_message_bytes
        """The largest message that our producers may send, given the user's properties."""
        self._replication_factor = settings.replication_factor
        self._tokens = MskTokens(settings.aws_region) if settings.aws_region else None
        self._remedies = _REMEDIES | (_TOKEN_REMEDIES if settings.sasl_mechanism == "OAUTHBEARER" else {})
        self._trouble, self._remedy = "", _REMEDY
        self._connected = False
        self._warned_at = -60.0
        self._renewed_at = time.monotonic()
        self._retired: deque[AdminClient] = deque(maxlen=4)  # a request dies with its client, and may still be awaited
        if settings.properties:
            _rehearse(self._settings)
        try:
            self.admin = self._new_admin()
        except KafkaException as error:
            raise ServiceError(f"Cannot sign in to Kafka at {self._settings.brokers}. {describe(error)}.") from None

    def renew(self) -> None:
        """After a failure. A client that has lived through a broker's restart may not find the broker again."""
        if time.monotonic() - self._renewed_at > 2 * TIMEOUT:
            self._renewed_at = time.monotonic()
            with suppress(KafkaException):  # there is no token for a new one, so the old one stays
                old, self.admin = self.admin, self._new_admin()
                self._retired.append(old)

    def _new_admin(self) -> AdminClient:
        return self._client(AdminClient, self._settings.admin())

    def _client(self, kind: Callable[[dict[str, Any]], _Client], settings: dict[str, Any]) -> _Client:
        callbacks: dict[str, Any] = {"error_cb": self._on_error}
        if self._tokens is not None:
            self._tokens.current()  # or the client would wait ten seconds for one, and not say why none came
            callbacks["oauth_cb"] = self._tokens
        return _make(kind, callbacks | settings)

    def connect(self) -> "Cluster":
        """Fails within seconds if no broker answers."""
        try:
            self.admin.list_topics(timeout=TIMEOUT)
        except KafkaException as error:
            self.admin.poll(0)
            cause = self._trouble or describe(error)
            raise ServiceError(f"Cannot reach Kafka at {self._settings.brokers}: {cause}. {self._remedy}") from None
        self._connected = True
        return self

    def consumer(self, group: str, settings: Mapping[str, Any] | None = None) -> Consumer:
        """The user's properties beat `settings`, but for those that a guarantee rests on."""
        return self._client(Consumer, self._settings.consumer(group, settings))

    def producer(self, settings: Mapping[str, Any] | None = None) -> Producer:
        """The user's properties beat `settings`, but for those that a guarantee rests on."""
        return self._client(Producer, self._settings.producer(settings))

    def ensure_topic(self, topic: str, partitions: int = -1, settings: Mapping[str, str] | None = None) -> str:
        """Makes the topic if it is missing, and gives its id. -1 partitions is the broker's default."""
        deadline, created = time.monotonic() + 4 * TIMEOUT, False
        while True:
            try:
                topic_id = self.topic_id(topic)
                self.ends(topic)  # answers once every partition has a leader
                return topic_id
            except KafkaException as error:
                if is_lasting(error) or time.monotonic() > deadline:
                    raise
                if error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART and not created:
                    self._create(
                        NewTopic(topic, partitions, self._replication_factor or -1, config=dict(settings or {}))
                    )
                    created = True
                else:
                    time.sleep(0.05)

    def topic_id(self, topic: str) -> str:
        """It changes when a topic is deleted and made again."""
        return str(self._describe(topic).topic_id)

    def partitions(self, topic: str) -> list[int]:
        return sorted(partition.id for partition in self._describe(topic).partitions)

    def ends(self, topic: str) -> dict[int, int]:
        """For each partition, the offset after the last record that a read_committed consumer can be given."""
        return _offsets(self.positions(topic, _LATEST))

    def log_ends(self, topic: str) -> dict[int, Position]:
        """Past open transactions, whose records and those behind them are still to come. With the leaders' epochs."""
        return self.positions(topic, _LATEST, IsolationLevel.READ_UNCOMMITTED)

    def written(self, topic: str) -> dict[int, int]:
        """The offsets of `log_ends`."""
        return _offsets(self.log_ends(topic))

    def beginnings(self, topic: str) -> dict[int, int]:
        return _offsets(self.positions(topic, _EARLIEST))

    def positions(
        self, topic: str, which: OffsetSpec, level: IsolationLevel = IsolationLevel.READ_COMMITTED
    ) -> dict[int, Position]:
        asked = {TopicPartition(topic, partition): which for partition in self.partitions(topic)}
        answers = self.admin.list_offsets(asked, isolation_level=level, request_timeout=TIMEOUT)
        try:
            found = {place.partition: answer.result() for place, answer in answers.items()}
        except KafkaException:
            self.admin.list_topics(topic, TIMEOUT)  # or the client goes on believing in the leaders that it has cached
            raise
        return {partition: Position(each.offset, each.leader_epoch) for partition, each in found.items()}

    def _describe(self, topic: str) -> Any:
        return self.admin.describe_topics(TopicCollection([topic]), request_timeout=TIMEOUT)[topic].result()

    def _create(self, topic: NewTopic) -> None:
        try:
            self.admin.create_topics([topic], request_timeout=2 * TIMEOUT)[topic.topic].result()
        except KafkaException as error:
            if error.args[0].code() == KafkaError.INVALID_REPLICATION_FACTOR:
                raise self._cannot_replicate(topic.topic, error) from None
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise

    def _cannot_replicate(self, topic: str, error: KafkaException) -> ConfigError:
        factor = self._replication_factor
        asked = f"`replication_factor = {factor}`" if factor else "the broker's default replication factor"
        return ConfigError(
            f"The topic {topic} cannot be made with {asked}. Kafka says: {describe(error).rstrip('.')}. "
            "Start more brokers, or set `replication_factor` under [kafka] to a number that the cluster allows."
        )

    def _on_error(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._trouble, self._remedy = error.str(), self._remedies.get(error.code(), _REMEDY)
        elif self._connected and time.monotonic() - self._warned_at > 30:
            self._warned_at = time.monotonic()
            log.warning("Kafka is unreachable, and will be tried again: %s", self._trouble or error.str())
