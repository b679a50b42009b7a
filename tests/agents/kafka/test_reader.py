import pytest
from confluent_kafka import TopicPartition

from regimewatch.agents.kafka import reader as reading
from regimewatch.agents.kafka.clients import Cluster
from regimewatch.schemas.connections import Kafka
from tests.support import SHOP


@pytest.mark.integration
def test_a_client_that_has_stopped_fetching_is_told_from_an_idle_one(pipeline):
    live = pipeline(SHOP, partitions=1)
    reader = reading.Reader(Cluster(Kafka(brokers=live.brokers)), live.name, [live.topic()], lambda *_: None)

    def probe_when_idle():
        assert not any(reader.consume(1, 0.1) for _ in range(5))
        return reader.probe()

    try:
        live.produce([b"1"])
        live.wait_until(lambda: reader.consume(1, 0.1) or reader.owned, "the assignment")
        reader.start((live.topic(), 0), 0)
        live.wait_until(lambda: [each for each in reader.consume(1, 0.1) if not each.error()], "the record")
        assert [probe_when_idle(), probe_when_idle()] == [None, None]

        reader._fetcher.pause([TopicPartition(live.topic(), 0)])
        live.produce([b"2"])
        assert "none is fetched" in probe_when_idle()
        reader._member.unsubscribe()
        live.wait_until(lambda: "has not joined" in (probe_when_idle() or ""), "the member to be missed")
    finally:
        reader.close()
