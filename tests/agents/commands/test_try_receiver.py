import json
import subprocess
import sys

import pytest

from regimewatch.schemas import config
from regimewatch.schemas.errors import ConfigError
from tests.agents.stages.delivery.receivers import StandIn
from tests.support import SHOP


@pytest.fixture
def server():
    with StandIn() as stand_in:
        yield stand_in


def run(folder, table, name="team"):
    (folder / "regimewatch.toml").write_text(f"{table}\n{SHOP}")
    command = [sys.executable, "-m", "regimewatch.console", "test-receiver", name]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


@pytest.mark.parametrize("kind", ["webhook", "slack", "teams", "pagerduty", "alertmanager"])
def test_each_kind_gets_one_alert_that_its_filters_would_pass(server, tmp_path, kind):
    key = 'routing_key = "k"' if kind == "pagerduty" else ""
    done = run(tmp_path, f'[delivery.team]\nkind = "{kind}"\nurl = "{server.url}"\nmin_severity = "critical"\n{key}')
    assert done.returncode == 0, done.stderr
    ((_, _, body, _),) = server.requests
    assert "Nothing is wrong" in json.dumps(body)
    assert "critical" in json.dumps(body).lower()


def test_a_refusal_gives_its_cause_and_not_the_url(server, tmp_path):
    server.answer = lambda *_: (403, {})
    done = run(tmp_path, f'[delivery.team]\nkind = "slack"\nurl = "{server.url}/secret"')
    assert (done.returncode, done.stdout) == (1, "")
    assert "it answered 403" in done.stderr
    assert "secret" not in done.stderr


def test_a_mistyped_name_gets_the_nearest(server, tmp_path):
    done = run(tmp_path, f'[delivery.team]\nkind = "slack"\nurl = "{server.url}"', "taem")
    assert (done.returncode, server.requests) == (2, [])
    assert "'team'" in done.stderr


@pytest.mark.parametrize(
    ("table", "problem"),
    [
        ('kind = "teams"', "`url` is missing"),
        ('kind = "pagerduty"', "`routing_key` is missing"),
        ('kind = "slack"\nrouting_key = "k"', "`routing_key` is for PagerDuty"),
    ],
)
def test_a_receiver_that_lacks_a_setting_is_refused(table, problem):
    with pytest.raises(ConfigError, match=problem):
        config.parse(f"[delivery.team]\n{table}\n{SHOP}")


def test_a_receiver_of_incidents_gets_an_incident(server, tmp_path):
    done = run(tmp_path, f'[delivery.team]\nkind = "webhook"\nurl = "{server.url}"\nsend = "incidents"')
    assert "took the test incident" in done.stdout
    assert [each["keys"] for each in server.taken("/")[0]["incidents"]] == [["test"]]
