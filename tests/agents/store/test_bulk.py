"""Scores and windows in bulk: what SQL sees of them, and how they expire."""

from datetime import timedelta

import numpy as np
import pytest
from msgspec.structs import replace
from sqlalchemy import func, insert, select, update

from regimewatch.agents.store import wire
from regimewatch.agents.store.bulk import BulkWriter
from regimewatch.agents.store.examples import stored_examples
from regimewatch.agents.store.partitions import Partitioner, read_partitions
from regimewatch.agents.store.retention import expire
from regimewatch.agents.store.windows import WINDOWS, decode_windows
from regimewatch.pipeline.core.time import to_datetime
from regimewatch.pipeline.engine.results import Results, ScoredRuns
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.schemas.durations import DAY, HOUR, MINUTE, SECOND
from regimewatch.schemas.tables import bulk_scores, bulk_windows, labels, window_scores
from tests.pipeline.meters import METERS
from tests.support import plan_of

pytestmark = pytest.mark.integration

NUMBERS = {f"d{n}": n for n in range(130)}
PRESENT = [n for n in NUMBERS.values() if n % 3 != 1]
"""With the first and the last bit of a page."""


@pytest.fixture
def stored(database):
    """Key `n` has the score `n`, or for key 5 none, and the readings `n` and `-n`."""
    numbers = np.array(PRESENT)
    starts, firsts = np.zeros(len(numbers), np.int64), np.arange(len(numbers) + 1)
    windows = SensorWindows(starts, starts + MINUTE, firsts, np.stack([numbers, -numbers], axis=1).astype(float))
    results = Results()
    scores = np.where(numbers == 5, np.nan, numbers)[None]
    results.scored.append(ScoredRuns([f"d{n}" for n in PRESENT], firsts, windows, ["signal"], scores))
    with database.transaction() as connection:
        now = connection.scalar(select(func.now()))
        BulkWriter(database, plan_of(METERS), 7).write(connection, now, results, NUMBERS, list(NUMBERS))
        span = {"started_at": to_datetime(0), "ended_at": to_datetime(SECOND)}
        connection.execute(insert(labels).values(stream="meters", key="d63", subject="s", verdict="real", **span))
    return database


def readings(database, key):
    rows = database.read(WINDOWS.of_key("meters", key, lambda own: own.ended_at, 10))
    return [decode_windows(row.data, row.member)[1].values.tolist() for row in rows]


def partitions(database):
    with database.transaction() as connection:
        return [len(read_partitions(connection, database.schema, table)) for table in (bulk_scores, bulk_windows)]


def age(database, by):
    with database.transaction() as connection:
        then = connection.scalar(select(func.now())) - by
        for table in (bulk_scores, bulk_windows):
            Partitioner(database.schema, table, HOUR).ensure(connection, then)
            connection.execute(update(table).values(stored_at=then))


def expire_all(database, keep):
    while expire(database, "meters", replace(database.settings, keep_scores=keep, keep_windows=keep)):
        pass


def assert_only_the_judged_window_is_left(database):
    assert not database.read(select(window_scores))
    assert (readings(database, "d62"), readings(database, "d63")) == ([], [[[63, -63]]])
    (example,) = stored_examples(database, "meters", ["temp"])
    assert (example.key, example.values.tolist(), example.judged) == ("d63", [[-63]], True)


def test_each_key_finds_its_own(stored):
    scores = dict(stored.read(select(*window_scores.c["key", "score"])))
    assert scores == {f"d{n}": None if n == 5 else n for n in PRESENT}
    assert len(stored.read(select(bulk_scores))) == 3
    for key, n in NUMBERS.items():
        assert readings(stored, key) == ([[[n, -n]]] if n in PRESENT else [])
    examples = stored_examples(stored, "meters", ["volts"])
    assert sorted((each.values.item(), each.key) for each in examples) == [(n, f"d{n}") for n in PRESENT]


def test_a_partition_is_dropped_in_its_time_but_a_verdict_keeps_its_window(stored):
    age(stored, timedelta(days=40))
    expire_all(stored, 41 * DAY)
    assert (partitions(stored), readings(stored, "d62")) == ([2, 2], [[[62, -62]]])
    expire_all(stored, 39 * DAY)
    assert partitions(stored) == [1, 1]
    assert_only_the_judged_window_is_left(stored)


def test_a_shorter_retention_does_not_wait_for_the_partitions_end(stored):
    expire_all(stored, 0)
    assert partitions(stored) == [1, 1]
    assert_only_the_judged_window_is_left(stored)


def test_a_long_query_holds_up_the_drop_but_not_the_expiry(stored):
    age(stored, timedelta(days=40))
    with stored.transaction() as reader:
        reader.execute(select(window_scores, select(func.count()).select_from(bulk_windows).scalar_subquery()))
        expire_all(stored, DAY)
        assert partitions(stored) == [2, 2]
        assert_only_the_judged_window_is_left(stored)
    expire_all(stored, DAY)
    assert partitions(stored) == [1, 1]
    assert_only_the_judged_window_is_left(stored)


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        ("TEXT", ["", 'a"b\\', "{NULL}", "é,ü"]),
        ("TEXT", []),
        ("BYTEA", [b"\0\xff", b""]),
        ("BIGINT", [-(2**63), 0, 2**63 - 1]),
        ("INTEGER", [-1, 2**31 - 1]),
        ("BOOLEAN", [True, False]),
        ("DOUBLE PRECISION", [0.1, float("inf")]),
    ],
)
def test_postgres_reads_an_array_as_it_was_meant(database, kind, values):
    with database.session() as connection:
        assert connection.execute(f"SELECT %b::{kind}[]", [wire.array(kind, values)]).fetchone() == (values,)
