"""Kafka and Postgres in Docker, through testcontainers."""

import secrets
from contextlib import ExitStack, closing
from typing import Any, Self

from regimewatch.schemas.connections import BROKERS_VARIABLE, DATABASE_VARIABLE
from regimewatch.schemas.errors import ServiceError

from .ports import HOST

KAFKA_IMAGE = "confluentinc/cp-kafka:7.6.0"  # testcontainers' start script is written for this one
POSTGRES_IMAGE = "postgres:16"

_START_SECONDS = 120
"""How long Kafka's container may take to start."""
_KAFKA_SETTINGS = {
    "KAFKA_NUM_PARTITIONS": "6",
    "KAFKA_LOG_RETENTION_MS": "-1",
    # By default a transaction needs three brokers.
    "KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR": "1",
    "KAFKA_TRANSACTION_STATE_LOG_MIN_ISR": "1",
    "KAFKA_TRANSACTION_STATE_LOG_NUM_PARTITIONS": "2",
}


def docker_trouble() -> str | None:
    """Why containers cannot be used, or None if an engine answers."""
    try:
        from testcontainers.core.docker_client import DockerClient
    except ImportError:
        return "testcontainers is not installed; install regimewatch[testing]"
    try:
        with closing(DockerClient(timeout=5).client) as client:
            client.ping()
    except Exception as error:  # each transport fails in its own way
        return f"no Docker engine answers ({error})"
    return None


class ContainerServices:
    """Stands in for LocalServices, but its servers cannot be restarted."""

    def __init__(self) -> None:
        self.brokers = self.database_url = ""
        self._teardown = ExitStack()

    @property
    def env(self) -> dict[str, str]:
        return {BROKERS_VARIABLE: self.brokers, DATABASE_VARIABLE: self.database_url}

    def start(self) -> None:
        """Returns when both take requests. On a failure, nothing is left running."""
        try:
            with ExitStack() as teardown:
                self._start(teardown)
                self._teardown = teardown.pop_all()
        except Exception as error:
            raise ServiceError(
                f"Kafka and Postgres cannot start in Docker: {error}. "
                "Check the engine, or run pytest with --regimewatch-services=local."
            ) from error

    def _start(self, teardown: ExitStack) -> None:
        from testcontainers.community.kafka import KafkaContainer
        from testcontainers.community.postgres import PostgresContainer

        postgres = PostgresContainer(
            POSTGRES_IMAGE, username="regimewatch", password=secrets.token_hex(16), dbname="regimewatch", driver=None
        )
        teardown.callback(postgres.stop)
        kafka = KafkaContainer(KAFKA_IMAGE).with_kraft().with_envs(**_KAFKA_SETTINGS)
        teardown.callback(kafka.stop)
        _keep_to_loopback(postgres)
        _keep_to_loopback(kafka)
        self.database_url = postgres.start().get_connection_url()
        self.brokers = kafka.start(timeout=_START_SECONDS).get_bootstrap_server()

    def stop(self) -> None:
        """Removes both containers, and their data."""
        self._teardown.close()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()


def _keep_to_loopback(container: Any) -> None:
    """Docker publishes on every interface, which only an engine on another host needs."""
    if container.get_docker_client().host() in ("localhost", HOST):
        container.ports = dict.fromkeys(container.ports, (HOST, None))
