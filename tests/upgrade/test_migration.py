"""The upgrade of the release's database: users' own objects, and a crash on the way."""

import secrets
from contextlib import closing, suppress

import pytest
from msgspec.structs import replace

from regimewatch.agents.kafka.clients import Cluster
from regimewatch.agents.setup import prepare
from regimewatch.agents.store import conversion
from regimewatch.agents.store.database import Database
from regimewatch.pipeline.engine.judge import Judge
from regimewatch.schemas.connections import Kafka, Postgres
from regimewatch.schemas.errors import StateError
from tests.support import plan_of
from tests.upgrade import story
from tests.upgrade.restore import restore

pytestmark = pytest.mark.integration


@pytest.fixture
def released(pipeline):
    live = pipeline(story.CONFIG, partitions=1)
    restore(live)
    return live


def upgrade(live, progress=lambda *_: None):
    config = replace(live.config, postgres=Postgres(url=live.database_url), kafka=Kafka(brokers=live.brokers))
    with closing(Database(config)) as database:
        prepare(config, Cluster(config.kafka), database, progress)


def states(live):
    return {(row["stream"], row["key"]): row["state"] for row in live.query("TABLE checkpoints")}


def test_users_views_and_grants_follow_the_scores(released):
    role = f"reader_{secrets.token_hex(5)}"
    released.query(
        f"CREATE ROLE {role}; GRANT SELECT ON window_scores TO {role};"
        "CREATE VIEW mine AS SELECT key, score FROM window_scores WHERE key LIKE 'h%';"
        "CREATE MATERIALIZED VIEW copied AS TABLE window_scores"
    )
    before = released.query("SELECT count(*) FROM mine")
    with pytest.raises(StateError, match=r"your view copied.*Nothing has changed"):
        upgrade(released)
    assert released.query("TABLE alembic_version") == [{"version_num": "0001"}]

    released.query("DROP MATERIALIZED VIEW copied")
    upgrade(released)
    assert released.query("SELECT count(*) FROM mine") == before != [{"count": 0}]
    assert "window_scores" in released.query("SELECT pg_get_viewdef('mine') AS text")[0]["text"]
    assert released.query("SELECT has_table_privilege(%s, 'window_scores', 'SELECT') AS may", [role]) == [{"may": True}]


def test_a_conversion_that_crashes_in_every_batch_ends_with_every_model_whole(released, monkeypatch):
    before, reports, upsert = states(released), [], Database.upsert
    crashed = set()

    def crash_once(database, connection, table, columns, shared, *rest):
        upsert(database, connection, table, columns, shared, *rest)
        if (batch := (shared["stream"], columns["key"][0])) not in crashed:
            crashed.add(batch)
            raise KeyboardInterrupt

    monkeypatch.setattr(conversion, "KEYS_AT_ONCE", 2)
    monkeypatch.setattr(Database, "upsert", crash_once)
    for _ in before:
        with suppress(KeyboardInterrupt):
            upgrade(released, lambda *report: reports.append(report))
    assert len(crashed) > len(story.WINDOW)
    assert released.query("SELECT DISTINCT convert_from FROM streams") == [{"convert_from": None}]
    assert ("Upgrading the models of pumps", 2, sum(stream == "pumps" for stream, _ in before)) in reports

    after = states(released)
    assert after.keys() == before.keys()
    for (stream, key), state in before.items():
        judge = Judge(plan_of(story.CONFIG, stream))
        judge.install(key, state, packed=False)
        assert after[stream, key] == judge.state(key) != state
