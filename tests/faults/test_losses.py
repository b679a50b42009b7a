"""Kafka or Postgres loses something that it had acknowledged, or an operator takes it away."""

import base64
import random
import subprocess

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewTopic

from tests.agents.checks import assert_equals_scan
from tests.faults.losses import Replica, Tail
from tests.faults.watching import (
    EVENTS,
    MINUTE,
    cluster_of,
    expected,
    finish,
    minutes,
    produce_afresh,
    settle,
    status_of,
)
from tests.support import minute, of_type

pytestmark = pytest.mark.integration
slow = pytest.mark.slow


def running(shop, minute, *settings):
    live = shop(*settings)
    live.start()
    live.produce(minutes(0, minute))
    settle(live, minute)
    return live


def make_again(live, topic):
    admin = cluster_of(live).admin
    admin.delete_topics([topic])[topic].result()
    live.wait_until(lambda: not admin.create_topics([NewTopic(topic, 1, 1)])[topic].exception(), "the topic")


@slow
@pytest.mark.parametrize("keep_blocks", ["10m", "0s"])
def test_postgres_fails_over_to_a_replica_that_lacks_the_last_commits(shop, local_services, keep_blocks):
    live = running(shop, 40, f'keep_blocks = "{keep_blocks}"')
    replica = Replica(local_services.postgres)
    live.produce([b"{", *minutes(40, 60)])
    settle(live, 60)
    assert live.alerts()
    cluster, blocks = cluster_of(live), live.config.topic("blocks.shop")
    live.wait_until(lambda: keep_blocks != "0s" or cluster.beginnings(blocks) == cluster.ends(blocks), "the trim")
    replica.take_over()
    settle(live, 60)  # with no new record to prompt it
    live.produce(minutes(60))
    finish(live)
    assert_equals_scan(live, expected())
    assert len(live.dead_letters()) == 1
    assert any("Postgres has lost commits" in note for note in status_of(live)["notes"])
    assert ("made again from the source topic" in live.log()) == (keep_blocks == "0s")
    assert live.query("TABLE published") == []


def test_a_database_restored_from_a_dump_catches_up_and_publishes_nothing_twice(shop, local_services, tmp_path):
    def run(program, *arguments):
        subprocess.run([local_services.postgres.binaries / program, "-d", live.database_url, *arguments], check=True)

    live = running(shop, 40)
    run("pg_dump", "--format=custom", f"--schema={live.name}", "-f", tmp_path / "dump")
    live.produce(minutes(40, 70))
    settle(live, 70)
    live.stop()
    cluster, blocks = cluster_of(live), live.config.topic("blocks.shop")
    ends = [TopicPartition(blocks, *each) for each in cluster.ends(blocks).items()]
    for answer in cluster.admin.delete_records(ends).values():
        answer.result()
    live.query(f"DROP SCHEMA {live.name} CASCADE")
    run("pg_restore", tmp_path / "dump")
    live.produce(minutes(70))
    finish(live)
    assert_equals_scan(live, expected())


@pytest.mark.parametrize("before", [pytest.param(10, marks=slow), 50], ids=["longer", "shorter"])
def test_a_source_topic_is_made_again(shop, before):
    live = running(shop, before)
    make_again(live, live.topic())
    produce_afresh(live, minutes(before))
    settle(live, 80)
    finish(live)
    assert_equals_scan(live, expected())
    status = status_of(live)
    assert (status["records"], status["ledger"]["used"], status["rejected"]) == (len(EVENTS), len(EVENTS), {})
    assert "is a new one" in status["notes"][0]


@slow
@pytest.mark.parametrize("is_running", [True, False], ids=["running", "stopped"])
@pytest.mark.parametrize("lost", [5, 35], ids=["outgrown", "not outgrown"])
def test_a_source_partition_loses_its_tail_and_offsets_are_used_again(shop, local_services, lost, is_running):
    live = running(shop, 60 - lost)
    tail = Tail(local_services.kafka, live.topic(), 0)
    live.produce(minutes(60 - lost, 60))
    settle(live, 60)
    if not is_running:
        live.stop()
    local_services.kafka.kill()
    tail.lose()
    local_services.kafka.start()
    produce_afresh(live, minutes(60))
    finish(live)
    assert status_of(live)["records"] == len(EVENTS)
    assert_equals_scan(live, expected())
    assert f"lost {lost * MINUTE:,} offsets from {(60 - lost) * MINUTE:,} on" in " ".join(status_of(live)["notes"])


