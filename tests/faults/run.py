"""One seed's pipeline: its workers, its source, and the comparison with `scan`."""

import json
import random
import signal
import threading
import time
from collections import Counter
from http.client import HTTPConnection

import psutil

from regimewatch.deploy.harness import Pipeline
from regimewatch.deploy.ports import HOST, free_port
from tests.agents.checks import assert_equals_scan, assert_same_incidents
from tests.faults.proxy import Proxy, Trap
from tests.faults.source import Source
from tests.faults.workloads import workload
from tests.pipeline.meters import backtest
from tests.support import of_type, scan

PATIENCE = 90


class Run:
    def __init__(self, scenario, services, directory):
        self.scenario, self.random = scenario, random.Random(scenario.seed)
        self._config, steps = workload(scenario.kind, scenario.seed)
        self._proxy, self._ports = Proxy(services.database_url), {}
        config = f"[kafka]\nshards = {scenario.shards}\n{self._config}"
        self.live = Pipeline(services.brokers, self._proxy.url, config, directory, scenario.partitions)
        self.source = Source(self.live, steps, scenario.partitions, scenario.phases, self.random)
        self.recoveries = []
        """Seconds from each kill until output had caught up."""

    def start_worker(self):
        port = free_port()
        worker = self.live.start("--listen", f"{HOST}:{port}")
        self._ports[worker] = port
        return worker

    def stop_worker(self, worker):
        worker.terminate()
        assert worker.wait(PATIENCE) == 0, self.live.log()
        self.live.workers.remove(worker)

    def have_workers(self, count):
        while len(self.live.workers) < count:
            self.start_worker()
        self.live.wait_until(lambda: all(map(self._is_ready, self.live.workers)), "ready workers", PATIENCE)

    def members(self):
        """How many workers Kafka counts, or None while it cannot say."""
        group = self.live.config.topic("detect")
        answer = self.source.admin.describe_consumer_groups([group], request_timeout=30)[group]
        return None if answer.exception() else len(answer.result().members)

    def feed_until_busy(self):
        """Returns at some point of the work on a new phase."""
        self.source.feed()
        time.sleep(self.random.uniform(0, 0.4))

    def feed_until_commit(self, matches, *, committed, send=None, cut=False, hold=None):
        """Returns the worker that made the commit, and was sent the signal then. It waits for `hold` to be set."""
        caught, sprung = [], threading.Event()

        def spring(port):
            caught.extend(worker for worker in self.live.workers if _has_port(worker, port))
            if send == signal.SIGKILL:
                self.live.workers.remove(caught[0])  # or its end would count as a failure
            if send:
                caught[0].send_signal(send)
            sprung.set()
            if hold:
                hold.wait(2 * PATIENCE)
            return cut

        self._proxy.trap = Trap(matches, committed, spring)
        self.source.feed()
        self.live.wait_until(sprung.is_set, f"a commit that {matches.__name__}", PATIENCE)
        return caught[0]

    def has_stored(self, ends):
        shards = self.live.query("TABLE shards")
        return all(row["offsets"].get(str(partition), 0) == end for row in shards for partition, end in ends.items())

    def catch_up(self):
        """Returns when every shard has stored all the input, and a subscriber has the latest dead letter."""
        ends = self.source.ends()

        def caught_up():
            published = self.has_stored(ends) and not self.live.query("TABLE outbox LIMIT 1")
            return published and Counter([*self.source.bad, *self.source.lost_bad]) <= Counter(self._letters())

        self.live.wait_until(caught_up, f"output to catch up with {ends}", PATIENCE)

    def finish(self):
        self.source.feed(rest=True)
        self.live.drain(PATIENCE)
        for worker in list(self.live.workers):
            self.stop_worker(worker)

        good, bad = self.source.good, [*self.source.bad, *self.source.lost_bad]
        expected = scan(self._config, list(good.values()), scores=True)
        assert of_type(expected, "alert"), "the workload is too dull to prove anything"
        causes = Counter(letter["cause"] for letter in self.live.dead_letters())
        assert sorted(self._letters()) == sorted(bad), f"{len(bad)} bad records, but the dead letters are {causes}"
        assert_equals_scan(self.live, expected)
        assert_same_incidents(self.live, backtest(self._config, list(good.values())))
        shards = self.live.query("TABLE shards")
        read, rejected = sum(row["records"] for row in shards), sum((Counter(r["rejected"]) for r in shards), Counter())
        assert read == len(good) + len(bad), f"{read} records counted, of {len(good)} + {len(bad)}"
        assert rejected == Counter(bad_json=len(bad), expired=self.source.expired), (rejected, self.source.expired)
        ledger = json.loads(self.live.command("status", "--json").stdout)["streams"]["main"]["ledger"]
        lost = sum(len(place) > 2 for place in good) + len(self.source.lost_bad)
        assert ledger["offsets"] == sum(self.source.ends().values()) + lost, ledger
        assert (ledger["used"], ledger["waiting"], ledger["dead_letters"]) == (len(good), 0, len(bad)), ledger
        assert "Traceback" not in self.live.log(), self.live.log()

    def close(self):
        for worker in list(self.live.workers):
            self.live.kill(worker)
        self._proxy.close()

    def _letters(self):
        return [(letter["origin"]["partition"], letter["origin"]["offset"]) for letter in self.live.dead_letters()]

    def _is_ready(self, worker):
        connection = HTTPConnection(HOST, self._ports[worker], timeout=10)
        try:
            connection.request("GET", "/readyz")
            return connection.getresponse().status == 200
        except OSError:
            return False
        finally:
            connection.close()


def _has_port(worker, port):
    return any(each.laddr.port == port for each in psutil.Process(worker.pid).net_connections("tcp4"))
