"""A user's properties are honoured, or refused at start."""

import uuid

import pytest
from confluent_kafka import KafkaException, Producer

from regimewatch.agents.kafka import clients
from regimewatch.agents.kafka.clients import MAX_MESSAGE_BYTES, Cluster, is_lasting, refusal
from regimewatch.agents.kafka.settings import ClientSettings
from regimewatch.deploy.ports import HOST, free_port
from regimewatch.schemas.connections import Kafka, Source
from regimewatch.schemas.errors import ConfigError


def cluster_with(properties):
    return Cluster(Kafka(brokers=f"{HOST}:{free_port()}", properties=properties))


def settings_with(properties):
    cluster_with(properties)  # librdkafka takes them too
    return ClientSettings(Kafka(properties=properties).client_settings(), properties)


@pytest.mark.parametrize(
    ("given", "name", "value"),
    [
        ("client.id", "client.id", "mine"),
        ("session.timeout.ms", "session.timeout.ms", 45_000),
        ("max.poll.interval.ms", "max.poll.interval.ms", 600_000),
        ("fetch.wait.max.ms", "fetch.wait.max.ms", 500),
        ("enable.auto.offset.store", "enable.auto.offset.store", True),
        ("compression.type", "compression.type", "zstd"),
        ("compression.codec", "compression.type", "zstd"),
        ("topic.compression.codec", "compression.type", "gzip"),
        ("queue.buffering.max.ms", "linger.ms", "0.5"),
        ("delivery.timeout.ms", "message.timeout.ms", 20_000),
        ("message.max.bytes", "message.max.bytes", 500_000),
        ("metadata.broker.list", "bootstrap.servers", ""),
        ("topic.metadata.refresh.interval.ms", "topic.metadata.refresh.interval.ms", 60_000),
    ],
)
def test_a_property_beats_our_default_and_a_stages(given, name, value):
    settings = settings_with({given: value})
    stage = {"fetch.wait.max.ms": 5, "max.poll.interval.ms": 10**7, "message.timeout.ms": 0, "linger.ms": 10}
    for made in (settings.admin(), settings.consumer("g", stage), settings.producer(stage)):
        assert made[name] == value
        assert given == name or given not in made


@pytest.mark.parametrize(
    ("properties", "expected"),
    [
        ({}, (500, 6000, 300_000)),
        ({"heartbeat.interval.ms": 10_000}, (10_000, 30_000, 300_000)),
        ({"session.timeout.ms": 600_000}, (500, 600_000, 600_000)),
        ({"session.timeout.ms": 1200, "reconnect.backoff.ms": 5000}, (400, 1200, 300_000)),
    ],
)
def test_our_defaults_make_room(properties, expected):
    made = settings_with(properties).consumer("g")
    assert (made["heartbeat.interval.ms"], made["session.timeout.ms"], made["max.poll.interval.ms"]) == expected


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("enable.auto.commit", True),
        ("auto.commit.enable", "true"),
        ("isolation.level", "read_uncommitted"),
        ("enable.idempotence", False),
        ("acks", 1),
        ("topic.request.required.acks", "0"),
        ("group.id", "mine"),
        ("transactional.id", "mine"),
        ("enable.partition.eof", False),
        ("auto.offset.reset", "latest"),
        ("topic.auto.offset.reset", "end"),
        ("delivery.report.only.error", True),
        ("partition.assignment.strategy", "range"),
        ("group.protocol", "consumer"),
        ("message.max.bytes", 1000),
        ("message.max.bytes", "1MB"),
        ("fetch.wait.max.ms", 60_000),
        ("error_cb", "print"),
        # librdkafka rejects these only when a consumer, a producer or a transactional producer is made.
        ("max.poll.interval.ms", 1000),
        ("fetch.max.bytes", 2000),
        ("max.in.flight", 6),
        ("retries", 0),
        ("queuing.strategy", "lifo"),
        ("socket.timeout.ms", 60_000),
        ("message.timeout.ms", 60_000),
    ],
)
def test_what_cannot_be_honoured_is_refused_at_start_by_name(name, value):
    with pytest.raises(ConfigError, match=f"`{name}`"):
        cluster_with({name: value})


