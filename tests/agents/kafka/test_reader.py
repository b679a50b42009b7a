import pytest
from confluent_kafka import OFFSET_BEGINNING, KafkaException, TopicPartition

from regimewatch.agents.kafka import reader as reading
from regimewatch.agents.kafka.clients import Cluster
from regimewatch.schemas.connections import Kafka
from tests.support import SHOP


@pytest.mark.integration
def test_a_client_that_has_stopped_fetching_is_told_from_an_idle_one(pipeline, monkeypatch):
    monkeypatch.setattr(reading, "_STALL_SECONDS", 0.5)
    live = pipeline(SHOP, partitions=1)
    reader = reading.Reader(Cluster(Kafka(brokers=live.brokers)), live.name, [live.topic()], lambda *_: None)
    try:
        live.produce([b"1"])
        reader.start((live.topic(), 0), OFFSET_BEGINNING)
        live.wait_until(lambda: [each for each in reader.consume(1, 0.1) if not each.error()], "the record")
        assert not any(reader.consume(1, 0.1) for _ in range(14))

        reader._fetcher.pause([TopicPartition(live.topic(), 0)])
        live.produce([b"2"])
        with pytest.raises(KafkaException, match="none is fetched"):
            [reader.consume(1, 0.1) for _ in range(30)]
    finally:
        reader.close()
