"""A wrong clock, a late backlog and a new channel, on real Kafka and Postgres."""

from collections import Counter

import pytest

from regimewatch.agents.kafka.clients import Cluster
from regimewatch.schemas.connections import Kafka
from tests.support import PUMPS, encode, of_type, pump_readings, scan
from tests.upgrade import snapshot, story
from tests.upgrade.restore import restore

pytestmark = pytest.mark.integration


def send(live, readings, times):
    """Each reading has its own time as its Kafka timestamp, and the one of `times` in its value."""
    producer = Cluster(Kafka(brokers=live.brokers)).connect().producer({})
    for reading, time in zip(readings, times, strict=True):
        (value,) = encode([reading | {"time": time}])
        producer.produce(live.topic(), value, reading["device"], timestamp=1000 * reading["time"])
    assert producer.flush(30) == 0


def test_a_wrong_clock_a_backlog_and_a_new_channel(pipeline):
    before = PUMPS.replace('"current", ', "")
    live, readings = pipeline(before), pump_readings(fault=(1000, 1200))
    # Kafka would delete records with the timestamps of 2024.
    shift = (live.query("SELECT extract(epoch FROM now())::int AS now")[0]["now"] - readings[-1]["time"]) // 20 * 20
    readings = [each | {"time": each["time"] + shift} for each in readings]
    wrong, backlog = range(500, 505), range(700, 720)
    times = [each["time"] + 3600 * (at in wrong) for at, each in enumerate(readings)]

    def closed_up_to(second):
        query = "SELECT 1 FROM checkpoints WHERE closed >= %s"
        live.wait_until(lambda: live.query(query, [readings[second]["time"] * 10**6]), f"second {second} to close")

    live.start()
    live.wait_until_set_up()
    send(live, readings[: wrong.stop], times[: wrong.stop])
    closed_up_to(480)
    send(live, readings[wrong.stop : backlog.start], times[wrong.stop : backlog.start])
    send(live, readings[backlog.stop : 1110], times[backlog.stop : 1110])
    closed_up_to(1100)
    live.produce(readings[backlog.start : backlog.stop])
    live.wait_until(lambda: len(live.dead_letters()) >= len(wrong) + len(backlog), "the dead letters")
    live.stop()
    live.configure(PUMPS)
    send(live, readings[1110:], times[1110:])
    live.drain()

    letters = live.dead_letters()
    assert Counter(letter["cause"] for letter in letters) == {"future_time": len(wrong), "late": len(backlog)}
    assert {each["detail"] for each in letters if each["cause"] == "late"} == {
        "its window had closed; a `grace` of 390s would have kept it"
    }
    expected = scan(before, [each for at, each in enumerate(readings) if at not in wrong and at not in backlog])
    for kind, found, fields in (
        ("alert", live.alerts(), ("id", "status", "ended_at", "resolution")),
        ("regime_shift", live.shifts(), ("to_regime", "is_new")),
    ):
        assert len(found) >= 2
        assert [[each[name] for name in fields] for each in found] == [
            [each[name] for name in fields] for each in of_type(expected, kind)
        ]


def test_channels_change_at_the_upgrade(pipeline):
    """The release left open rows, blocks and checkpoints that do not name their channels."""
    pumps = story.CONFIG[story.CONFIG.index("[streams.pumps]") : story.CONFIG.index("[streams.presses]")]
    live = pipeline(story.CONFIG, partitions=1)
    restore(live)
    live.configure(pumps.replace('["pressure", "flow"]', '["heat", "flow", "pressure"]'))
    known = {row["id"] for row in live.query("SELECT id FROM alerts")}
    records = story.records_of_all_keys("pumps", story.IN_SOURCE, 120, {("pumps", "leaking"): {60: "usual"}})
    live.produce([each | {"heat": 70 + at % 7} for at, each in enumerate(records)])
    live.drain()

    alerts = {row["id"]: row for row in live.query("SELECT * FROM alerts WHERE stream = 'pumps'")}
    assert alerts.keys() <= known
    leak = alerts[snapshot.load("checkpoints")["pumps"].open_alerts["leaking"]]
    assert (leak["resolution"], leak["ended_at"] >= story.moment(60)) == ("recovered", True)
