import json
import os
import shutil
import subprocess
import time
import urllib.request
from contextlib import suppress

import pytest
from msgspec.structs import replace

from regimewatch.agents.stages.delivery.notifier import Notifier
from regimewatch.deploy.ports import free_port
from regimewatch.schemas.messages import Alert
from regimewatch.schemas.receivers import Receiver
from tests.agents.stages.delivery.receivers import StandIn
from tests.support import SHOP, START, shop_events

pytestmark = pytest.mark.integration


@pytest.fixture
def alertmanager(tmp_path):
    """The URL of a real Alertmanager."""
    if not (program := shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Alertmanager is not installed")
    (tmp_path / "am.yml").write_text("route: {receiver: none}\nreceivers: [{name: none}]\n")
    address = f"127.0.0.1:{free_port()}"
    flags = [f"--config.file={tmp_path}/am.yml", f"--storage.path={tmp_path}/am", "--cluster.listen-address="]
    with subprocess.Popen([program, *flags, f"--web.listen-address={address}"], stderr=subprocess.DEVNULL) as process:
        yield f"http://{address}"
        process.terminate()


def firing(url):
    with suppress(OSError), urllib.request.urlopen(f"{url}/api/v2/alerts", timeout=10) as response:
        return json.load(response)
    return None


def test_alerts_that_start_together_on_one_key_fire_and_resolve_apart(alertmanager):
    times = {"started_at": START, "raised_at": START, "ended_at": None}
    first = Alert(
        stream="shop",
        key="north",
        id="a0",
        status="open",
        severity="warning",
        score=2,
        detectors=[],
        reasons=[],
        **times,
    )
    notifier = Notifier("team", Receiver(kind="alertmanager", url=alertmanager), None)

    def firing_after(*alerts):
        notifier.add(alerts)
        deadline = time.monotonic() + 60
        while not notifier.idle and time.monotonic() < deadline:  # it may still be starting
            notifier.attempt(notifier.next_try)
            time.sleep(0.1)
        return sorted(each["labels"]["alert_id"] for each in firing(alertmanager))

    assert firing_after(first, replace(first, id="a1")) == ["a0", "a1"]
    ended = replace(first, status="resolved", severity="critical", resolution="accepted", last_seen=START)
    assert firing_after(ended) == ["a1"]


def test_alerts_reach_every_receiver_and_a_dead_one_holds_nothing_up(pipeline, alertmanager):
    with StandIn() as server:
        server.answer = lambda path, _: (503 if path == "/hook" else 200, {})
        receivers = {"webhook": f"{server.url}/hook", "slack": f"{server.url}/slack", "alertmanager": alertmanager}
        tables = "".join(f'[delivery.{kind}]\nkind = "{kind}"\nurl = "{url}"\n' for kind, url in receivers.items())
        live = pipeline(f'page_url = "https://watch.example"\n{tables}{SHOP}')
        events = shop_events("a" * 40 + "bbbb" + "a" * 6)
        live.start()
        live.produce(events[: 43 * 200])
        opened = live.wait_for_alert(status="open")

        (fired,) = live.wait_until(lambda: firing(alertmanager), "Alertmanager to fire")
        assert (fired["labels"]["alert_id"], fired["labels"]["key"]) == (opened["id"], "north")
        assert fired["generatorURL"] == f"https://watch.example/alerts/{opened['id']}"
        assert opened["reasons"][0]["text"] in live.wait_until(lambda: server.taken("/slack"), "Slack")[0]["text"]

        live.produce(events[43 * 200 :])
        live.wait_until(lambda: firing(alertmanager) == [], "Alertmanager to resolve")
        live.stop()
        assert server.taken("/hook") == []

        server.answer = lambda *_: (200, {})
        live.drain()
        delivered = [each["event_id"] for body in server.taken("/hook") for each in body["alerts"]]
        assert delivered == [f"{opened['id']}-open", f"{opened['id']}-resolved"]
