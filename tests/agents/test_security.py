"""TLS and SASL, against a real broker."""

import time
import uuid
from types import SimpleNamespace

import pytest
from confluent_kafka import TopicPartition

from regimewatch.agents.kafka.clients import Cluster
from regimewatch.deploy.harness import Pipeline
from regimewatch.deploy.kafka import Kafka
from regimewatch.deploy.ports import HOST, free_port
from regimewatch.schemas import connections
from tests.agents.certificates import certify
from tests.agents.checks import assert_equals_scan
from tests.agents.signer import MSK, Signer
from tests.support import SHOP, regimewatch, scan, shop_events

pytestmark = pytest.mark.integration

PASSWORD, KEY_PASSWORD = "pässword-of-ann", "password-of-the-key"


@pytest.fixture(scope="module")
def secure(local_services, tmp_path_factory):
    """A broker whose second listener asks for a client certificate and a password or a token."""
    folder, address = tmp_path_factory.mktemp("secure"), f"{HOST}:{free_port()}"
    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    certify(folder, "ca", "-nodes")
    certify(folder, "stranger", "-nodes")
    certify(folder, "broker", "-nodes", *signed, "-addext", f"subjectAltName=IP:{HOST}")
    certify(folder, "client", "-passout", f"pass:{KEY_PASSWORD}", *signed)
    (folder / "store.pem").write_text((folder / "broker.key").read_text() + (folder / "broker.pem").read_text())
    (folder / "key-password").write_text(KEY_PASSWORD + "\n")
    own = {
        "sasl.enabled.mechanisms": "PLAIN,OAUTHBEARER",
        "oauthbearer.sasl.jaas.config": (
            "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required "
            'unsecuredLoginStringClaim_sub="broker";'
        ),
        "oauthbearer.connections.max.reauth.ms": "600000",  # as MSK does, it ends a session when its token expires
        "plain.sasl.jaas.config": (
            f'org.apache.kafka.common.security.plain.PlainLoginModule required user_ann="{PASSWORD}";'
        ),
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": str(folder / "store.pem"),
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": str(folder / "ca.pem"),
        "ssl.client.auth": "required",
    }
    properties = {
        "listeners": f"SECURE://{address}",
        "advertised.listeners": f"SECURE://{address}",
        "listener.security.protocol.map": "SECURE:SASL_SSL",
        **{f"listener.name.secure.{name}": value for name, value in own.items()},
    }
    broker = Kafka(folder / "kafka", lambda _: None, properties)
    broker.start()
    yield SimpleNamespace(broker=broker, address=address, folder=folder, database_url=local_services.database_url)
    broker.kill()


def drain(secure, live, password=PASSWORD, authority="ca.pem"):
    """Only the worker goes through the secure listener."""
    settings = f"""
name = "{live.name}"
[kafka]
brokers = "{secure.address}"
ca_file = "{authority}"
certificate_file = "client.pem"
key_file = "client.key"
key_password = {{ file = "key-password" }}
sasl_mechanism = "PLAIN"
sasl_username = "ann"
sasl_password = {{ env = "KAFKA_PASSWORD" }}
{SHOP}topic = "{live.topic()}"
"""
    (secure.folder / "regimewatch.toml").write_text(settings)
    env = {"REGIMEWATCH_DATABASE_URL": secure.database_url, "KAFKA_PASSWORD": password}
    done = regimewatch("run", "--drain", cwd=secure.folder, env=env)
    for secret in (password, KEY_PASSWORD, "user_ann", "Traceback"):
        assert secret not in done.stdout + done.stderr
    return done


@pytest.fixture
def live(secure, tmp_path):
    return Pipeline(secure.broker.brokers, secure.database_url, SHOP, tmp_path)


def test_a_worker_runs_over_tls_with_sasl(secure, live):
    live.produce(events := shop_events())
    done = drain(secure, live)
    assert done.returncode == 0, done.stderr
    assert_equals_scan(live, scan(SHOP, events))
    assert "user_ann" not in secure.broker.log.read_text()


def test_a_wrong_password_is_named_but_not_shown(secure, live):
    done = drain(secure, live, password="not-her-password")
    assert done.returncode == 1
    assert "Invalid username or password" in done.stderr
    assert "sasl_password" in done.stderr


def test_a_broker_that_another_authority_signed_is_refused(secure, live):
    done = drain(secure, live, authority="stranger.pem")
    assert done.returncode == 1
    assert "certificate verify failed" in done.stderr
    assert "ca_file" in done.stderr


def test_every_client_signs_in_with_a_token_and_renews_it_unpolled(secure, monkeypatch, caplog):
    signer, name = Signer(monkeypatch, seconds=4), uuid.uuid4().hex
    files = {"ca_file": "ca.pem", "certificate_file": "client.pem", "key_file": "client.key"}
    tls = {setting: str(secure.folder / file) for setting, file in files.items()}
    cluster = Cluster(connections.Kafka(brokers=secure.address, key_password=KEY_PASSWORD, **tls, **MSK)).connect()
    cluster.ensure_topic(name, 1)
    producer, consumer = cluster.producer({"transactional.id": name}), cluster.consumer(name)
    producer.init_transactions(30)
    time.sleep(signer.seconds)  # every token so far expires

    assert name in cluster.admin.list_topics(timeout=30).topics
    assert consumer.committed([TopicPartition(name, 0)], 30)
    producer.begin_transaction()
    producer.produce(name, b"signed")
    producer.commit_transaction(30)
    consumer.assign([TopicPartition(name, 0, 0)])
    assert consumer.poll(30).value() == b"signed"
    consumer.close()
    assert len(signer.tokens) > 1
    assert not any(token in caplog.text for token in signer.tokens)
