"""A pipeline for one test: real worker processes, with helpers to feed them and to read what they found."""

import json
import os
import re
import secrets
import subprocess
import sys
import time
import tomllib
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self, TypeVar

import msgspec
import psycopg
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic  # type: ignore[attr-defined]
from psycopg import sql
from psycopg.rows import dict_row

from regimewatch.schemas import config as configuration
from regimewatch.schemas.connections import BROKERS_VARIABLE, DATABASE_VARIABLE

T = TypeVar("T")
Json = dict[str, Any]

_TIMEOUT_SECONDS = 30.0
"""For Kafka to answer, and for a worker to stop."""
_WORKER_TIMEOUT_SECONDS = 300.0
"""A first worker compiles its kernels, which takes about a minute, and longer when tests share the cores."""
_MAX_QUEUED_RECORDS = 50_000
"""`produce` waits while more than this are undelivered, so that the producer's queue does not fill."""


class Pipeline:
    """Regimewatch for one test, on a real Kafka and Postgres. The `regimewatch` fixture gives one.

    The configuration is used as it is, but for its name, source topics and services, which are this test's own.
    Workers are separate processes: `start` runs one, and `drain` runs one until all input is scored. Leaving the
    `with` block stops them.

    Here `services` is the `regimewatch_services` fixture, and `tmp_path` is pytest's.

    >>> config = '''
    ... [streams.doors]
    ... kind = "events"
    ... time = "time"
    ... attributes = ["result"]
    ... window = "1m"
    ... '''
    >>> with Pipeline(services.brokers, services.database_url, config, tmp_path, partitions=1) as pipeline:
    ...     pipeline.produce([{"time": "2025-03-01T02:00:00Z", "result": "opened"}, b"not JSON"])
    ...     pipeline.drain()
    ...     [letter["cause"] for letter in pipeline.dead_letters()]
    ['bad_json']
    """

    def __init__(self, brokers: str, database_url: str, config: str | Path, directory: Path, partitions: int = 6):
        self.brokers = brokers
        self.database_url = database_url
        self.name = f"test_{secrets.token_hex(5)}"
        self.workers: list[subprocess.Popen[bytes]] = []
        self.config_file = directory / f"{self.name}.toml"
        self._log = directory / f"{self.name}.log"
        self._folder = config.absolute().parent if isinstance(config, Path) else directory
        self._client: dict[str, Any] = {"bootstrap.servers": brokers, "log_level": 0}
        self._partitions = partitions
        self._topics = set[str]()
        self._producer = Producer(self._client | {"enable.idempotence": True})
        self._log.touch()
        self.configure(config)

    def configure(self, config: str | Path) -> None:
        """Takes TOML text or a file. Workers started from now on use it."""
        text = config.read_text(encoding="utf-8-sig") if isinstance(config, Path) else config
        original = configuration.parse(text)
        tables = tomllib.loads(text)
        tables |= {"name": self.name, "kafka": {"shards": original.kafka.shards}}
        if isinstance(config, Path):  # a real configuration's receivers must not hear of a test's alerts
            tables.pop("delivery", None)
        tables.get("postgres", {}).pop("url", None)
        for stream, table in tables["streams"].items():
            table["topic"] = f"{self.name}-{original.source(stream)}"
        self.config_file.write_bytes(msgspec.toml.encode(tables))
        self.config = configuration.load(self.config_file)
        admin = AdminClient(self._client)
        for topic in {self.topic(stream) for stream in self.config.streams} - self._topics:
            admin.create_topics([NewTopic(topic, self._partitions, -1)])[topic].result()
            self._topics.add(topic)

    def topic(self, stream: str | None = None) -> str:
        """The source topic of a stream, for a producer of your own."""
        return self.config.source(self.config.pick(stream))

    def produce(self, records: Iterable[Any], stream: str | None = None, **options: Any) -> None:
        """Bytes and None go as they are, and anything else as JSON. `options` go to `Producer.produce`."""
        topic = self.topic(stream)
        errors = list[KafkaError | None]()
        for record in records:
            value = record if record is None or isinstance(record, bytes) else msgspec.json.encode(record)
            while len(self._producer) > _MAX_QUEUED_RECORDS:
                self._producer.poll(0.05)
            self._producer.produce(topic, value, on_delivery=lambda error, _: errors.append(error), **options)
        if self._producer.flush(2 * _TIMEOUT_SECONDS) or any(errors):
            raise KafkaException(next(filter(None, errors), KafkaError(KafkaError._TIMED_OUT)))

    def start(self, *arguments: str) -> "subprocess.Popen[bytes]":
        """Starts one more worker."""
        with self._log.open("ab") as log:
            self.workers.append(subprocess.Popen(**self._command("run", *arguments), stdout=log, stderr=log))
        return self.workers[-1]

    def wait_until_set_up(self, timeout: float = 120) -> None:
        """Returns when a worker has made the tables and the output topics."""

        def registered() -> bool:
            with suppress(psycopg.errors.UndefinedTable):
                return {row["stream"] for row in self.query("SELECT stream FROM streams")} >= set(self.config.streams)
            return False

        self.wait_until(registered, "a worker to start", timeout)

    def kill(self, worker: "subprocess.Popen[bytes]") -> None:
        self.workers = [each for each in self.workers if each is not worker]
        worker.kill()
        worker.wait()

    def stop(self) -> None:
        """Stops every worker cleanly."""
        workers = self.workers
        self.workers = []
        for worker in workers:
            worker.terminate()
        for worker in workers:
            with suppress(subprocess.TimeoutExpired):
                worker.wait(_TIMEOUT_SECONDS)
            worker.kill()
            worker.wait()

    def drain(self, timeout: float = _WORKER_TIMEOUT_SECONDS) -> None:
        """Returns when all that was produced has been scored and published, with every window closed."""
        worker = self.start("--drain")
        self.wait_until(lambda: worker.poll() == 0, "the input to be drained", timeout)
        self.workers.remove(worker)

    def command(self, *arguments: str) -> "subprocess.CompletedProcess[str]":
        """Runs any `regimewatch` command on this pipeline."""
        return subprocess.run(
            **self._command(*arguments), capture_output=True, text=True, timeout=_WORKER_TIMEOUT_SECONDS
        )

    def alerts(self) -> list[Json]:
        return self._read("alerts")

    def incidents(self) -> list[Json]:
        return self._read("incidents")

    def shifts(self) -> list[Json]:
        return self._read("regime-shifts")

    def dead_letters(self) -> list[Json]:
        return self._read("dead-letters")

    def wait_for_alert(self, timeout: float = _WORKER_TIMEOUT_SECONDS, **fields: Any) -> Json:
        """The first alert message with these fields, such as `key="pump-1", status="open"`."""

        def match() -> Json | None:
            return next((alert for alert in self.alerts() if fields.items() <= alert.items()), None)

        return self.wait_until(match, f"an alert with {fields}", timeout)

    def wait_until(self, probe: Callable[[], T | None], what: str, timeout: float = _WORKER_TIMEOUT_SECONDS) -> T:
        """The first true result of `probe`. Fails at once, with the log, if a worker fails."""
        deadline = time.monotonic() + timeout
        while not (result := probe()):
            if any(worker.poll() for worker in self.workers):
                raise AssertionError(f"A worker failed while waiting for {what}. Its log:\n{self.log()}")
            if time.monotonic() > deadline:
                raise TimeoutError(f"Waited {timeout:g} s for {what}. The workers' log:\n{self.log()}")
            time.sleep(0.1)
        return result

    def query(self, statement: str, parameters: Sequence[Any] | Mapping[str, Any] | None = None) -> list[Json]:
        """Runs SQL. Tables need no schema, and `regimewatch.` before one means this pipeline's."""
        statement = re.sub(r"\bregimewatch\.(?=\w)", f"{self.name}.", statement)
        with psycopg.connect(self.database_url, autocommit=True, row_factory=dict_row) as connection:
            connection.execute(sql.SQL("SET search_path = {}; SET timezone = 'UTC'").format(sql.Identifier(self.name)))
            cursor = connection.execute(statement.encode(), parameters)
            return cursor.fetchall() if cursor.description else []

    def log(self) -> str:
        return self._log.read_text(errors="replace")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _command(self, *arguments: str) -> dict[str, Any]:
        services = {BROKERS_VARIABLE: self.brokers, DATABASE_VARIABLE: self.database_url}
        command = [sys.executable, "-m", "regimewatch.console", "-c", str(self.config_file), *arguments]
        return {"args": command, "env": os.environ | services, "cwd": self._folder}

    def _read(self, suffix: str) -> list[Json]:
        """Every committed message on an output topic."""
        topic = self.config.topic(suffix)
        messages = []
        settings = {"group.id": self.name, "enable.auto.commit": False, "enable.partition.eof": True}
        consumer = Consumer(self._client | settings | {"isolation.level": "read_committed", "fetch.wait.max.ms": 5})
        try:
            left = set(consumer.list_topics(topic, _TIMEOUT_SECONDS).topics[topic].partitions)
            consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING) for partition in left])
            while left:
                if (message := consumer.poll(_TIMEOUT_SECONDS)) is None:
                    raise TimeoutError(f"Kafka did not answer for {topic}.")
                if (error := message.error()) is None:
                    messages.append(json.loads(message.value() or b""))
                elif error.code() == KafkaError._PARTITION_EOF:
                    left.discard(message.partition() or 0)
        finally:
            consumer.close()
        return messages
