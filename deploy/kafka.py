"""One real Apache Kafka node, both broker and KRaft controller, on loopback."""

import base64
import shutil
import uuid
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path

from regimewatch.schemas.errors import ServiceError

from .builds import Build, find_java
from .files import write_private
from .jars import kafka_jars
from .ports import HOST, remembered_port
from .process import Command, Process
from .server import Server

_JVM_OPTIONS = (
    "-Xms128m",
    "-Xmx768m",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",  # The optimising compiler would compete with the pipeline for a laptop's cores.
    "-XX:-UsePerfData",
    "-XX:+ExitOnOutOfMemoryError",
    "-Djava.awt.headless=true",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.dateTimeFormat=yyyy-MM-dd HH:mm:ss.SSS",
    "-Dorg.slf4j.simpleLogger.showThreadName=false",
)

_PROPERTIES = {
    "process.roles": "broker,controller",
    "node.id": "1",
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT",
    "log.dirs": "data",
    "num.partitions": "6",
    # Replayed history carries old timestamps, and would be deleted as soon as it was written.
    "log.retention.ms": "-1",
    # Internal topics, sized for one node.
    "offsets.topic.num.partitions": "2",
    "offsets.topic.replication.factor": "1",
    "transaction.state.log.num.partitions": "2",
    "transaction.state.log.replication.factor": "1",
    "transaction.state.log.min.isr": "1",
    "share.coordinator.state.topic.num.partitions": "1",
    "share.coordinator.state.topic.replication.factor": "1",
    "share.coordinator.state.topic.min.isr": "1",
    # Groups form at once, and may notice a dead member quickly.
    "group.initial.rebalance.delay.ms": "0",
    "group.min.session.timeout.ms": "1000",
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": "1000",
    # Starting and stopping take a few heartbeats; after a crash, the old session must first expire.
    "broker.heartbeat.interval.ms": "100",
    "broker.session.timeout.ms": "3000",
    "log.cleaner.backoff.ms": "1000",  # Soon enough for a test to see a topic compacted.
    "log.cleaner.dedupe.buffer.size": str(8 * 2**20),
    "num.network.threads": "2",
    "num.io.threads": "4",
    "background.threads": "2",
    "socket.send.buffer.bytes": "-1",
    "socket.receive.buffer.bytes": "-1",
}

# A caller's values for these are added to ours, which hold ports that the caller cannot know beforehand.
_ADDITIVE = ("listeners", "advertised.listeners", "listener.security.protocol.map")


class Kafka(Server):
    """The local broker. Its first start fetches the jars and formats the data folder."""

    name = "Kafka"
    remedy = "To use a broker of your own instead, set REGIMEWATCH_BROKERS=host:port."

    def __init__(self, directory: Path, progress: Callable[[str], None], properties: Mapping[str, str]) -> None:
        super().__init__(directory)
        self.properties = dict(properties)  # Read at each start.
        self.cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")  # For a new data folder.
        self._progress = progress

    @cached_property
    def java(self) -> Build:
        return find_java(self._progress)

    @property
    def brokers(self) -> str:
        return f"{HOST}:{self.port}"

    def _spawn(self) -> Process:
        java: Command = [self.java.program, *_JVM_OPTIONS, "-cp", kafka_jars(self._progress) / "*"]
        settings = self._settings()
        if not (self.directory / "data").exists():
            self._format(java, settings)
        return Process([*java, "kafka.Kafka", self._write("server.properties", settings)], self.log)

    def _is_ready(self, process: Process) -> bool:
        return "Kafka Server started" in process.output()

    def _settings(self) -> dict[str, str]:
        controller = f"{HOST}:{remembered_port(self.directory / 'controller-port', avoid=[self.port])}"
        ours = _PROPERTIES | {
            "listeners": f"PLAINTEXT://{self.brokers},CONTROLLER://{controller}",
            "advertised.listeners": f"PLAINTEXT://{self.brokers}",
            "controller.quorum.voters": f"1@{controller}",
        }
        added = {key: f"{ours[key]},{value}" for key, value in self.properties.items() if key in _ADDITIVE}
        return ours | self.properties | added

    def _format(self, java: Command, settings: dict[str, str]) -> None:
        """Formats under another name, so that an interruption leaves no half-made data folder."""
        draft = self.directory / "data.new"
        shutil.rmtree(draft, ignore_errors=True)
        config = self._write("server.properties", settings | {"log.dirs": draft.name})
        arguments: Command = ["format", f"--cluster-id={self.cluster_id}", "-c", config]
        tool = Process([*java, "kafka.tools.StorageTool", *arguments], self.log)
        if tool.wait() != 0:
            raise ServiceError(f"{tool.cause()}\nIts log is {self.log}.")
        draft.rename(self.directory / "data")

    def _write(self, name: str, settings: Mapping[str, str]) -> Path:
        path = self.directory / name
        write_private(path, "".join(f"{key}={_escape(value)}\n" for key, value in settings.items()))
        return path


def _escape(value: str) -> str:
    """Java reads a properties file as Latin-1, with backslash escapes for UTF-16 units."""
    return "".join(
        char
        if " " <= char <= "~" and char != "\\"
        else "\\u" + char.encode("utf-16-be").hex(" ", 2).replace(" ", "\\u")
        for char in value
    )
