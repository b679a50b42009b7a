"""Many keys in a live worker: more than fit in memory, more than are allowed, and one that drowns the others."""

import pytest
from msgspec.structs import replace

from regimewatch.agents.stages import shard
from regimewatch.agents.worker import run_worker
from regimewatch.schemas.connections import Postgres
from tests.agents.checks import assert_equals_scan
from tests.pipeline.meters import METERS, during, meters
from tests.support import START, of_type, scan

pytestmark = pytest.mark.integration

FLEET = meters(150, 130, lambda n, t: 20 * during(t, 110, 4) * (n % 50 == 7))


def wait_for_windows(live, count, keys=150):
    stored = "SELECT count(*) FROM checkpoints WHERE windows >= %s"
    live.wait_until(lambda: live.query(stored, [count]) == [{"count": keys}], f"{count} windows of every key")


def test_a_fleet_that_does_not_fit_in_memory_and_is_killed_gives_what_a_scan_does(pipeline):
    live = pipeline(f"model_memory_mb = 1\n[kafka]\nshards = 2\n{METERS}", partitions=1)
    worker, sent = live.start(), 0
    live.wait_until_set_up()
    for minutes in (100, 101, 102, 103, 104):
        live.produce(FLEET[150 * sent : 150 * minutes])
        wait_for_windows(live, minutes - 2)
        sent = minutes
    live.kill(worker)
    assert live.query("SELECT 1 FROM checkpoints WHERE snapshot_windows < windows")
    live.produce(FLEET[150 * sent :])
    live.drain()
    expected = scan(METERS, FLEET, scores=True)
    assert of_type(expected, "alert", key="d57")
    assert_equals_scan(live, expected)


def test_keys_past_the_limit_are_counted_and_a_busy_key_starves_no_other(pipeline):
    toml = f"[kafka]\nshards = 1\n{METERS}max_keys = 151"
    first = int(START.timestamp())
    busy = [each | {"device": "busy", "time": each["time"] + n % 60} for n, each in enumerate(FLEET)]
    known = sorted(FLEET + busy, key=lambda each: each["time"])
    strays = [{"time": first + 3000, "device": f"once{n}", "volts": 1, "temp": 1} for n in range(3000)]
    live = pipeline(toml, partitions=1)
    live.produce([*known[:15_000], *strays, *known[15_000:]])
    live.drain()
    assert_equals_scan(live, scan(METERS, known, scores=True))
    assert live.log().count("has reached `max_keys` (151)") == 1
    assert live.query("SELECT rejected ->> 'too_many_keys' AS count FROM shards") == [{"count": "3000"}]


def test_windows_that_close_over_many_turns_give_what_a_scan_does(pipeline, monkeypatch):
    monkeypatch.setattr(shard, "_TURN_SECONDS", 0)
    monkeypatch.setattr(shard, "_BULK_KEYS_AT_ONCE", 40)
    live = pipeline(f"[kafka]\nshards = 2\n{METERS}", partitions=1)
    live.produce(FLEET)
    services = {"kafka": replace(live.config.kafka, brokers=live.brokers), "postgres": Postgres(url=live.database_url)}
    run_worker(replace(live.config, **services), drain=True)
    assert_equals_scan(live, scan(METERS, FLEET, scores=True))
