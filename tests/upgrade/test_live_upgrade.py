"""A worker carries on from the release's database and topics. The tests share one upgrade."""

import json
from collections import Counter
from contextlib import closing
from datetime import datetime
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from regimewatch.agents.store.database import Database
from regimewatch.agents.store.windows import WINDOWS, decode_windows
from regimewatch.deploy.harness import Pipeline
from regimewatch.schemas.connections import Postgres
from tests.support import of_type
from tests.upgrade import snapshot, story
from tests.upgrade.restore import restore

pytestmark = pytest.mark.integration

FUTURE = {key: {10: "usual"} for key in story.OPEN} | {
    ("shop", "healthy"): {60: "sale"},
    ("pumps", "healthy"): {60: "flush", 80: "usual"},
    ("presses", "healthy"): {10: "hammer", 25: "usual"},
}
END = 240
TABLES = ("alerts", "labels", "regimes", "regime_history", "window_scores", "outbox")


@pytest.fixture(scope="module")
def upgrade(services, tmp_path_factory):
    folder = tmp_path_factory.mktemp("upgrade")
    with Pipeline(services.brokers, services.database_url, story.CONFIG, folder, partitions=1) as live:
        restore(live)
        before = {table: live.query(f"SELECT * FROM {table}") for table in TABLES}
        published = live.alerts() + live.shifts() + live.dead_letters()
        for stream in story.WINDOW:
            live.produce(story.records_of_all_keys(stream, story.IN_SOURCE, END, FUTURE), stream)
        live.drain(timeout=300)
        messages = live.alerts() + live.shifts() + live.dead_letters()
        yield SimpleNamespace(live=live, before=before, published=published, messages=messages)


def all_records(stream, key):
    return story.records(stream, key, min(story.PAST[stream, key]), END, FUTURE.get((stream, key)))


def later(messages, field):
    return [each for each in messages if datetime.fromisoformat(each[field]) >= story.ORIGIN]


def lost_rows(upgrade, table, columns=None, keep=lambda _: True):
    """The release's rows that the table no longer has, in these of their columns."""
    before = [row for row in upgrade.before[table] if keep(row)]
    columns = columns or list(before[0])

    def text(row):
        return repr([row[column] for column in columns])

    return set(map(text, before)) - set(map(text, upgrade.live.query(f"SELECT * FROM {table}")))


def test_the_release_left_work_at_every_step(upgrade):
    saved = snapshot.load("services")
    waiting = [json.loads(row["value"]) for row in upgrade.before["outbox"]]
    assert {message in upgrade.published for message in waiting} == {True, False}
    for stream in story.WINDOW:
        assert snapshot.load("checkpoints")[stream].open_rows
        assert all(each.messages for each in saved.topics[f"{saved.name}.blocks.{stream}"].partitions)
        assert all(each.messages for each in saved.topics[f"{saved.name}-{stream}"].partitions)


def test_every_message_is_published_once(upgrade):
    waiting = [json.loads(row["value"]) for row in upgrade.before["outbox"]]
    assert [each for each in upgrade.published + waiting if upgrade.messages.count(each) != 1] == []
    identities = Counter((each["id"], each.get("status")) for each in upgrade.messages if "id" in each)
    assert set(identities.values()) == {1}
    assert len(of_type(upgrade.messages, "dead_letter")) == 2


def test_every_record_is_counted_once(upgrade):
    status = json.loads(upgrade.live.command("status", "--json").stdout)["streams"]
    for stream in story.WINDOW:
        good = sum(len(all_records(own, key)) for own, key in story.PAST if own == stream)
        bad = 2 if stream == "shop" else 0
        own = status[stream]
        assert (own["records"], sum(own["rejected"].values())) == (good + bad, bad)
        assert (own["lag"], own["unpublished"], own["warming_up"], own["error"]) == (0, 0, 0, None)


