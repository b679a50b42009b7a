"""The release's checkpoints and open rows, which do not name their channels, under another list."""

import pytest

from regimewatch.pipeline.core import state
from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.engine.engine import Engine
from tests.support import as_json, decode, of_type, plan_of
from tests.upgrade import snapshot, story

LISTS = ['["flow", "pressure"]', '["litres", "flow", "pressure"]\ncounters = ["litres"]', '["pressure"]']


def after_upgrade(channels, key, changes):
    released = plan_of(story.CONFIG, "pumps").shape()
    plan = plan_of(story.CONFIG.replace('["pressure", "flow"]', channels), "pumps").following(released)
    stored = snapshot.load("checkpoints")["pumps"]
    engine = Engine(plan, lambda keys: {each: stored.states[each] for each in keys})
    open_rows = (Batch.load(state.unpack(data, 1, "Open rows")) for data in stored.open_rows)
    engine.windower.restore(dict(stored.marks), open_rows, 0)
    records = story.records("pumps", key, story.UPGRADE, 240, changes)
    engine.add(decode(plan, [each | {"litres": 7 * at} for at, each in enumerate(records)]).batch)
    engine.process(engine.windower.close(engine.windower.clocks(), caught_up=True))
    results = engine.take_results()
    assert results.rejects == []
    return as_json(plan, results)


@pytest.mark.parametrize("channels", LISTS)
def test_a_healthy_key_has_no_news(channels):
    assert after_upgrade(channels, "healthy", {}) == []


@pytest.mark.parametrize("channels", LISTS)
def test_an_open_alert_lasts_as_long_as_its_fault(channels):
    messages = after_upgrade(channels, "leaking", {120: "usual"})
    (alert,) = of_type(messages, "alert")
    assert alert["id"] == snapshot.load("checkpoints")["pumps"].open_alerts["leaking"]
    assert (alert["resolution"], alert["ended_at"][11:13]) == ("recovered", "22")
    (shift,) = of_type(messages, "regime_shift")
    assert (shift["to_regime"], shift["is_new"]) == (1, False)