@slow
def test_blocks_that_kafka_lost_are_reported_with_their_size_and_made_again(shop, local_services):
    """Ingest has committed its offsets past them, and no record follows."""
    live = running(shop, 40)
    replica = Replica(local_services.postgres)
    tails = [Tail(local_services.kafka, live.config.topic("blocks.shop"), shard) for shard in range(2)]
    live.produce(minutes(40))
    settle(live, 80)
    live.stop()
    replica.take_over()
    local_services.kafka.kill()
    for tail in tails:
        tail.lose()
    local_services.kafka.start()
    finish(live)
    assert_equals_scan(live, expected())
    assert f"lacks the blocks for {40 * MINUTE:,} offsets" in " ".join(status_of(live)["notes"])


@slow
def test_the_blocks_topic_is_deleted_under_a_worker(shop):
    live = running(shop, 40)
    topic, cluster = live.config.topic("blocks.shop"), cluster_of(live)
    cluster.admin.delete_topics([topic])[topic].result()
    live.produce(minutes(40))
    settle(live, 80)
    finish(live)
    assert_equals_scan(live, expected())


@slow
def test_a_reset_while_workers_run_is_safe(shop):
    live = running(shop, 48)
    assert live.command("reset").returncode == 0
    live.produce(minutes(48))
    live.wait_until(lambda: of_type(live.shifts(), "regime_shift", at=minute(72)), "the worker to go on", 120)
    finish(live)
    assert {alert["resolution"] for alert in of_type(live.alerts(), "alert", status="resolved")} == {"reset"}
    assert {"offsets": len(EVENTS), "used": len(EVENTS)}.items() <= status_of(live)["ledger"].items()
    scored = live.query(
        "SELECT count(*) AS n, count(DISTINCT (key, detector, window_start)) AS once FROM window_scores"
    )
    assert scored == [{"n": 80 * 9, "once": 80 * 9}]


def test_topics_that_an_admin_made_take_a_large_dead_letter_and_the_count_adds_up(shop):
    live, record = shop(), b'{"junk": "' + base64.b64encode(random.Random(0).randbytes(675_000))
    cluster = cluster_of(live)
    for suffix in ("dead-letters", "blocks.shop"):
        cluster.ensure_topic(live.config.topic(suffix), 2)
    live.produce([*minutes(0, 3), record])
    live.drain()
    (letter,) = live.dead_letters()
    kept = base64.b64decode(letter["bytes"])
    assert (letter["truncated"], record.startswith(kept), len(kept) > 700_000) == (True, True, True)

    live.produce([*minutes(3, 4), EVENTS[0]])
    (deleted,) = cluster.admin.delete_records([TopicPartition(live.topic(), 0, 3 * MINUTE + 11)]).values()
    deleted.result(60)
    common = {"offsets": 4 * MINUTE + 2, "filtered": 0, "expired": 10, "without_record": 0}
    assert status_of(live)["ledger"] == common | {"used": 3 * MINUTE, "waiting": MINUTE - 9, "dead_letters": 1}
    live.drain()
    status = status_of(live)
    assert status["ledger"] == common | {"used": 4 * MINUTE - 10, "waiting": 0, "dead_letters": 2}
    assert 120 <= status["needed_grace_seconds"] <= 240
    words = live.command("status").stdout
    assert "722 offsets = 710 used + 0 waiting + 0 filtered + 2 dead letters + 10 expired" in words
    assert "Kafka deleted 10 records before they were read" in words
    assert "would have kept them" in words


@slow
def test_a_compacted_blocks_topic_is_refused(shop):
    live = shop()
    cluster_of(live).ensure_topic(live.config.topic("blocks.shop"), 2, {"cleanup.policy": "compact"})
    assert "Set cleanup.policy=delete" in live.command("run", "--drain").stderr
