"""What each Kafka client is set to: our defaults, a stage's own, and the user's `properties`.

A user's property beats the other two, unless a guarantee rests on it. Then it must agree with ours, or it is refused.
Names and limits are those of librdkafka's CONFIGURATION.md.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from regimewatch.schemas.errors import ConfigError

MAX_MESSAGE_BYTES = 8 * 2**20
"""The largest block or message that the pipeline produces, and the limit of the topics that it makes."""
_MIN_MESSAGE_BYTES = 2**16
"""Room for an alert with its reasons, or for a block of a few records."""
_MAX_FETCH_WAIT_MS = 5000
"""Well under the 10 s after which a reader that gets none of the waiting records is replaced."""
_HEARTBEATS_PER_SESSION = 3
"""Kafka's advice for `heartbeat.interval.ms`."""

_COMMON = {
    "client.id": "regimewatch",
    "log_level": 0,  # what matters also reaches error_cb
    "reconnect.backoff.max.ms": 1000,
    "socket.nagle.disable": True,
    "topic.metadata.refresh.interval.ms": 3000,  # to notice new partitions, and a broker that has come back
    "metadata.max.age.ms": 900_000,
}
_ADMIN = {"allow.auto.create.topics": False}
_CONSUMER: dict[str, Any] = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "isolation.level": "read_committed",
    "auto.offset.reset": "error",
    "group.protocol": "classic",  # librdkafka means to change its default
    "partition.assignment.strategy": "cooperative-sticky",
    "session.timeout.ms": 6000,  # the least that a broker allows by default
    "heartbeat.interval.ms": 500,
    "max.poll.interval.ms": 300_000,
    "fetch.wait.max.ms": 500,
    "fetch.queue.backoff.ms": 10,
    "fetch.error.backoff.ms": 100,
    "queued.max.messages.kbytes": 32_768,
}
_PRODUCER = {
    "enable.idempotence": True,
    "compression.type": "lz4",
    "linger.ms": 2,
    "retry.backoff.ms": 20,
    "message.max.bytes": MAX_MESSAGE_BYTES,
    "transaction.timeout.ms": 30_000,
}

_ALIASES = {
    "auto.commit.enable": "enable.auto.commit",
    "compression.codec": "compression.type",
    "delivery.timeout.ms": "message.timeout.ms",
    "fetch.message.max.bytes": "max.partition.fetch.bytes",
    "max.in.flight.requests.per.connection": "max.in.flight",
    "message.send.max.retries": "retries",
    "metadata.broker.list": "bootstrap.servers",
    "queue.buffering.max.ms": "linger.ms",
    "request.required.acks": "acks",
    "sasl.mechanisms": "sasl.mechanism",
    "sasl.oauthbearer.client.credentials.client.id": "sasl.oauthbearer.client.id",
    "sasl.oauthbearer.client.credentials.client.secret": "sasl.oauthbearer.client.secret",
}


class _Fixed(NamedTuple):
    """A property that is ours to set, the spellings that agree with ours, and why no other will do."""

    accepted: tuple[str, ...]
    reason: str


_TRUE, _FALSE = ("true", "t", "1"), ("false", "f", "0")
_FIXED = {
    "acks": _Fixed(("all", "-1"), "a block that only some replicas hold could be lost"),
    # "earliest" is what the stages do themselves, once they have counted what they missed.
    "auto.offset.reset": _Fixed(("earliest", "smallest", "beginning", "error"), "records would be skipped unnoticed"),
    "delivery.report.only.error": _Fixed(_FALSE, "a worker must hear that Kafka has each block"),
    "enable.auto.commit": _Fixed(_FALSE, "an offset would be committed before its records are stored"),
    "enable.idempotence": _Fixed(_TRUE, "a retry could repeat or reorder messages"),
    "enable.partition.eof": _Fixed(_TRUE, "windows close only once a partition is known to be read to its end"),
    "group.id": _Fixed((), "each stage has a group of its own, whose name starts with the configuration's `name`"),
    "group.protocol": _Fixed(("classic",), "workers hand over their shards by the classic protocol only"),
    "isolation.level": _Fixed(("read_committed",), "records of aborted transactions would be used"),
    "partition.assignment.strategy": _Fixed(("cooperative-sticky",), "workers hand over their shards a few at a time"),
    "transactional.id": _Fixed((), "each stream has an id of its own, which starts with the configuration's `name`"),
}
_PYTHON_OBJECTS = ("default.topic.config", "logger", "on_commit", "on_delivery")


