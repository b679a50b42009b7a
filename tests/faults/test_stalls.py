"""A stage has work and makes no progress, although no connection has failed."""

import signal
import time
from contextlib import closing, suppress
from types import SimpleNamespace

import psutil
import psycopg
import pytest
from confluent_kafka import Consumer, KafkaException, TopicPartition

from regimewatch.agents.store.database import Database
from regimewatch.agents.store.frozen import FROZEN_AFTER_SECONDS
from regimewatch.console.web.listings import overview
from regimewatch.deploy.local import LocalServices
from regimewatch.deploy.ports import free_port
from tests.agents.checks import assert_equals_scan
from tests.agents.stages.delivery.receivers import StandIn
from tests.faults.broker_proxy import BrokerProxy
from tests.faults.watching import expected, finish, get, minutes, produce_afresh, settle, status_of
from tests.support import minute

pytestmark = [pytest.mark.integration, pytest.mark.slow]


def start(live, upto):
    port = free_port()
    worker = live.start("--listen", str(port))
    live.produce(minutes(0, upto))
    settle(live, upto)
    live.wait_until(lambda: get(port, "/readyz")[0] == 200, "readiness")
    return worker, port


def test_a_step_that_hangs_is_restarted_then_reported_and_then_ends_the_worker(shop):
    live = shop('stall_after = "5s"')
    worker, port = start(live, 40)
    with psycopg.connect(live.database_url) as blocker:
        blocker.execute(f"LOCK {live.name}.open_rows IN EXCLUSIVE MODE")
        live.produce(minutes(40))
        live.wait_until(lambda: "detect: no progress" in get(port, "/readyz")[1], "the worker to be not ready", 60)
        assert "The detect stage is restarted. One of its steps has hung for 5 s, waiting for Postgres" in live.log()
        assert 'regimewatch_stage_stalled{stage="detect"} 1.0' in get(port, "/metrics")[1]
        assert worker.wait(60) == 1
    live.workers.remove(worker)
    assert "The detect stage makes no progress" in live.log().splitlines()[-1]
    assert "detect stage of the worker on" in status_of(live)["error"]
    live.config.postgres.url = live.database_url
    with closing(Database(live.config)) as database:
        assert "made no progress" in overview(live.config, database).streams[0].error
    finish(live)
    assert_equals_scan(live, expected())
    assert status_of(live)["error"] is None


def signal_each(processes, number):
    for process in processes:
        with suppress(psutil.NoSuchProcess):  # a backend whose client had just left
            process.send_signal(number)


def test_a_frozen_postgres_is_waited_out_by_a_worker_that_is_not_ready(shop, local_services):
    live = shop('stall_after = "5s"')
    _, port = start(live, 40)
    server = psutil.Process(int((local_services.postgres.directory / "data/postmaster.pid").read_text().split()[0]))
    server.send_signal(signal.SIGSTOP)
    frozen = [server, *server.children()]
    try:
        signal_each(frozen, signal.SIGSTOP)
        live.produce(minutes(40))
        live.wait_until(lambda: "no progress" in get(port, "/readyz")[1], "the worker to be not ready", 60)
        time.sleep(25)  # past the time at which it would give up
    finally:
        signal_each(frozen, signal.SIGCONT)
    live.wait_until(lambda: get(port, "/readyz")[0] == 200, "readiness", 60)
    finish(live)
    assert_equals_scan(live, expected())


def test_a_worker_that_froze_in_the_middle_of_a_copy_does_not_hold_up_its_successor(shop):
    live = shop()
    worker, _ = start(live, 40)
    live.kill(worker)
    with psycopg.connect(live.database_url, application_name="regimewatch") as frozen:
        frozen.execute(f"UPDATE {live.name}.shards SET records = records + 1")
        frozen.pgconn.exec_(f"COPY {live.name}.bulk_scores FROM STDIN".encode())
        live.start()
        live.produce(minutes(40))
        settle(live, 80)
        frozen.close()
    assert "froze while it wrote to Postgres" in live.log()
    finish(live)
    assert_equals_scan(live, expected())


def test_the_copy_of_another_program_is_waited_for(shop):
    live = shop()
    worker, _ = start(live, 40)
    live.kill(worker)
    with psycopg.connect(live.database_url, application_name="psql") as other:
        other.execute(f"UPDATE {live.name}.shards SET records = records")
        with other.cursor().copy(f"COPY {live.name}.bulk_scores FROM STDIN"):
            live.start()
            waiting = "SELECT pid FROM pg_stat_activity WHERE %s = ANY(pg_blocking_pids(pid))"
            live.wait_until(lambda: live.query(waiting, [other.info.backend_pid]), "the worker to wait", 60)
            time.sleep(FROZEN_AFTER_SECONDS + 3)
    live.produce(minutes(40))
    finish(live)
    assert_equals_scan(live, expected())


@pytest.fixture
def proxy():
    ports = free_port(), free_port()
    with closing(BrokerProxy(*ports)) as proxy:
        proxy.ports = ports
        yield proxy


class TestBehindAProxy:
    @pytest.fixture
    def services(self, proxy, tmp_path):
        properties = {
            "listeners": f"PROXIED://127.0.0.1:{proxy.ports[1]}",
            "advertised.listeners": f"PROXIED://127.0.0.1:{proxy.ports[0]}",
            "listener.security.protocol.map": "PROXIED:PLAINTEXT",
        }
        with LocalServices(tmp_path / "services", kafka_properties=properties) as services:
            # A new broker has no coordinator for groups until it has been asked for one.
            with closing(Consumer({"bootstrap.servers": services.brokers, "group.id": "first"})) as consumer:
                for _ in range(50):
                    with suppress(KafkaException):
                        consumer.committed([TopicPartition("none", 0)], 10)
                        break
                    time.sleep(0.2)
            yield SimpleNamespace(brokers=f"127.0.0.1:{proxy.ports[0]}", database_url=services.database_url)

    def test_every_client_comes_back_after_metadata_with_no_brokers(self, shop, proxy):
        """librdkafka loses the cluster by a race, in one client of five or so. So there are many, and three rounds."""
        hooks = [f"hook{number}" for number in range(12)]
        with StandIn() as receiver:
            live = shop(
                "".join(f'[delivery.{hook}]\nkind = "webhook"\nurl = "{receiver.url}/{hook}"\n' for hook in hooks)
            )
            _, port = start(live, 40)
            proxy.has_no_brokers = True
            for _ in range(3):
                time.sleep(3.5)  # every client asks every three seconds
                proxy.cut()
            proxy.has_no_brokers = False
            assert not receiver.requests
            produce_afresh(live, minutes(40))
            verdict = {"type": "label", "verdict": "real", "key": "north", "start": minute(1), "end": minute(2)}
            produce_afresh(live, [verdict], live.config.topic("labels"))
            settle(live, 80)
            live.wait_until(lambda: live.query("TABLE labels"), "the verdict", 60)
            live.wait_until(
                lambda: all("resolved" in str(receiver.taken(f"/{hook}")) for hook in hooks), "every delivery", 60
            )
            live.wait_until(lambda: get(port, "/readyz")[0] == 200, "readiness", 60)
            finish(live)
        assert_equals_scan(live, expected())
