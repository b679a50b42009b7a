import json
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import pytest
from msgspec.structs import asdict, replace

from regimewatch.agents.stages.delivery.notifier import Notifier
from regimewatch.agents.stages.delivery.payloads import alertmanager
from regimewatch.agents.stages.delivery.wording import Dispatch
from regimewatch.deploy.ports import free_port
from regimewatch.schemas.connections import Source
from regimewatch.schemas.errors import ConfigError
from regimewatch.schemas.messages import Alert, Reason
from regimewatch.schemas.receivers import Receiver
from tests.agents.stages.delivery.receivers import StandIn
from tests.pipeline.fleet.changes import change, gather
from tests.support import START

TIMES = {"started_at": START, "raised_at": START, "ended_at": None}
REASON = Reason("page", "x", 1, 0, "page=<!channel> & <http://x|y> *is* new")
OPEN = Alert(
    stream="shop",
    key="<@U1>",
    id="a0",
    status="open",
    severity="warning",
    score=2,
    detectors=[],
    reasons=[REASON],
    **TIMES,
)


@pytest.fixture
def server():
    with StandIn() as stand_in:
        yield stand_in


def courier_for(url, alerts, kind="webhook", **settings):
    notifier = Notifier("team", Receiver(kind=kind, url=url, **settings), "https://watch.example/")
    notifier.add(alerts)
    return notifier


def test_a_receiver_that_is_down_for_a_minute_gets_everything_afterwards(server):
    notifier, tries = courier_for(server.url, [OPEN]), []
    for second in range(90):
        server.answer = lambda *_, second=second: (tries.append(second) or (503 if second < 60 else 200), {})
        if second == 30:
            notifier.add([replace(OPEN, status="resolved")])
        notifier.attempt(second)
    assert [each["event_id"] for body in server.taken("/") for each in body["alerts"]] == ["a0-open", "a0-resolved"]
    assert server.taken("/")[0]["alerts"][0]["url"] == "https://watch.example/alerts/a0"
    assert len({headers["Idempotency-Key"] for _, headers, _, _ in server.requests[:-1]}) == 1
    assert tries[:2] == [0, 1]
    assert len(tries) < 13


@pytest.mark.parametrize(
    "header", ["120", format_datetime(datetime.now(UTC) + timedelta(days=1), usegmt=True)], ids=["s", "date"]
)
def test_retry_after_is_honoured(server, header):
    server.answer = lambda *_: (429, {"Retry-After": header})
    notifier = courier_for(server.url, [OPEN])
    for second in range(120):
        notifier.attempt(second)
    assert len(server.requests) == 1


def test_filters_keep_the_end_of_what_was_begun(server):
    quiet, lowered = replace(OPEN, id="a1", severity="info"), replace(OPEN, status="resolved", severity="info")
    notifier = courier_for(server.url, [OPEN, quiet, replace(OPEN, id="a2", stream="other"), lowered], streams=["shop"])
    notifier.attempt(0)
    assert [each["event_id"] for each in server.taken("/")[0]["alerts"]] == ["a0-open", "a0-resolved"]


def test_a_storm_is_one_slack_message_and_devices_text_stays_text(server):
    courier_for(server.url, [replace(OPEN, id=f"a{n}", score=n) for n in range(300)], "slack").attempt(0)
    (message,) = server.taken("/")
    assert (message["text"], message["blocks"][-1]["text"]["text"]) == ("300 alerts: 300 warning", "and 290 more")
    assert len(message["blocks"]) <= 50
    assert "<https://watch.example/alerts/a299|a299>" in message["blocks"][2]["elements"][0]["text"]
    assert message["blocks"][1]["text"]["type"] == "plain_text"
    assert not any(mark in json.dumps(message) for mark in ("<!", "<@", "<http://x"))


def test_control_characters_reach_people_as_text(server):
    odd = replace(OPEN, key="a\u202eb", reasons=[replace(REASON, text="c\x1b[2J\nResolved: d")])
    courier_for(server.url, [odd], "slack").attempt(0)
    (message,) = server.taken("/")
    title, reason = r"Warning: shop/a\u202eb", r"c\x1b[2J\x0aResolved: d"
    assert (message["text"], message["blocks"][0]["text"]["text"]) == (f"{title}: {reason}", f"{title}\n{reason}")
    (entry,) = alertmanager([odd], None, {}, START)
    assert (entry["annotations"], entry["labels"]["key"]) == ({"summary": title, "description": reason}, odd.key)