class ClientSettings:
    """The settings of each kind of client. Making one refuses the properties that would break a guarantee."""

    def __init__(self, connection: Mapping[str, Any], properties: Mapping[str, Any]) -> None:
        """`connection` is all that [kafka] says, with its secrets read. `properties` is that table as written."""
        _check_aliases({name: connection[name] for name in properties})
        for name in properties:
            _check_fixed(name, connection[name])
        self._given = {name: value for name, value in _canonical(connection).items() if name not in _FIXED}
        self._check_limits()
        self.brokers = str(self._given["bootstrap.servers"])
        self.max_message_bytes = min(
            MAX_MESSAGE_BYTES,
            self._number("message.max.bytes", MAX_MESSAGE_BYTES),
            self._number("queue.buffering.max.kbytes", MAX_MESSAGE_BYTES) * 1024,
        )

    def admin(self) -> dict[str, Any]:
        return self._merge(_ADMIN)

    def consumer(self, group: str, stage: Mapping[str, Any] | None = None) -> dict[str, Any]:
        ours: dict[str, Any] = {**_CONSUMER, "group.id": group, **_canonical(stage or {})}
        # Where the user sets one of these three, the other two make room for it.
        heartbeat = self._number("heartbeat.interval.ms", 0)
        session = self._number(
            "session.timeout.ms", max(ours["session.timeout.ms"], _HEARTBEATS_PER_SESSION * heartbeat)
        )
        ours["session.timeout.ms"] = session
        ours["heartbeat.interval.ms"] = min(ours["heartbeat.interval.ms"], session // _HEARTBEATS_PER_SESSION)
        ours["max.poll.interval.ms"] = max(ours["max.poll.interval.ms"], session)
        return self._merge(ours)

    def producer(self, stage: Mapping[str, Any] | None = None) -> dict[str, Any]:
        settings = self._merge(_PRODUCER | _canonical(stage or {}))
        if self._number("batch.size", 0) > MAX_MESSAGE_BYTES:
            settings["batch.size"] = MAX_MESSAGE_BYTES  # it is only a ceiling, and our topics have a lower one
        return settings

    def _merge(self, ours: Mapping[str, Any]) -> dict[str, Any]:
        settings: dict[str, Any] = {**_COMMON, **ours}
        backoff = self._number("reconnect.backoff.ms", 0)
        settings["reconnect.backoff.max.ms"] = max(settings["reconnect.backoff.max.ms"], backoff)
        return settings | self._given

    def _check_limits(self) -> None:
        if self._number("message.max.bytes", MAX_MESSAGE_BYTES) < _MIN_MESSAGE_BYTES:
            remedy = f"Raise it to {_MIN_MESSAGE_BYTES} or more"
            raise _refused("message.max.bytes", "blocks and alerts would not fit in a message", remedy)
        if self._number("fetch.wait.max.ms", 0) > _MAX_FETCH_WAIT_MS:
            remedy = f"Lower it to {_MAX_FETCH_WAIT_MS} or less"
            raise _refused("fetch.wait.max.ms", "so long a wait would be taken for a stalled client", remedy)
        heartbeat = self._number("heartbeat.interval.ms", 0)
        if heartbeat and heartbeat >= self._number("session.timeout.ms", heartbeat + 1):
            remedy = "Lower it to a third of `session.timeout.ms`"
            raise _refused("heartbeat.interval.ms", "every session would end before its next heartbeat", remedy)

    def _number(self, name: str, default: int) -> int:
        text = _text(self._given.get(name, default))
        try:
            return int(text, 16 if text.startswith("0x") else 10)
        except ValueError:
            raise _refused(name, "it is not a whole number", "Write one, with no unit") from None


def _usual_name(name: str) -> str:
    """librdkafka also takes a topic's properties with `topic.` before them."""
    if not name.startswith(("topic.metadata.", "topic.blacklist")):
        name = name.removeprefix("topic.")
    return _ALIASES.get(name, name)


def _canonical(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {_usual_name(name): value for name, value in settings.items()}


def _text(value: object) -> str:
    return str(value).strip().lower()


def _refused(name: str, reason: str, remedy: str) -> ConfigError:
    """It never quotes the value, which may be a secret."""
    return ConfigError(f"`{name}` in the `properties` under [kafka] cannot be used: {reason}. {remedy}.")


def _check_aliases(properties: Mapping[str, Any]) -> None:
    first_names: dict[str, str] = {}
    for name, value in properties.items():
        first = first_names.setdefault(_usual_name(name), name)
        if _text(properties[first]) != _text(value) and _usual_name(name) not in _FIXED:
            raise _refused(name, f"`{first}` is the same property, and has another value", "Remove one of them")


def _check_fixed(name: str, value: object) -> None:
    if name.endswith("_cb") or name in _PYTHON_OBJECTS:
        raise _refused(name, "it takes a Python object", "Remove it")
    fixed = _FIXED.get(_usual_name(name))
    if fixed and _text(value) not in fixed.accepted:
        raise _refused(
            name, fixed.reason, f"Remove it, or set it to {fixed.accepted[0]}" if fixed.accepted else "Remove it"
        )