@pytest.mark.parametrize(("stream", "key"), story.PAST)
def test_the_kept_windows_hold_every_record_once(upgrade, stream, key):
    config = replace(upgrade.live.config, postgres=Postgres(url=upgrade.live.database_url))
    with closing(Database(config)) as database:
        rows = database.read(WINDOWS.of_key(stream, key, lambda own: own.ended_at, 10**6))
    kept = sum(decode_windows(row.data, row.member)[1].values[:, 0].sum() for row in rows)
    records = all_records(stream, key)
    assert kept == pytest.approx(len(records) if stream == "shop" else sum(each["pressure"] for each in records))


@pytest.mark.parametrize(("stream", "key"), story.PAST)
def test_every_window_is_scored_once(upgrade, stream, key):
    rows = upgrade.live.query("SELECT * FROM window_scores WHERE stream = %s AND key = %s", [stream, key])
    starts = {story.moment(minute) for minute in range(min(story.PAST[stream, key]), END, story.WINDOW[stream])}
    assert {row["window_start"] for row in rows} == starts
    assert len({(row["detector"], row["window_start"]) for row in rows}) == len(rows)
    scored = {row["window_start"] for row in rows if row["score"] is not None}
    assert {start for start in starts if start >= story.ORIGIN} <= scored


def test_the_history_is_kept(upgrade):
    assert not lost_rows(upgrade, "alerts", keep=lambda row: row["status"] == "resolved")
    assert not lost_rows(upgrade, "alerts", ["id", "stream", "key", "started_at", "raised_at"])
    assert not lost_rows(upgrade, "regime_history", ["stream", "key", "regime", "started_at", "reasons"])
    assert not lost_rows(upgrade, "regimes", ["stream", "key", "regime", "name", "first_seen"])
    assert not lost_rows(upgrade, "window_scores", ["stream", "key", "detector", "window_start", "score"])


def test_a_named_regime_returns_under_its_number(upgrade):
    (named,) = [row for row in upgrade.before["regimes"] if row["name"] == story.REGIME_NAME]
    (shift,) = later(of_type(upgrade.messages, "regime_shift", stream="shop", key="healthy"), "at")
    assert (shift["to_regime"], shift["is_new"]) == (named["regime"], False)


def test_verdicts_are_kept_and_still_count(upgrade):
    assert not lost_rows(upgrade, "labels")
    notes = {row["note"]: row["verdict"] for row in upgrade.live.query("SELECT * FROM labels")}
    assert notes == {"planned flush": "false", "unread at the upgrade": "real"}
    flushes = later(of_type(upgrade.messages, "alert", stream="pumps", key="healthy", status="open"), "started_at")
    assert {each["severity"] for each in flushes} == {"info"}


def test_the_stored_model_stays_in_service(upgrade):
    (alert,) = of_type(upgrade.messages, "alert", stream="presses", status="open")
    assert alert["models"] == {"shapelets": "1"}
    assert datetime.fromisoformat(alert["started_at"]) == story.moment(10)


@pytest.mark.parametrize(("stream", "key"), story.OPEN)
def test_an_open_alert_resolves_under_its_id(upgrade, stream, key):
    own_id = snapshot.load("checkpoints")[stream].open_alerts[key]
    assert [each["status"] for each in of_type(upgrade.messages, "alert", id=own_id)] == ["open", "resolved"]
    rows = upgrade.live.query("SELECT id, status FROM alerts WHERE stream = %s AND key = %s", [stream, key])
    assert rows == [{"id": own_id, "status": "resolved"}]


def test_the_alerts_that_were_open_get_incidents_which_end_with_them(upgrade):
    were_open = [row["id"] for row in upgrade.before["alerts"] if row["status"] == "open"]
    query = "SELECT a.status, i.status AS its FROM alerts a JOIN incident_alerts m ON m.alert_id = a.id "
    rows = upgrade.live.query(query + "JOIN incidents i ON i.id = m.incident_id WHERE a.id = ANY(%s)", [were_open])
    assert rows == [{"status": "resolved", "its": "resolved"}] * len(were_open) != []