@pytest.mark.parametrize(
    ("resolution", "title"),
    [
        ("recovered", "Resolved (recovered)"),
        ("accepted", "Resolved (accepted, not back to usual)"),
        ("retired", "Resolved (key retired)"),
        ("reset", "Resolved (model reset)"),
        (None, "Resolved"),
    ],
)
def test_every_receiver_is_told_how_an_alert_ended_and_when_it_was_last_seen(server, resolution, title):
    ended = replace(OPEN, key="north", status="resolved", resolution=resolution, previous="a9", last_seen=START)
    for kind in ("webhook", "slack", "alertmanager"):
        courier_for(f"{server.url}/{kind}", [ended], kind).attempt(0)
    (entry,) = server.taken("/webhook")[0]["alerts"]
    (message,) = server.taken("/slack")
    notes = server.taken("/alertmanager/api/v2/alerts")[0][0]["annotations"]
    for fields in (entry, notes):
        assert fields.get("resolution") == resolution
        assert (fields["previous"], fields["last_seen"]) == ("a9", "2024-03-01T00:00:00Z")
    assert notes["summary"] == message["blocks"][0]["text"]["text"].split("\n")[0] == f"{title}: shop/north"
    assert message["blocks"][1]["elements"][0]["text"].endswith("last seen 2024-03-01 00:00:00 UTC")


def test_slack_counts_accepted_alerts_apart(server):
    ends = enumerate(["accepted", "accepted", "recovered"])
    alerts = [replace(OPEN, id=f"a{n}", status="resolved", resolution=resolution) for n, resolution in ends]
    courier_for(server.url, alerts, "slack").attempt(0)
    expected = "3 alerts: 2 resolved (accepted, not back to usual), 1 resolved (recovered)"
    assert server.taken("/")[0]["text"] == expected


def test_one_alert_that_is_refused_holds_up_no_other(server):
    server.answer = lambda _, body: (400 if any(each["id"] == "a2" for each in body["alerts"]) else 200, {})
    notifier = courier_for(server.url, [replace(OPEN, id=f"a{n}") for n in range(5)])
    for second in range(20):
        notifier.attempt(second)
    assert [each["id"] for body in server.taken("/") for each in body["alerts"]] == ["a0", "a1", "a3", "a4"]


def test_secrets_are_sent_but_never_logged(server, caplog):
    server.answer = lambda *_: (302, {"Location": "/elsewhere"})
    for port in (server.server_port, free_port()):
        notifier = courier_for(f"http://me:hunter2@127.0.0.1:{port}/hunter2", [OPEN], headers={"X-Key": "hunter2"})
        notifier.attempt(0)
        assert not notifier.idle
    ((_, headers, _, _),) = server.requests
    assert (headers["Authorization"], headers["X-Key"]) == ("Basic bWU6aHVudGVyMg==", "hunter2")
    assert len(caplog.messages) == 2
    assert "hunter2" not in caplog.text
    with pytest.raises(ConfigError, match=r"^delivery.team.url is not a URL. Write it as https://host/path.$"):
        courier_for("file:///hunter2", [])


def test_pagerduty_gets_one_event_a_request_at_its_pace(server, monkeypatch):
    monkeypatch.setenv("KEY", "k" * 32 + "\n")
    again = replace(OPEN, key="north", severity="critical", previous="a9", last_seen=START)
    ended = replace(again, status="resolved", resolution="recovered")
    notifier = courier_for(server.url, [again, ended], "pagerduty", routing_key=Source(env="KEY"))
    notifier.attempt(0)
    notifier.attempt(0.4)
    (trigger,) = server.taken("/")
    notifier.attempt(0.5)
    identity = {"routing_key": "k" * 32, "dedup_key": "a0"}
    assert server.taken("/")[1:] == [identity | {"event_action": "resolve"}]
    assert trigger.items() >= (identity | {"event_action": "trigger"}).items()
    assert trigger["links"][0]["href"] == "https://watch.example/alerts/a0"
    payload = trigger["payload"]
    assert (payload["summary"], payload["source"]) == (f"shop/north: {REASON.text}", "shop/north")
    assert (payload["severity"], payload["custom_details"]["previous"]) == ("critical", "a9")
    assert notifier.idle


