import numpy as np
import pytest

from regimewatch.pipeline.engine.engine import Engine
from regimewatch.schemas.durations import MINUTE, SECOND
from tests.pipeline.volumes import Volumes, draw, office
from tests.support import SHOP, as_json, decode, minute, of_type, plan_of, scan, shop_events


def test_detectors_that_agree_share_an_episode():
    opened, resolved = of_type(scan(SHOP, shop_events("a" * 50 + "BB" + "a" * 10)), "alert")
    assert opened["detectors"] == resolved["detectors"] == ["compblast", "rate", "slices"]
    assert (opened["id"], opened["severity"], resolved["ended_at"]) == (resolved["id"], "critical", minute(52))
    assert "events" in [reason["field"] for reason in opened["reasons"][:2]]


def test_two_spikes_are_two_alerts_and_a_flicker_is_one():
    means = np.full(120, 500.0)
    means[[40, 60, 90, 92]] = 2500
    assert Volumes("1m").feed(draw(means, 0)).episodes == [(40, 41), (60, 61), (90, 93)]


def test_sensitivity_moves_the_threshold():
    counts = [*draw(np.full(300, 1000), 0, 0.004), 1450, 1000, 1000]
    assert [len(Volumes("1m", f"sensitivity = {each}").feed(counts).episodes) for each in (0.001, 30)] == [0, 1]


@pytest.mark.parametrize(
    ("mute", "starts"),
    [
        ("{from = 2024-01-01T00:50:30Z, until = 2024-01-01T00:52:00Z}", [110, 140]),
        ('{from = "2024-01-01T00:50", until = "2024-01-01T00:51", every = "1h"}', [140]),
        ('{from = 2024-01-01, until = 2024-01-02, keys = ["another"]}', [50, 110, 140]),
    ],
)
def test_maintenance_is_muted(mute, starts):
    means = np.full(160, 500.0)
    means[[50, 110, 140]] = 2500
    assert [start for start, _ in Volumes("1m", f"mute = [{mute}]").feed(draw(means, 1)).episodes] == starts


@pytest.mark.parametrize(("detectors", "source"), [("", "rate"), ("[streams.shop.detectors.compblast]", "silence")])
def test_a_silent_key_raises_one_alert_and_may_still_deliver(detectors, source):
    plan, events = plan_of(SHOP + detectors), shop_events("a" * 70)
    engine, windower = (engine := Engine(plan)), engine.windower
    engine.add(decode(plan, events[: 50 * 200]).batch)
    for now in range(0, 10 * MINUTE, 20 * SECOND):
        engine.process(windower.time_out(windower.idle_clocks(now)))
    (opened,) = of_type(as_json(plan, engine.take_results()), "alert")
    assert (opened["started_at"], opened["detectors"]) == (minute(50), [source])
    assert opened["reasons"][0]["text"].startswith("silence")

    engine.add(decode(plan, events[50 * 200 :]).batch, 10 * MINUTE)
    engine.process(windower.flush())
    results = engine.take_results()
    assert results.rejects == []
    assert [(each["id"], each["status"]) for each in as_json(plan, results)] == [(opened["id"], "resolved")]


def test_the_usual_night_is_no_silence_by_the_wall_clock_either():
    volumes = Volumes().feed(draw(office(10, 24, 200)[:-5], 2))
    evening = volumes.time(volumes.seen)
    assert volumes.monitor.fall_silent(evening, volumes.time(volumes.seen + 14)) == []
    (change,) = volumes.monitor.fall_silent(evening, volumes.time(volumes.seen + 15))
    assert volumes.number(change.alert.started_at) == 10 * 24 + 9
