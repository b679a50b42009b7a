"""An operator in real Chromium, and a running worker that obeys."""

import httpx
import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from regimewatch.console.web.server import serving
from regimewatch.schemas.connections import Postgres
from tests.agents.stages.delivery.receivers import StandIn, delivered
from tests.console.web.browsing import settled
from tests.pipeline.meters import METERS, meters

pytestmark = pytest.mark.integration
TOKEN = "a-token-for-this-test"
NOTE = '<img src=x onerror="window.ran=1"> on it'


def test_acknowledge_snooze_close_and_retire(pipeline, page, errors):
    def faults(n, t):
        return -40 * (n < 12) * (t >= 150) + 40 * (n == 12) * (t >= 150)

    records = meters(13, 260, faults)
    with StandIn() as server:
        hook = f'[delivery.hook]\nkind = "webhook"\nurl = "{server.url}"\nsend = "incidents"\nremind_after = "1s"\n'
        live = pipeline(hook + METERS)
        live.start()
        live.produce(records[: 170 * 13])
        sag, swell = (
            live.wait_until(lambda n=n: delivered(server, "/", key_count=n), "an incident")[0]["id"] for n in (12, 1)
        )

        def reminders(incident):
            return sum(bool(each["last_sent_at"]) for each in delivered(server, "/", id=incident))

        def wait_for_reminders(incident, more):
            wanted = reminders(incident) + more
            live.wait_until(lambda: reminders(incident) >= wanted, f"reminders of {incident}", 60)

        def is_spared(incident, witness):
            """The other incident's reminders show that the worker is sending them meanwhile."""
            wait_for_reminders(witness, 2)
            before = reminders(incident)
            wait_for_reminders(witness, 3)
            return reminders(incident) == before

        with serving(replace(live.config, postgres=Postgres(url=live.database_url)), TOKEN) as url:
            assert httpx.post(f"{url}/api/incidents/{sag}/close", json={}, trust_env=False).status_code == 401
            page.goto(url)
            page.get_by_label("Token").fill(TOKEN)
            page.get_by_label("Token").press("Enter")
            page.locator("section:has-text('Open incidents') tr:has-text('12 keys') a").click()
            settled(page, "volts")
            assert "401" in errors.pop()
            assert not is_spared(sag, swell)

            page.get_by_label("Snooze for").select_option("4h")
            page.get_by_role("button", name="Snooze").click()
            expect(page.locator(".facts")).to_contain_text("snoozed")
            assert is_spared(sag, swell)
            page.get_by_label("Snooze for").select_option("0s")
            page.get_by_role("button", name="Snooze").click()
            wait_for_reminders(sag, 2)

            page.get_by_label("Why").fill(NOTE)
            page.get_by_role("button", name="Acknowledge").click()
            expect(page.locator(".facts")).to_contain_text("acknowledged")
            expect(page.locator("td[data-label=Why]").first).to_have_text(NOTE)
            settled(page, "volts")
            assert is_spared(sag, swell)

            page.get_by_role("button", name="Close as the new normal").click()
            expect(page.locator(".facts")).to_contain_text("accepted, not back to usual")
            expect(page.get_by_role("button", name="Acknowledge")).to_be_hidden()
            live.wait_until(
                lambda: delivered(server, "/", id=sag, resolution="accepted", note=NOTE), "the receiver to hear of it"
            )

            page.goto(f"{url}/timeline?stream=meters&key=d12")
            page.get_by_role("button", name="Retire this key").click()
            live.wait_until(lambda: delivered(server, "/", id=swell, resolution="retired"), "the key to retire")
            page.get_by_role("link", name="Overview").click()
            expect(page.locator("section:has(input) tbody tr")).to_have_count(12)
            page.close()

        # The meters stay low, and that is now their usual.
        live.produce(each for each in records[170 * 13 :] if each["device"] != "d12")
        live.drain()
        assert [each["status"] for each in live.query("TABLE incidents")] == ["resolved"] * 2
