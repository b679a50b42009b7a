"""The engine carries on from the release's checkpoints: open alerts stay true, and no key is blind."""

from datetime import datetime

import pytest

from regimewatch.pipeline.core import state
from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.engine.engine import Engine
from tests.support import as_json, decode, of_type, plan_of
from tests.upgrade import snapshot, story

LONG = 20 * 60
"""Minutes. Far longer than the release kept an alert open, and less than `accept_after`."""


def alerts_after_upgrade(stream, key, end, changes=None, restart_at=()):
    """The alert messages of one key up to a minute. At each of `restart_at`, the new code loads its own checkpoint."""
    plan, stored = plan_of(story.CONFIG, stream), snapshot.load("checkpoints")[stream]
    states, marks, open_rows = dict(stored.states), dict(stored.marks), list(stored.open_rows)
    messages, start = [], story.UPGRADE
    for stop in (*restart_at, end):
        engine = Engine(plan, lambda keys: {each: states[each] for each in keys})
        engine.windower.restore(marks, (Batch.load(state.unpack(data, 1, "Open rows")) for data in open_rows), 0)
        engine.add(decode(plan, story.records(stream, key, start, stop, changes)).batch)
        engine.process(engine.windower.close(engine.windower.clocks(), caught_up=True))
        results = engine.take_results()
        assert (results.rejects, results.failures) == ([], 0)
        messages += as_json(plan, results)
        for checkpoint in engine.checkpoints():
            states[checkpoint.key] = checkpoint.state
            marks[checkpoint.key] = checkpoint.closed, checkpoint.latest
        is_whole, rows = engine.windower.buffer.journal()
        open_rows = ([] if is_whole else open_rows) + [state.pack(part.dump(), 1) for part in rows]
        start = stop
    return of_type(messages, "alert", key=key)


def minute_of(time):
    return (datetime.fromisoformat(time) - story.ORIGIN).total_seconds() / 60


def open_id(stream, key):
    return snapshot.load("checkpoints")[stream].open_alerts[key]


@pytest.mark.parametrize(("stream", "key"), story.OPEN)
def test_an_open_alert_stays_open_and_alone_while_its_fault_goes_on(stream, key):
    assert alerts_after_upgrade(stream, key, 3 * story.WINDOW[stream] + 2) == []


@pytest.mark.parametrize(("stream", "key"), story.OPEN)
def test_an_open_alert_resolves_under_its_id_once_the_values_are_back(stream, key):
    (alert,) = alerts_after_upgrade(stream, key, 240, {10: "usual"})
    assert (alert["id"], alert["status"]) == (open_id(stream, key), "resolved")
    assert minute_of(alert["started_at"]) == max(story.PAST[stream, key])
    assert 10 <= minute_of(alert["ended_at"]) <= 60


@pytest.mark.parametrize("back", [story.UPGRADE, 10])
@pytest.mark.parametrize(("stream", "key"), story.OPEN)
def test_an_open_alert_says_that_it_recovered(stream, key, back):
    (alert,) = alerts_after_upgrade(stream, key, 240, {back: "usual"})
    assert (alert["id"], alert["resolution"]) == (open_id(stream, key), "recovered")


@pytest.mark.parametrize("restart_at", [(), (12, 300)], ids=["one run", "restarts"])
@pytest.mark.parametrize(("stream", "key"), story.OPEN)
def test_an_open_alert_lasts_as_long_as_its_fault(stream, key, restart_at):
    (alert,) = alerts_after_upgrade(stream, key, LONG + 180, {LONG: "usual"}, restart_at)
    assert alert["id"] == open_id(stream, key)
    assert LONG <= minute_of(alert["ended_at"]) <= LONG + 60
    assert alert["resolution"] == "recovered"


@pytest.mark.parametrize("windows_later", [0, 1, 5, 20])
@pytest.mark.parametrize(
    ("stream", "fault", "field"),
    [("shop", "errors", "status"), ("shop", "drop", "events"), ("pumps", "leak", "pressure")],
)
def test_a_new_fault_is_alerted_at_once(stream, fault, field, windows_later):
    window = story.WINDOW[stream]
    start = max(windows_later * window, story.UPGRADE)
    first, *_ = alerts_after_upgrade(stream, "healthy", start + 4 * window, {start: fault})
    assert first["status"] == "open"
    assert start < minute_of(first["raised_at"]) <= start + 2 * window
    assert any(field in reason["field"] for reason in first["reasons"])


@pytest.mark.parametrize(("stream", "key"), [("shop", "rhythm"), ("shop", "healthy"), ("pumps", "healthy")])
def test_a_healthy_key_stays_quiet_through_its_nights(stream, key):
    assert alerts_after_upgrade(stream, key, 2 * story.DAY, restart_at=[story.DAY]) == []


def test_a_drop_to_the_nights_level_by_day_is_alerted():
    noon = 16 * 60
    first, *_ = alerts_after_upgrade("shop", "rhythm", noon + 40, {noon: "drop"})
    assert noon < minute_of(first["raised_at"]) <= noon + 20
