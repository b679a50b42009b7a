"""The coordinator and the follow-up of deliveries, on real Postgres and with no worker."""

import json
from datetime import timedelta

import pytest
from sqlalchemy import func, insert, select, update

from regimewatch.agents.stages.delivery.follow_up import IncidentFollowUp
from regimewatch.agents.store import actions, coordinator, queues
from regimewatch.agents.store.incidents import incident_of_row
from regimewatch.pipeline.alerts.changes import Step
from regimewatch.schemas.durations import DAY, HOUR
from regimewatch.schemas.receivers import Receiver
from regimewatch.schemas.tables import checkpoints, deliveries, incidents, open_incidents, outbox
from tests.pipeline.fleet.changes import change, gather
from tests.pipeline.meters import METERS
from tests.support import plan_of

pytestmark = pytest.mark.integration
TOML = METERS.replace("meters", "s")


def coordinate(database, *changes):
    """Gives the messages."""
    own = coordinator.Coordinator(database, plan_of(TOML))
    with database.transaction() as connection:
        own.register(connection)
        queues.add_changes(database, connection, "s", changes)
    has_more = True
    while has_more:
        with database.transaction() as connection:
            has_more = own.finish(connection)
    with database.transaction() as connection:
        rows = connection.execute(
            outbox.delete().where(outbox.c.topic == "incidents").returning(outbox.c.position, outbox.c.value)
        )
        return [incident_of_row(json.loads(value)) for _, value in sorted(rows)]


def test_taken_a_few_at_a_time_changes_end_as_they_do_in_memory(database, monkeypatch):
    monkeypatch.setattr(coordinator, "_CHANGES_AT_ONCE", 7)
    opens = [(f"k{n % 45}", 3 * (n // 30) + 20 * (n // 90), "xy"[n % 2]) for n in range(150)]
    changes = [change(*each, score=1 + n / 100) for n, each in enumerate(opens)]
    changes += [change(*each, step=Step.RESOLVED, at=each[1] + 9) for each in opens[:-1]]
    told, states = gather(changes)
    messages = coordinate(database, *reversed(changes))
    assert {each.id: each for each in messages if each.status == "resolved"} == {
        each.id: each for each in told if each.status == "resolved"
    }
    stored = [incident_of_row(row._asdict()) for row in database.read(select(incidents))]
    assert sorted(stored, key=lambda each: each.id) == sorted(states, key=lambda each: each.id)
    assert (len(states), len(database.read(select(open_incidents)))) == (4, 1)


class Receiving:
    def __init__(self, database):
        self.database = database
        self.follow_up = IncidentFollowUp(
            database, "hook", Receiver(kind="webhook", url="http://127.0.0.1", send="incidents")
        )

    def sent(self, *changes):
        notices = [*self.follow_up.screen(coordinate(self.database, *changes))]
        self.follow_up.record(notices)
        self.follow_up.record(due := self.follow_up.due())
        return [*notices, *due]

    def act(self, action, incident, length=0):
        with self.database.transaction() as connection:
            actions.act(connection, ["s"], action, incident.id, None, length)

    def later(self, hours):
        with self.database.transaction() as connection:
            connection.execute(update(deliveries).values(sent_at=deliveries.c.sent_at - timedelta(hours=hours)))
            connection.execute(
                update(incidents).values(snoozed_until=incidents.c.snoozed_until - timedelta(hours=hours))
            )
        return self.sent()


def test_an_incident_is_sent_again_each_hour_until_it_is_acknowledged(database):
    hook = Receiving(database)
    (incident,) = hook.sent(change("a", 0, "x"))
    assert hook.later(0.9) == []
    assert [bool(each.last_sent_at) for each in hook.later(0.2) + hook.later(0.5) + hook.later(0.6)] == [True] * 2
    hook.act("acknowledge", incident)
    assert hook.later(5) == []
    assert [each.status for each in hook.sent(change("b", 1, "x"))] == ["updated"]


def test_a_snooze_holds_everything_back_until_it_ends(database):
    hook = Receiving(database)
    (incident,) = hook.sent(change("a", 0, "x"))
    hook.act("snooze", incident, 4 * HOUR)
    assert hook.sent(change("b", 1, "x")) + hook.later(3) == []
    assert [each.key_count for each in hook.later(2)] == [2]


def test_a_snooze_covers_the_same_fault_when_it_returns_and_no_other(database):
    hook = Receiving(database)
    (incident,) = hook.sent(change("a", 0, "x"))
    hook.act("snooze", incident, 4 * HOUR)
    assert [each.status for each in hook.sent(change("a", 0, "x", step=Step.RESOLVED, at=5))] == ["resolved"]
    assert hook.sent(change("a", 10, "x")) + hook.sent(change("a", 10, "x", step=Step.RESOLVED, at=15)) == []
    others = hook.sent(change("a", 20, "x"), change("a", 30, "y"), change("b", 40, "x"))
    assert [(each.keys, each.reasons[0].field) for each in others] == [(["a"], "y"), (["b"], "x")]
    # The first has not been sent before, and the others are reminders.
    assert [(bool(each.last_sent_at), each.keys) for each in hook.later(5)] == [
        (False, ["a"]),
        (True, ["a"]),
        (True, ["b"]),
    ]
    assert database.read(select(func.count()).select_from(deliveries)) == [(3,)]


def test_a_reset_ends_incidents_whose_state_is_corrupt(database):
    (incident,) = coordinate(database, change("a", 0, "x"))
    with database.transaction() as connection:
        connection.execute(update(open_incidents).values(state=bytes(20)))
        coordinator.Coordinator(database, plan_of(TOML)).reset(
            connection, [change("a", 0, "x", step=Step.RESOLVED, at=5)]
        )
    assert [(each.id, each.resolution) for each in coordinate(database)] == [(incident.id, "reset")]
    assert database.read(select(incidents.c.status)) == [("resolved",)]


def test_a_silence_that_outlasts_restarts_retires_its_key(database):
    long_ago = {"stored_at": func.now() - timedelta(days=3)}
    keys = {"dead": (0, long_ago), "trailing": (0, {}), "paused": (9 * DAY, long_ago), "well": (9 * DAY, {})}
    with database.transaction() as connection:
        for key, (closed, stored) in keys.items():
            blank = {"shard": 3, "latest": 0, "windows": 1, "warm": True, "warmup_left": 0, "state": b""}
            connection.execute(insert(checkpoints).values(stream="s", key=key, closed=closed, **blank, **stored))
    for _ in range(2):
        actions.retire_forgotten(database, "s", 2 * DAY)
    assert [row.key for row in actions.read_requests(database, "s", 3)] == ["dead"]
