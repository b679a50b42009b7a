import random

import numpy as np
import pytest

from regimewatch.pipeline.backtest.backtest import Backtest
from regimewatch.pipeline.core import state
from regimewatch.pipeline.core.time import from_datetime
from regimewatch.pipeline.detectors.compblast import CompBlast
from regimewatch.pipeline.engine.engine import Engine
from regimewatch.pipeline.engine.monitor import Monitor
from regimewatch.pipeline.windows import ordering
from regimewatch.schemas.durations import MINUTE
from regimewatch.schemas.errors import StateError
from tests.pipeline.replay import replay
from tests.support import SHOP, START, STORY, as_json, by_key, decode, minute, of_type, plan_of, scan, shop_events

EVENTS = shop_events(STORY + "   aaa", sites=("north", "south"))


@pytest.fixture(scope="module")
def expected():
    return by_key(scan(SHOP, EVENTS, scores=True))


def test_it_finds_the_story(expected):
    shifts = of_type(expected, "regime_shift", key="north")
    assert [(each["at"], each["from_regime"], each["to_regime"], each["is_new"]) for each in shifts] == [
        (minute(0), None, 1, True),
        (minute(45), 1, 2, True),
        (minute(51), 2, 1, False),
        (minute(66), 1, 3, True),
        (minute(72), 3, 1, False),
    ]
    opened, resolved = of_type(expected, "alert", key="north")[:2]
    assert (opened["status"], opened["started_at"], opened["raised_at"]) == ("open", minute(45), minute(46))
    assert (resolved["status"], resolved["id"], opened["ended_at"]) == ("resolved", opened["id"], None)
    assert {"error", "pay"} & {reason["value"] for reason in opened["reasons"]}


def test_scores_are_null_during_warm_up(expected):
    scores = [each["score"] for each in of_type(expected, "score", key="north", detector="compblast")]
    assert scores[:30] == [None] * 30
    assert None not in scores[30:80]
    early = scan(SHOP + 'warmup = "48m"', EVENTS)
    assert min(alert["started_at"] for alert in of_type(early, "alert")) >= minute(48)


@pytest.mark.parametrize("seed", range(4))
def test_batches_and_restarts_change_nothing(expected, seed):
    assert by_key(replay(SHOP, EVENTS, seed)) == expected


def test_row_order_and_spilling_change_nothing(expected, monkeypatch):
    for name, rows in (("RUN_ROWS", 4000), ("PIECE_ROWS", 500), ("_ROUND_ROWS", 2000)):
        monkeypatch.setattr(ordering, name, rows)
    plan, shuffled = plan_of(SHOP), random.Random(0).sample(EVENTS, len(EVENTS))
    batches = [decode(plan, shuffled[at : at + 1000]).batch for at in range(0, len(shuffled), 1000)]
    backtest, messages, most = Backtest(plan), [], 0
    for results in backtest.of_batches(batches):
        messages += as_json(plan, results, scores=True)
        most = max(most, backtest.engine.windower.buffer.size)
    assert by_key(messages) == expected
    assert 0 < most < len(EVENTS) / 4
    times = np.concatenate([batch.time for batch in ordering.TimeOrder(batches).exactly()])
    assert times.tolist() == sorted(decode(plan, EVENTS).batch.time.tolist())


def test_damaged_or_newer_state_is_refused():
    monitor = Monitor(plan_of(SHOP), "north")
    data = monitor.dump()
    for damaged in (data[:-1], data[:-1] + bytes([data[-1] ^ 1]), b""):
        with pytest.raises(StateError, match="key 'north', is corrupt"):
            monitor.load(damaged)
    with pytest.raises(StateError, match="newer Regimewatch"):
        monitor.load(state.pack({}, 999))


def test_a_detector_that_fails_on_one_key_stalls_no_other(expected, monkeypatch, caplog):
    update = CompBlast.update

    def fragile(self, windows):
        if self.context.key == "south" and windows.starts[0] == from_datetime(START) + 48 * MINUTE:
            raise ZeroDivisionError
        return update(self, windows)

    monkeypatch.setattr(CompBlast, "update", fragile)
    plan = plan_of(SHOP)
    engine = Engine(plan, forgiving=True)
    for at in range(0, len(EVENTS), 400):
        engine.add(decode(plan, EVENTS[at : at + 400]).batch)
        engine.process(engine.windower.close(engine.windower.clocks(), caught_up=True))
    engine.process(engine.windower.flush())
    results = engine.take_results()
    messages = by_key(as_json(plan, results, scores=True))
    assert [each for each in messages if each["key"] == "north"] == [
        each for each in expected if each["key"] == "north"
    ]
    assert [each["to_regime"] for each in of_type(messages, "regime_shift", key="south")][:3] == [1, 2, 3]
    assert (results.failures, "key 'south'" in caplog.text) == (1, True)


def test_a_detector_added_later_warms_up_alone():
    before, after = plan_of(SHOP + "[streams.shop.detectors.compblast]"), plan_of(SHOP)
    old, events = Engine(before), shop_events("a" * 80)
    old.add(decode(before, events[: 40 * 200]).batch)
    old.process(old.windower.flush())
    new = Engine(after, lambda _: {each.key: each.state for each in old.checkpoints()})
    new.add(decode(after, events[40 * 200 :]).batch)
    new.process(new.windower.flush())
    results = new.take_results()
    assert results.messages == []
    assert {run.detector: int(np.isnan(run.scores).sum()) for run in results.scores} == {
        "compblast": 0,
        "rate": 30,
        "slices": 30,
    }
