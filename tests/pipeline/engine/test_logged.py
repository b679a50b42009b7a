"""A worker's engine, with its bulk kernel and its log, against a backtest, which gives each key a monitor."""

import numpy as np
import pytest

from regimewatch.pipeline.engine import logged
from regimewatch.pipeline.engine.engine import Engine
from regimewatch.pipeline.engine.judge import Judge
from regimewatch.schemas.errors import StateError
from tests.pipeline.meters import METERS, during, meters
from tests.pipeline.replay import MemoryStore, replay
from tests.support import PUMPS_OF_EVERY_KIND, by_key, decode, of_type, plan_of, readings_of_every_kind, scan

MUTE = "mute = [{ from = 2024-03-01T02:25:00, until = 2024-03-01T02:37:00 }]\n"
RULES = {
    "none": "",
    "limit": "[streams.meters.watch.volts]\nabove = 232.9\n",
    "direction": '[streams.meters.watch.volts]\ndirection = "down"\nmin_change = 5\n',
    "mute": MUTE,
}


def troubles(n, t):
    """A spike, a lasting step, a gap, a drift and a second mode, on some keys each."""
    shapes = [
        20 * during(t, 150, 4),
        -15 * (t > 200),
        np.where(during(t, 120, 30), np.nan, 0),
        np.maximum(t - 180, 0) / 8,
        30 * (t // 40 % 2),
    ]
    return shapes[n % 10] if n % 10 < len(shapes) else 0


FLEET = meters(70, 300, troubles)


def in_real_time(plan, store, records, engine=None):
    """One commit for each minute."""
    engine = engine or store.start(plan)
    for time in sorted({each["time"] for each in records}):
        engine.add(decode(plan, [each for each in records if each["time"] == time]).batch)
        engine.process(engine.windower.close(engine.windower.clocks(), caught_up=True))
        store.commit(plan, engine)
    return engine


@pytest.mark.parametrize("rule", RULES)
def test_a_fleet_gives_a_backtests_scores_and_alerts(rule):
    toml = METERS + RULES[rule]
    expected = scan(toml, FLEET, scores=True)
    assert of_type(expected, "alert")
    assert by_key(replay(toml, FLEET, seed=len(rule), largest=400)) == by_key(expected)


def test_so_do_counters_angles_and_error_codes():
    records = readings_of_every_kind(("p1", "p2", "p3"))
    expected = scan(PUMPS_OF_EVERY_KIND, records, scores=True)
    assert by_key(replay(PUMPS_OF_EVERY_KIND, records, seed=1, largest=150)) == by_key(expected)


@pytest.mark.parametrize("rule", ["", "peers = true"])
def test_a_backtest_of_many_keys_is_that_of_few(monkeypatch, rule):
    expected = scan(METERS + rule, FLEET, scores=True)
    monkeypatch.setattr(Engine, "min_bulk_keys", 1)
    monkeypatch.setattr("regimewatch.pipeline.engine.quiet._CALL_BYTES", 50_000)  # so that both threads get calls
    assert by_key(scan(METERS + rule, FLEET, scores=True)) == by_key(expected)


def test_quiet_keys_need_no_monitor_and_few_snapshots(monkeypatch):
    plan, store, records = plan_of(METERS), MemoryStore(), meters(20, 260)
    engine = in_real_time(plan, store, records[: 20 * 160])
    snapshots, with_monitor, update = store.snapshots, [], Judge.update

    def counting(judge, keys, closed, chosen, results):
        with_monitor.extend(chosen)
        return update(judge, keys, closed, chosen, results)

    monkeypatch.setattr(Judge, "update", counting)
    in_real_time(plan, store, records[20 * 160 :], engine)
    assert len(with_monitor) < 0.03 * 20 * 100
    assert 20 <= store.snapshots - snapshots < 0.07 * 20 * 100
    assert len(store.entries) <= 2 * logged.SNAPSHOT_WINDOWS
    assert not store.reads


def test_a_start_loads_no_state_and_a_window_only_its_keys():
    plan, store, records = plan_of(METERS), MemoryStore(), meters(20, 12)
    in_real_time(plan, store, records[: 20 * 10])
    engine = store.start(plan)
    assert not store.reads
    in_real_time(plan, store, [each for each in records[20 * 10 :] if each["device"] == "d07"], engine)
    assert store.reads == {"d07": 1}


def test_the_log_is_replayed_under_the_settings_of_its_time(monkeypatch):
    """The mute hides a spike, and is removed at a restart just afterwards."""
    records = meters(1, 200, lambda _, t: 20 * during(t, 150, 4))

    def run():
        store = MemoryStore()
        in_real_time(plan_of(METERS + MUTE), store, records[:158])
        logged_then = len(store.entries)
        in_real_time(plan_of(METERS), store, records[158:])
        return store.messages, logged_then

    monkeypatch.setattr(Judge, "state_size", 10**6)  # or the size of the log brings on a snapshot
    monkeypatch.setattr(logged, "SNAPSHOT_WINDOWS", 1000)
    from_log, entries = run()
    assert entries > 10
    monkeypatch.setattr(logged, "SNAPSHOT_WINDOWS", 1)
    assert run() == (from_log, 0)
    assert not of_type(from_log, "alert")
    assert of_type(scan(METERS, records), "alert")


@pytest.mark.parametrize("lost", [0, 3, -1])
def test_a_log_with_a_hole_is_an_error(lost):
    plan, store, records = plan_of(METERS), MemoryStore(), meters(1, 14)
    in_real_time(plan, store, records[:10])
    del store.entries[lost]
    with pytest.raises(StateError, match=r"log of stream 'meters'.*Restore the database"):
        in_real_time(plan, store, records[10:])
