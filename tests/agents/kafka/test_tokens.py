"""Amazon MSK's login, as far as it needs no broker. tests/agents/test_security.py has the rest."""

import sys
import time

import confluent_kafka
import pytest
from confluent_kafka import KafkaException

from regimewatch.agents.kafka import clients
from regimewatch.agents.kafka.clients import Cluster, is_lasting
from regimewatch.agents.kafka.tokens import MskTokens
from regimewatch.deploy.ports import HOST, free_port
from regimewatch.schemas import config
from regimewatch.schemas.connections import Kafka
from regimewatch.schemas.errors import ConfigError, ServiceError
from tests.agents.signer import MODULE, MSK, Signer


def cluster():
    return Cluster(Kafka(brokers=f"{HOST}:{free_port()}", **MSK))


@pytest.mark.parametrize(
    ("table", "remedy"),
    [
        (MSK | {"aws_region": None}, "aws_region"),
        (MSK | {"sasl_mechanism": None}, "OAUTHBEARER"),
        (MSK | {"sasl_username": "ann"}, "Remove `sasl_username`"),
        (MSK | {"properties": {"sasl.oauthbearer.method": "oidc"}}, "one source of tokens"),
        ({"sasl_mechanism": "OAUTHBEARER"}, "one source of tokens"),
    ],
)
def test_half_a_login_is_refused(table, remedy):
    with pytest.raises(ConfigError, match=remedy):
        config.connections({"kafka": table})


def test_a_token_is_sent_over_tls():
    assert Kafka(**MSK).client_settings()["security.protocol"] == "sasl_ssl"


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, MODULE, None)
    with pytest.raises(ConfigError, match="extra `msk`"):
        cluster()


def test_a_client_that_fetches_tokens_only_in_poll_is_refused(monkeypatch):
    Signer(monkeypatch)
    monkeypatch.setattr(confluent_kafka, "__version__", "2.12.2")
    with pytest.raises(ConfigError, match="too old"):
        cluster()


def test_a_signer_that_fails_is_named_at_start_and_is_an_outage_later(monkeypatch, caplog):
    signer = Signer(monkeypatch, seconds=3)
    running = cluster()
    admin, signer.failure = running.admin, PermissionError("the key is hunter2")
    with pytest.raises(ServiceError, match=r"No token for Amazon MSK.*PermissionError") as at_start:
        cluster()
    with pytest.raises(KafkaException):
        MskTokens(MSK["aws_region"])(None)
    assert "No token for Amazon MSK" in caplog.text

    later = time.time() + 60
    monkeypatch.setattr(time, "time", lambda: later)
    monkeypatch.setattr(clients, "TIMEOUT", 0)
    with pytest.raises(KafkaException, match="No token") as outage:
        running.producer()
    assert not is_lasting(outage.value)
    running.renew()
    assert running.admin is admin
    assert "hunter2" not in f"{at_start.value} {outage.value} {caplog.text}"
