"""`python -m tests.faults.cluster`: kills the leaders of a three-broker Kafka while a pipeline runs on it.

Each seed kills, in its own order, the leader of a partition of the source, of the blocks and of the alerts, the
workers' group coordinator, and the controller. Output must catch up while that broker is away, and in the end equal
`scan`.
"""

import argparse
import json
import random
import shutil
import sys
import tempfile
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient, ConfigResource

from regimewatch.deploy.files import write_private
from regimewatch.deploy.kafka import Kafka
from regimewatch.deploy.ports import HOST, free_port
from regimewatch.deploy.postgres import Postgres
from tests.faults.run import PATIENCE, Run
from tests.support import PUMPS, SHOP, pump_readings, scan, shop_events

NODES = (1, 2, 3)
REPLICAS = 3
MIN_IN_SYNC = 2

_PROPERTIES = {
    "default.replication.factor": str(REPLICAS),
    "min.insync.replicas": str(MIN_IN_SYNC),
    "offsets.topic.replication.factor": str(REPLICAS),
    "transaction.state.log.replication.factor": str(REPLICAS),
    "transaction.state.log.min.isr": str(MIN_IN_SYNC),
    # A broker that is back takes its partitions again soon, which is one more change of leader under load.
    "leader.imbalance.check.interval.seconds": "5",
    # Three brokers share the cores, so one may be slow without being dead.
    "broker.heartbeat.interval.ms": "500",
    "broker.session.timeout.ms": "6000",
}


class Cluster:
    """Three Kafka nodes on loopback, each a broker and a KRaft controller, and one Postgres. Any one node may be down.

    `nodes` maps an id to its server, which has `kill`, `stop` and `start`.
    """

    def __init__(self, directory):
        self.directory = directory.absolute()
        self.postgres = Postgres(self.directory / "postgres", print)
        self.nodes = {node: Kafka(self.directory / f"kafka-{node}", print, _PROPERTIES) for node in NODES}
        self._teardown = ExitStack()

    @property
    def brokers(self):
        return ",".join(server.brokers for server in self.nodes.values())

    @property
    def database_url(self):
        return self.postgres.url

    def __enter__(self):
        self._introduce_nodes()
        servers = [self.postgres, *self.nodes.values()]
        with ExitStack() as teardown:
            for server in servers:
                teardown.callback(server.kill)  # the last node cannot stop cleanly, since it has no quorum
            with ThreadPoolExecutor(len(servers)) as pool:  # none is ready until a majority runs
                list(pool.map(lambda server: server.start(), servers))
            self._teardown = teardown.pop_all()
        return self

    def __exit__(self, *_):
        self._teardown.close()

    def _introduce_nodes(self):
        """Every node must know the controllers' ports before any starts."""
        ports, voters = [], []
        for node, server in self.nodes.items():
            server.directory.mkdir(mode=0o700, parents=True)
            for record in ("port", "controller-port"):
                ports.append(free_port(avoid=ports))
                write_private(server.directory / record, f"{ports[-1]}\n")
            voters.append(f"{node}@{HOST}:{ports[-1]}")
        for node, server in self.nodes.items():
            server.cluster_id = self.nodes[NODES[0]].cluster_id
            server.properties |= {"node.id": str(node), "controller.quorum.voters": ",".join(voters)}

    def admin(self):
        """A new client, since an old one remembers old leaders."""
        running = ",".join(server.brokers for server in self.nodes.values() if server.running)
        return AdminClient({"bootstrap.servers": running, "log_level": 0})

    def partitions(self):
        """The metadata of every topic's partitions, by topic."""
        topics = self.admin().list_topics(timeout=30).topics
        return {name: list(topic.partitions.values()) for name, topic in topics.items()}

    def is_in_sync(self):
        with suppress(KafkaException):
            return all(len(each.isrs) == REPLICAS for topic in self.partitions().values() for each in topic)
        return False

    def coordinator(self, group):
        admin = self.admin()
        return admin.describe_consumer_groups([group], request_timeout=30)[group].result().coordinator.id

    def controller(self):
        """The quorum's leader. Metadata names a broker at random instead, so this reads the nodes' own records."""
        files = (server.directory / "data/__cluster_metadata-0/quorum-state" for server in self.nodes.values())
        states = [json.loads(file.read_text()) for file in files]
        return max((state["leaderEpoch"], state["leaderId"]) for state in states)[1]


