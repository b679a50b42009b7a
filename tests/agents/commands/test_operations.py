import json

import pytest

from regimewatch.agents.kafka.clients import Cluster
from regimewatch.deploy.ports import free_port
from regimewatch.schemas.connections import Kafka
from regimewatch.schemas.tables import bulk_scores
from tests.agents.ageing import age
from tests.agents.checks import assert_equals_scan, has_shift_after
from tests.faults.watching import get, status_of
from tests.support import SHOP, by_key, minute, of_type, scan, shop_events

pytestmark = pytest.mark.integration

EVENTS = shop_events(sites=("north", "south"), rate=100)
MINUTE = len(EVENTS) // 80


def test_status_metrics_logs_and_retention(pipeline):
    live, port = pipeline('keep_blocks = "0s"\n[postgres]\nkeep_scores = "1h"' + SHOP), free_port()
    assert "regimewatch run" in live.command("status").stderr
    worker = live.start("--listen", str(port), "--json-logs")
    live.produce([*EVENTS[: 20 * MINUTE], b"{"])
    live.wait_until(
        lambda: len(live.query("SELECT * FROM checkpoints WHERE windows = 19")) == 2 if live.shifts() else None,
        "19 windows",
    )

    live.wait_until(lambda: get(port, "/readyz") == (200, "ok\n"), "readiness")
    assert (get(port, "/healthz")[0], get(port, "/")[0]) == (200, 404)
    metrics = get(port, "/metrics")[1]
    assert f'regimewatch_records_total{{stream="shop"}} {20 * MINUTE + 1}.0' in metrics
    assert 'regimewatch_rejected_total{cause="bad_json",stream="shop"} 1.0' in metrics

    age(live, bulk_scores, "page = (SELECT page FROM key_places WHERE key = 'north')")
    live.wait_until(
        lambda: live.query("SELECT DISTINCT key FROM window_scores") == [{"key": "south"}], "old scores to go"
    )
    cluster, blocks = Cluster(Kafka(brokers=live.brokers)), live.config.topic("blocks.shop")
    live.wait_until(lambda: cluster.beginnings(blocks) == cluster.ends(blocks), "stored blocks to go")
    assert "1 worker running" in live.command("status").stdout

    worker.terminate()
    assert worker.wait(30) == 0
    assert {json.loads(line)["level"] for line in live.log().splitlines()} == {"info"}
    live.produce(EVENTS[20 * MINUTE : 21 * MINUTE])
    expected = {
        "lag": MINUTE,
        "rejected": {"bad_json": 1},
        "keys": 2,
        "warming_up": 2,
        "warmup_windows_left": 11,
        "unpublished": 0,
    }
    assert expected.items() <= status_of(live).items()


def test_changes_of_configuration(pipeline):
    live, cut = pipeline(SHOP), 48 * MINUTE + MINUTE // 2
    live.start()
    live.produce([b"{", *EVENTS[:cut]])
    live.wait_until(lambda: live.shifts() and status_of(live)["windows"] == 96, "48 windows")
    live.stop()
    before = live.shifts()
    assert {alert["status"] for alert in live.alerts()} == {"open"}

    changed = SHOP.replace('"page", "status"', '"status"')
    live.configure(changed)
    refused = live.command("run")
    assert refused.returncode == 1
    assert "streams.shop.attributes is ['status']" in refused.stderr
    assert "regimewatch reset --stream shop" in refused.stderr

    assert live.command("reset").returncode == 0
    live.produce(EVENTS[cut:])
    live.drain()
    after = of_type(live.shifts()[len(before) :], "regime_shift", key="north")
    fresh = of_type(scan(changed, EVENTS[48 * MINUTE :]), "regime_shift", key="north")
    assert [(each["at"], each["to_regime"], each["reasons"]) for each in after] == [
        (each["at"], each["to_regime"] + 2, each["reasons"]) for each in fresh
    ]
    assert len(live.query("SELECT * FROM regime_history")) == len(live.shifts())
    assert [alert["ended_at"] for alert in live.alerts()[2:4]] == [minute(48)] * 2
    assert (status_of(live)["records"], len(live.dead_letters())) == (len(EVENTS) + 1, 1)

    published = live.shifts()
    assert "'shop@1'" in live.command("reset", "--replay").stdout
    live.drain()
    assert by_key(live.shifts()[len(published) :]) == by_key(of_type(scan(changed, EVENTS), "regime_shift"))
    assert len(live.query("SELECT * FROM regime_history WHERE stream = 'shop@1'")) == len(published)


def test_a_harmless_change_keeps_the_models_and_a_corrupt_one_stops_one_stream(pipeline):
    config = SHOP + SHOP.replace("shop", "other") + 'topic = "shop"\n'
    live = pipeline(config)
    live.produce(EVENTS[: 40 * MINUTE], "shop")
    live.drain()
    live.query("UPDATE checkpoints SET state = state || 'x' WHERE stream = 'other'")
    damaged = live.query("SELECT * FROM checkpoints WHERE stream = 'other' ORDER BY key")

    live.configure(config.replace('slot = "10s"', 'slot = "10s"\ngrace = "20s"\nmax_keys = 50'))
    live.start()
    live.produce(EVENTS[40 * MINUTE :], "shop")
    live.wait_until(lambda: has_shift_after(live, minute(72)), "the sound stream to go on")
    assert "is corrupt" in status_of(live, "other")["error"]
    live.stop()
    drained = live.command("run", "--drain")
    assert drained.returncode == 1
    assert "Stream 'other' has stopped. The checkpoint of stream 'other'" in drained.stderr
    assert live.query("SELECT * FROM checkpoints WHERE stream = 'other' ORDER BY key") == damaged
    assert_equals_scan(live, scan(config, EVENTS, "shop") + scan(config, EVENTS[: 40 * MINUTE], "other"))
