"""Incidents, peers and operators' commands, with real workers."""

import json
import re

import numpy as np
import pytest

from tests.agents.checks import assert_equals_scan, assert_same_incidents
from tests.agents.stages.delivery.receivers import StandIn, delivered
from tests.pipeline.meters import METERS, backtest, during, meters
from tests.support import of_type

pytestmark = pytest.mark.integration


def receiver(server, name, **settings):
    lines = "".join(f'{setting} = "{value}"\n' for setting, value in settings.items())
    return f'[delivery.{name}]\nkind = "webhook"\nurl = "{server.url}/{name}"\n{lines}'


def test_two_workers_killed_in_a_storm_end_as_scan_does_and_tell_of_one_incident(pipeline):
    # The sag spreads over three minutes, and the keys of one minute lie on every shard.
    records = meters(60, 200, lambda n, t: -40 * during(t, 150 + n % 3, 20))
    expected = backtest(METERS, records)
    assert [each.key_count for each in expected.incidents] == [60]
    with StandIn() as server:
        live = pipeline(receiver(server, "hook", send="incidents") + METERS)
        workers = [live.start(), live.start()]
        live.produce(records[: 140 * 60])
        live.wait_until(
            lambda: json.loads(live.command("status", "--json").stdout or "{}").get("workers") == 2, "two workers"
        )
        live.produce(records[140 * 60 : 153 * 60 + 30])
        live.wait_for_alert(status="open")
        for worker in workers:
            live.kill(worker)
        assert 0 < len(live.query("TABLE alerts")) < 60
        live.produce(records[153 * 60 + 30 : 165 * 60])
        workers = [live.start(), live.start()]
        live.wait_until(lambda: live.query("SELECT id FROM incidents WHERE key_count = 60"), "the whole storm")
        live.kill(workers[0])
        live.produce(records[165 * 60 :])
        live.drain()
        live.wait_until(lambda: delivered(server, "/hook", status="resolved"), "the receiver to hear of the end")

        assert len({row["shard"] for row in live.query("SELECT shard FROM checkpoints")}) > 1
        assert_equals_scan(live, expected.messages)
        assert_same_incidents(live, expected)
        assert {each["id"] for each in delivered(server, "/hook")} == {expected.incidents[0].id}


def test_peers_silence_retirement_and_duplicates_end_as_scan_does(pipeline):
    toml = METERS + 'peers = "site"\nunique = "id"\nretire_after = "40m"\nwatch.temp.above = 30\n'

    def volts(n, t):
        quiet = ((n == 1) & during(t, 90, 20)) | ((n == 2) & (t >= 100)) | ((n == 3) & (t >= 170))
        return np.where(quiet, np.nan, -110 * (n % 2) + 50 * (n == 4) * (t < 60) + 50 * (n == 2))

    records = meters(24, 200, volts, lambda n, t: 15 * (n > 20) * during(t, 140, 9), site=lambda n: f"site-{n % 2}")
    records = [each | {"id": number} for number, each in enumerate(records)]
    records = records[:1000] + records[990:]
    expected = backtest(toml, records)
    assert {name for each in expected.alerts for name in each.detectors} == {"peers", "silence", "limit", "signal"}
    live = pipeline(toml)
    live.produce(records)
    live.drain()

    assert sorted(live.alerts(), key=json.dumps) == sorted(of_type(expected.messages, "alert"), key=json.dumps)
    assert_same_incidents(live, expected)
    assert live.query("SELECT key FROM checkpoints WHERE retired") == [{"key": "d02"}]
    status = json.loads(live.command("status", "--json").stdout)["streams"]["meters"]
    assert (status["rejected"], status["ledger"]["filtered"], live.dead_letters()) == ({"duplicate": 10}, 10, [])

    assert live.command("reset").returncode == 0
    assert live.query("SELECT resolution FROM incidents WHERE keys = '{d03}'") == [{"resolution": "reset"}]


def test_a_warning_that_runs_away_reaches_receivers_of_critical_ones_once(pipeline):
    records = meters(1, 300, temp=lambda _, t: 1.6 * (t >= 250) + (t - 270).clip(0))
    with StandIn() as server:
        tables = receiver(server, "all") + receiver(server, "alerts", min_severity="critical")
        live = pipeline(tables + receiver(server, "incidents", min_severity="critical", send="incidents") + METERS)
        live.produce(records[:290])
        live.drain()
        live.produce(records[290:])
        live.drain()

        def told(name):
            return [(each["status"], each["severity"]) for each in delivered(server, f"/{name}")]

        assert told("all") == [("open", "warning")]
        assert told("alerts") == [("open", "critical")]
        assert told("incidents") == [("updated", "critical")]


def test_commands_given_while_no_worker_runs_are_recorded_and_obeyed(pipeline):
    records = meters(
        12, 260, lambda n, t: 50 * (n == 0) + 40 * (n == 1) * (t >= 150), lambda n, t: 9 * (n == 2) * (t >= 150)
    )
    live = pipeline(METERS + "peers = true\n")
    live.produce(records[: 180 * 12])
    live.drain()
    ids = dict(re.findall(r"(\w{24}) .* (d\d\d) ", live.command("incidents").stdout))
    odd, step, hot = sorted(ids, key=ids.get)
    (alert,) = of_type(live.alerts(), "alert", key="d01")

    note = "'); DROP TABLE actions; -- <b>%s"
    assert "is acknowledged" in live.command("acknowledge", alert["id"], "--note", note).stdout
    assert "snoozed for 2h" in live.command("snooze", hot, "--for", "2h").stdout
    assert re.search(f"{step}.*acknowledged.*", listed := live.command("incidents").stdout)
    assert re.search(f"{hot}.*snoozed", listed)
    for arguments in (("close", odd), ("close", step), ("retire", "d02", "--note", "sold")):
        assert live.command(*arguments).returncode == 0
    for arguments, cause in (
        (("close", "nothing"), "no incident or alert"),
        (("retire", "d03", "d99"), "no key 'd99'"),
    ):
        assert cause in live.command(*arguments).stderr

    live.start()
    live.wait_until(lambda: live.command("incidents").stdout == "No incident is open.\n", "the worker to obey")
    outcomes = {each["id"]: each["resolution"] for each in live.query("TABLE incidents")}
    assert outcomes == {odd: "accepted", step: "accepted", hot: "retired"}
    assert "already resolved" in live.command("snooze", step).stdout
    assert [(row["action"], row["note"]) for row in live.query("TABLE actions ORDER BY number")] == [
        ("acknowledge", note),
        ("snooze", None),
        ("close", None),
        ("close", None),
        ("retire", "sold"),
    ]
    live.produce(each for each in records[180 * 12 :] if each["device"] != "d02")
    live.drain()
    assert [row["key"] for row in live.query("SELECT key FROM alerts WHERE status = 'open'")] == []