@dataclass(frozen=True)
class Scenario:
    seed: int
    kind: str
    partitions: int
    shards: int
    workers: int
    targets: tuple

    @property
    def phases(self):
        return 3 * len(self.targets) + 2

    def __str__(self):
        return f"seed {self.seed}: {self.kind} partitions={self.partitions} shards={self.shards} workers={self.workers}"


def scenario(seed):
    own = random.Random(seed)
    targets = ("source", "blocks", "alerts", "coordinator", "controller")
    return Scenario(
        seed=seed,
        kind=("events", "sensors")[seed % 2],
        partitions=own.choice([3, 6]),
        shards=own.choice([2, 4]),
        workers=own.choice([1, 2]),
        targets=tuple(own.sample(targets, len(targets))),
    )


def play(run, cluster):
    run.have_workers(run.scenario.workers)
    run.source.feed()
    run.catch_up()
    _assert_replicated(run, cluster)
    for target in run.scenario.targets:
        run.live.wait_until(cluster.is_in_sync, "every replica to be in sync", PATIENCE)
        _lose_a_node(run, cluster, target)
    run.live.wait_until(cluster.is_in_sync, "every replica to be in sync", PATIENCE)
    run.finish()


def _lose_a_node(run, cluster, target):
    node = _node_of(run, cluster, target)
    run.feed_until_busy()
    cluster.nodes[node].kill()
    killed_at = time.monotonic()
    try:
        run.source.feed()
        run.catch_up()
        print(f"  killed node {node} ({target}); caught up in {time.monotonic() - killed_at:.1f} s", flush=True)
    finally:
        cluster.nodes[node].start()
    run.source.feed()


def _node_of(run, cluster, target):
    if target == "controller":
        return cluster.controller()
    if target == "coordinator":
        return cluster.coordinator(run.live.config.topic("detect"))
    ours = {"blocks": "blocks.main", "alerts": "alerts"}
    topic = run.live.topic() if target == "source" else run.live.config.topic(ours[target])
    return run.random.choice(cluster.partitions()[topic]).leader


def _assert_replicated(run, cluster):
    """The pipeline's topics took the brokers' defaults."""
    admin = cluster.admin()
    topics = {name: each for name, each in cluster.partitions().items() if name.startswith(run.live.name)}
    for resource, answer in admin.describe_configs([ConfigResource("topic", name) for name in topics]).items():
        assert {len(each.replicas) for each in topics[resource.name]} == {REPLICAS}, resource.name
        assert answer.result(30)["min.insync.replicas"].value == str(MIN_IN_SYNC), resource.name


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.faults.cluster", description=__doc__)
    parser.add_argument("--seeds", type=int, default=2, help="how many")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be 1 or more")

    scan(SHOP, shop_events())  # compiles the kernels, which a worker has no time for
    scan(PUMPS, pump_readings())
    directory, failed = Path(tempfile.mkdtemp(prefix="regimewatch-cluster-")), 0
    with Cluster(directory / "services") as cluster:
        for seed in range(options.first, options.first + options.seeds):
            run = Run(scenario(seed), cluster, directory)
            print(run.scenario, flush=True)
            try:
                play(run, cluster)
            except Exception:
                failed += 1
                print(f"FAILED\n{traceback.format_exc()}Its pipeline is {run.live.name}, in {directory}.", flush=True)
            else:
                print("  ok", flush=True)
            finally:
                run.close()

    print(f"{options.seeds - failed} passed, {failed} failed")
    if not failed:
        shutil.rmtree(directory)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
