import base64
import json
import random

import pytest
from threadpoolctl import threadpool_limits

from tests.agents.checks import assert_equals_scan, has_shift_after
from tests.support import PUMPS_OF_EVERY_KIND, SHOP, minute, of_type, readings_of_every_kind, scan, shop_events

pytestmark = pytest.mark.integration

SITES = ("north", "south", "east", "west", "x'); DROP TABLE alerts; -- %s")


def test_live_equals_scan_across_a_kill(pipeline):
    live, events = pipeline(SHOP), shop_events(sites=SITES)
    expected = scan(SHOP, events, scores=True)
    assert len(of_type(expected, "alert")) >= 2 * len(SITES)
    cut = len(events) * 61 // 100  # inside a window, and inside an episode

    worker = live.start()
    live.produce(events[:cut])
    live.wait_for_alert(status="open")
    live.kill(worker)
    live.produce(events[cut:])
    live.drain()

    assert_equals_scan(live, expected)
    assert live.dead_letters() == []
    assert live.query("SELECT sum(records) AS n FROM shards") == [{"n": len(events)}]
    windows = live.query("SELECT key, sum(windows) AS n FROM regimes GROUP BY key")
    assert {row["key"]: row["n"] for row in windows} == dict.fromkeys(SITES, 80)
    described = live.query("SELECT DISTINCT key, regime FROM regime_components")
    assert len(described) == len(live.query("SELECT * FROM regimes"))

    live.drain()  # nothing is left to do, and nothing is repeated
    assert_equals_scan(live, expected)


def test_two_streams_and_two_workers(pipeline):
    config = SHOP + SHOP.replace("shop", "whole").replace('key = "site"', 'topic = "shop"')
    live, events = pipeline(config), shop_events(sites=SITES[:4], seed=1)
    live.start()
    live.start()
    live.produce(events[: len(events) * 2 // 3], "shop")
    live.wait_until(lambda: has_shift_after(live, minute(45)), "a shift")
    live.produce(events[len(events) * 2 // 3 :], "shop")
    live.drain()

    assert_equals_scan(live, scan(config, events, "shop") + scan(config, events, "whole"))
    assert "Traceback" not in live.log()


def test_a_backlog_in_any_order_with_bad_and_late_records(pipeline):
    live, events = pipeline(SHOP), shop_events(seed=2)
    bad = {
        "bad_json": b'{"time": ',
        "bad_encoding": b'{"time": "\xff"}',
        "tombstone": None,
        "missing_time": b'{"site": "north"}',
        "bad_time": b'{"site": "north", "time": "noon"}',
        "stray_time": json.dumps(events[0] | {"time": "2071-01-01T00:00:00Z"}).encode(),
    }
    odd = json.dumps(events[5] | {"site": "n\0l\ud800", "page": "\0"}).encode()
    records = [*events, *bad.values(), odd]
    random.Random(0).shuffle(records)
    live.produce(records)
    live.drain()
    bad["late"] = json.dumps(events[0]).encode()
    live.produce([bad["late"]], partition=3)
    live.drain()

    assert_equals_scan(live, scan(SHOP, [*events, odd]))
    letters = live.dead_letters()
    assert len(letters) == len(bad)
    assert {letter["cause"]: letter["bytes"] and base64.b64decode(letter["bytes"]) for letter in letters} == bad
    assert letters[-1]["origin"]["topic"] == live.topic()
    assert letters[-1]["origin"]["partition"] == 3


def test_sensors_and_cycles_equal_scan_across_a_kill(pipeline):
    others = "".join(f"[streams.runs.detectors.{name}]\n" for name in ("mfad", "ufekt"))
    runs = PUMPS_OF_EVERY_KIND.replace("pumps", "runs").replace('window = "20s"', 'cycle = "batch"\ntopic = "pumps"')
    config = PUMPS_OF_EVERY_KIND + runs + others
    live, readings = pipeline(config), readings_of_every_kind(devices=("p1", "p2"))
    with threadpool_limits(1):  # as the commands run: more threads change the last digit of ufekt's scores
        expected = scan(config, readings, "pumps", scores=True) + scan(config, readings, "runs", scores=True)
    assert {alert["stream"] for alert in of_type(expected, "alert")} == {"pumps", "runs"}

    worker = live.start()
    live.produce(readings[:2131], "pumps")
    live.wait_for_alert(stream="pumps")
    live.kill(worker)
    live.produce(readings[2131:], "pumps")
    live.drain()
    assert_equals_scan(live, expected)


def test_a_worker_waits_out_outages(pipeline, local_services):
    live, events = pipeline(SHOP), shop_events(seed=3)
    third = len(events) // 3
    worker = live.start()
    live.produce(events[:third])
    live.wait_until(live.shifts, "the first regime")

    local_services.postgres.kill()
    try:
        live.produce(events[third : 2 * third])
        live.wait_until(lambda: "Postgres" in live.log(), "the outage to be noticed")
    finally:
        local_services.postgres.start()
    local_services.kafka.stop()
    local_services.kafka.start()
    live.produce(events[2 * third :])
    live.wait_until(lambda: has_shift_after(live, minute(72)), "the last shift", 90)

    worker.terminate()
    assert worker.wait(30) == 0
    live.drain()
    assert_equals_scan(live, scan(SHOP, events))
    assert local_services.database_url.split(":")[2].split("@")[0] not in live.log()
