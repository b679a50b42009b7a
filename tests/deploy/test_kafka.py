import pytest
from confluent_kafka.admin import AdminClient, ConfigResource

from regimewatch.deploy.kafka import Kafka
from regimewatch.schemas.errors import ServiceError
from tests.deploy.support import fake_program, processes_in, produce


def broker(directory, properties=None):
    return Kafka(directory / "kafka", lambda _: None, properties or {})


@pytest.mark.integration
def test_old_records_do_not_expire(services):
    produce(services.brokers, "deploy-old", [b"2013"], timestamp=1_360_000_000_000)
    admin = AdminClient({"bootstrap.servers": services.brokers})
    (answer,) = admin.describe_configs([ConfigResource("topic", "deploy-old")]).values()
    assert answer.result(30)["retention.ms"].value == "-1"


@pytest.mark.integration
@pytest.mark.usefixtures("local_services")
def test_a_bad_property_is_named(tmp_path):
    with pytest.raises(ServiceError, match=r"(?s)Kafka cannot start.*num\.partitions.*REGIMEWATCH_BROKERS"):
        broker(tmp_path, {"num.partitions": "many"}).start()
    assert not processes_in(tmp_path)


def test_a_failed_download_is_explained_and_not_cached(tmp_path, monkeypatch):
    fake_program(tmp_path, "java", "echo 'openjdk version \"21.0.1\"' >&2")
    fake_program(tmp_path, "mvn", ": > jars/half.jar; echo '[ERROR] Could not resolve dependencies'; exit 1")
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr("regimewatch.deploy.cache.user_cache_path", lambda _: tmp_path / "cache")
    with pytest.raises(ServiceError, match=r"(?s)Could not resolve dependencies.*REGIMEWATCH_BROKERS"):
        broker(tmp_path).start()
    assert [path.name for path in (tmp_path / "cache").iterdir()] == ["lock"]