def test_pagerduty_loses_no_page_to_a_wrong_key_and_the_key_stays_out_of_the_log(server, caplog):
    server.answer = lambda *_: (400, {})
    notifier = courier_for(server.url, [OPEN], "pagerduty", routing_key="the-secret")
    notifier.attempt(0)
    server.answer = lambda *_: (200, {})
    notifier.attempt(60)
    assert [each["dedup_key"] for each in server.taken("/")] == ["a0"]
    assert "check `routing_key`" in caplog.text
    assert "the-secret" not in caplog.text


def test_long_text_is_cut_to_what_pagerduty_and_teams_take(server):
    long = "\U0001f525" * 5000
    storm = [replace(OPEN, id=f"a{n}", key=long, reasons=[replace(REASON, text=long)] * 5) for n in range(1000)]
    courier_for(f"{server.url}/pager", storm, "pagerduty", routing_key="k").attempt(0)
    courier_for(f"{server.url}/teams", storm, "teams").attempt(0)
    (event,), (message,) = server.taken("/pager"), server.taken("/teams")
    assert 1000 < len(event["payload"]["summary"].encode()) <= 1024
    assert len(json.dumps(message)) < 28_000


def test_a_storm_is_one_teams_card_and_devices_text_stays_text(server):
    reason = replace(REASON, text="[click](http://x) {{{DATE(2024-01-01T00:00:00Z)}}\u202e")
    storm = [replace(OPEN, id=f"a{n}", score=n, reasons=[reason]) for n in range(300)]
    courier_for(server.url, storm, "teams").attempt(0)
    (message,) = server.taken("/")
    (attachment,) = message["attachments"]
    assert (message["type"], attachment["contentType"]) == ("message", "application/vnd.microsoft.card.adaptive")
    body = attachment["content"]["body"]
    runs = [run for block in body for run in block["inlines"]]
    assert {(block["type"], block["inlines"][0]["type"]) for block in body} == {("RichTextBlock", "TextRun")}
    assert (runs[0]["text"], runs[-1]["text"]) == ("300 alerts: 300 warning", "and 290 more")
    assert runs[1]["selectAction"] == {"type": "Action.OpenUrl", "url": "https://watch.example/alerts/a299"}
    assert runs[2]["text"] == r"[click](http://x) { { {DATE(2024-01-01T00:00:00Z)}}\u202e"


@pytest.mark.parametrize(("resolution", "colour"), [("recovered", "Good"), ("accepted", "Default")])
def test_only_a_recovery_is_green_in_teams(server, resolution, colour):
    courier_for(server.url, [replace(OPEN, status="resolved", resolution=resolution)], "teams").attempt(0)
    (title,) = server.taken("/")[0]["attachments"][0]["content"]["body"][0]["inlines"]
    assert title["color"] == colour
    assert title["text"].startswith(f"Resolved ({resolution}")


def storm(**changes):
    (incident,) = gather([change(f"<!here>/{n}", 0, "x") for n in range(3)])[1]
    return replace(incident, **changes)


@pytest.mark.parametrize("kind", ["webhook", "slack", "teams", "pagerduty", "alertmanager"])
def test_every_kind_takes_an_incident_and_its_rise(server, kind):
    key = {"routing_key": "k"} if kind == "pagerduty" else {}
    notifier = courier_for(server.url, [storm()], kind, send="incidents", **key)
    notifier.attempt(0)
    notifier.add([storm(status="updated", severity="critical")])
    notifier.attempt(60)
    first, second = (json.dumps(body).lower() for *_, body, _ in server.requests)
    assert f"https://watch.example/incidents/{storm().id}" in first
    assert ("critical" in first, "critical" in second) == (False, True)
    assert kind == "webhook" or "3 keys of s under " in first
    assert kind != "slack" or "<!here>" not in first


def test_alertmanager_is_told_that_the_milder_incident_has_ended():
    entries = alertmanager([storm(status="updated", severity="critical")], None, {storm().id: "warning"}, START)
    assert [(each["labels"]["severity"], each.get("endsAt")) for each in entries] == [
        ("warning", START),
        ("critical", None),
    ]


@pytest.mark.parametrize("kind", ["slack", "teams"])
def test_an_operators_note_stays_text(server, kind):
    noted = Dispatch(**asdict(storm(keys=["a"], key_count=1, reasons=[])), note="<!channel> {{DATE()}} \u202e")
    courier_for(server.url, [noted], kind, send="incidents").attempt(0)
    sent = json.dumps(server.taken("/"), ensure_ascii=False)
    assert "Note: " in sent
    assert "\u202e" not in sent
    assert {"slack": "<!channel>", "teams": "{{DATE"}[kind] not in sent