def test_properties_that_contradict_each_other_are_refused():
    with pytest.raises(ConfigError, match=r"`compression\.type` is the same property"):
        cluster_with({"compression.type": "gzip", "compression.codec": "zstd"})
    with pytest.raises(ConfigError, match="before its next heartbeat"):
        cluster_with({"session.timeout.ms": 6000, "heartbeat.interval.ms": 6000})


def test_a_refusal_does_not_show_the_value(monkeypatch):
    monkeypatch.setenv("GROUP", "hunter2")
    with pytest.raises(ConfigError) as caught:
        cluster_with({"group.id": Source(env="GROUP")})
    assert "hunter2" not in str(caught.value)


def test_values_that_agree_with_ours_change_nothing():
    agreeing = {"acks": "ALL", "request.required.acks": -1, "enable.auto.commit": "False", "enable.idempotence": 1}
    agreeing |= {"auto.offset.reset": "earliest", "enable.partition.eof": True, "delivery.report.only.error": False}
    agreeing |= {"isolation.level": "read_committed", "group.protocol": "classic"}
    given, usual, stage = settings_with(agreeing), settings_with({}), {"delivery.report.only.error": True}
    assert given.consumer("g") == usual.consumer("g")
    assert given.producer(stage) == usual.producer(stage)


def test_a_stages_setting_that_librdkafka_rejects_is_no_outage():
    with pytest.raises(ConfigError, match=r"linger\.ms"):
        cluster_with({"linger.ms": 1000}).producer({"message.timeout.ms": 500})


def test_the_largest_message():
    assert cluster_with({}).max_message_bytes == MAX_MESSAGE_BYTES
    assert cluster_with({"message.max.bytes": 10**8}).max_message_bytes == MAX_MESSAGE_BYTES
    assert cluster_with({"queue.buffering.max.kbytes": 1024}).max_message_bytes == 2**20
    cluster = cluster_with({"message.max.bytes": "100000"})
    assert cluster.max_message_bytes == 100_000
    with pytest.raises(KafkaException, match="MSG_SIZE_TOO_LARGE"):
        cluster.producer().produce("topic", bytes(100_001))


def test_checking_the_properties_connects_nowhere(monkeypatch):
    made = []
    monkeypatch.setattr(clients, "Producer", lambda settings: made.append(settings) or Producer(settings))
    cluster_with({"metadata.broker.list": f"{HOST}:{free_port()}"})
    assert ["bootstrap.servers" in settings for settings in made] == [False, False]


@pytest.mark.integration
def test_timeouts_reach_the_broker_and_its_refusal_names_them(services):
    name = uuid.uuid4().hex
    too_long = {"session.timeout.ms": 3_000_000, "transaction.timeout.ms": 3_000_000}
    cluster = Cluster(Kafka(brokers=services.brokers, properties=too_long))
    cluster.ensure_topic(name, 1)
    consumer = cluster.consumer(name)
    consumer.subscribe([name])
    joining = KafkaException(consumer.poll(30).error())
    consumer.close()
    with pytest.raises(KafkaException) as starting:
        cluster.producer({"transactional.id": name, "transaction.timeout.ms": 30_000}).init_transactions(30)
    for error, setting in zip((joining, starting.value), too_long, strict=True):
        assert is_lasting(error)
        assert f"Set `{setting}`" in str(refusal(error))


@pytest.mark.integration
def test_the_replication_factor(services):
    name = uuid.uuid4().hex
    with pytest.raises(ConfigError, match=rf"{name} cannot be made with `replication_factor = 3`.*only 1 broker"):
        Cluster(Kafka(brokers=services.brokers, replication_factor=3)).ensure_topic(name)
    made = Cluster(Kafka(brokers=services.brokers, replication_factor=1)).ensure_topic(name, 1)
    assert Cluster(Kafka(brokers=services.brokers, replication_factor=3)).ensure_topic(name) == made
