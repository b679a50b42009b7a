"""Produces a file's records to a stream's topic, in order of event time."""

import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from confluent_kafka import KafkaError, KafkaException

from regimewatch.agents.kafka.clients import Cluster, refusal
from regimewatch.pipeline.core.batch import Batch, Labels
from regimewatch.pipeline.core.progress import Progress
from regimewatch.pipeline.formats.files.reader import Chunk, read_file
from regimewatch.pipeline.windows.clocks import FOREVER, NEVER
from regimewatch.pipeline.windows.ordering import TimeOrder
from regimewatch.schemas.config import Config
from regimewatch.schemas.durations import DAY, SECOND
from regimewatch.schemas.errors import ServiceError

_LONGEST_GAP = 7 * DAY  # so that one wrong time cannot stall a replay for good


def send_file(config: Config, stream: str, path: Path, speed: float | None, progress: Progress) -> int:
    """Gives the number of records sent. At `speed` 1 they are as far apart as their event times."""
    chunks = read_file(path, config.streams[stream], lambda done: progress("Reading", done, path.stat().st_size))
    order = TimeOrder(map(_whole_records, chunks))
    cluster, topic = Cluster(config.kafka).connect(), config.source(stream)
    failures: list[KafkaError] = []
    settings = {"delivery.report.only.error": True, "message.timeout.ms": 30_000, "linger.ms": 10}
    try:
        cluster.ensure_topic(topic)
        producer, sent = cluster.producer(settings | {"on_delivery": lambda error, _: failures.append(error)}), 0
        records = _records(order.exactly())
        for _, key, value in _paced(records, speed, lambda: producer.poll(0)) if speed else records:
            while not _offer(producer, topic, key, value):
                producer.poll(0.02)
            if failures:
                break
            if (sent := sent + 1) % 4096 == 0 or speed:
                progress("Sending", sent, order.rows)
        while producer.flush(0.5):
            pass
    except KafkaException as error:
        raise refusal(error) from None
    if failures:
        raise ServiceError(
            f"Kafka did not take {len(failures):,} of the {sent:,} records sent so far: {failures[0].str()}. "
            "Check the broker, and the topic's limit on message size."
        )
    return sent


def _offer(producer: Any, topic: str, key: str, value: str) -> bool:
    try:
        producer.produce(topic, value.encode("latin-1"), key or None)
    except BufferError:
        return False
    return True


def _whole_records(chunk: Chunk) -> Batch:
    """One row for each record, with its bytes as a label. Unusable ones go first, and come back as dead letters."""
    rows, lines = chunk.decoded.batch, chunk.lines
    order = np.argsort(lines)
    record = order[np.searchsorted(lines, rows.origin, sorter=order)]
    times, codes = np.full(len(lines), FOREVER), np.full(len(lines), len(rows.key.values), np.int32)
    np.minimum.at(times, record, rows.time)
    times[times == FOREVER] = NEVER
    codes[record] = rows.key.codes
    values = Labels.of([record.decode("latin-1") for record in chunk.records()])
    keys = Labels(codes, [*rows.key.values, ""])
    return Batch(times, lines, np.ones(len(lines), np.int64), keys, [values], np.empty((len(lines), 0)))


def _records(batches: Iterable[Batch]) -> Iterator[tuple[int, str, str]]:
    for batch in batches:
        columns = (map(column.values.__getitem__, column.codes.tolist()) for column in (batch.key, batch.labels[0]))
        yield from zip(batch.time.tolist(), *columns, strict=True)


def _paced(
    records: Iterable[tuple[int, str, str]], speed: float, idle: Callable[[], object]
) -> Iterator[tuple[int, str, str]]:
    due, previous = time.monotonic(), NEVER
    for record in records:
        if previous != NEVER:
            due += min(record[0] - previous, _LONGEST_GAP) / SECOND / speed
        if (wait := due - time.monotonic()) > 0.001:
            idle()
            time.sleep(wait)
        previous = record[0]
        yield record
