import os
import re
import subprocess
import sys

import httpx
import pytest

from regimewatch.console.web.access import read_token
from regimewatch.console.web.server import run_serve
from regimewatch.schemas import config
from regimewatch.schemas.errors import ConfigError, ServiceError, UsageError
from tests.console.web.site import CONFIG

pytestmark = pytest.mark.integration
TOKEN = "a-token-for-this-test"
NAME = "/api/regime/name?stream=pumps&regime=1"


@pytest.fixture(autouse=True)
def no_token(monkeypatch):
    for variable in ("REGIMEWATCH_TOKEN", "REGIMEWATCH_TOKEN_FILE"):
        monkeypatch.delenv(variable, raising=False)


@pytest.mark.parametrize(
    ("host", "status"),
    [("localhost:1", 200), ("[::1]:1", 200), ("other.test", 400), ("127.0.0.1.other.test", 400), ("[", 400)],
)
def test_without_a_token_only_loopback_names_are_answered(client, host, status):
    assert client.get("/api/streams", headers={"Host": host}).status_code == status


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 200),
        ({"Origin": "http://other.test"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Content-Type": "text/plain"}, 415),
    ],
)
def test_writes_from_other_sites_are_refused(client, headers, status):
    assert client.put(NAME, json={"name": None}, headers=headers).status_code == status


def test_a_large_body_is_refused(client):
    assert client.put(NAME, json={"name": "x" * 40_000}).status_code == 413


def test_the_policy_allows_nothing_inline_or_foreign(client):
    policy = client.get("/").headers["Content-Security-Policy"]
    assert "default-src 'none'; script-src 'self';" in policy
    assert "unsafe" not in policy


def test_another_address_needs_a_token():
    with pytest.raises(UsageError, match="REGIMEWATCH_TOKEN"):
        run_serve(config.parse(CONFIG), "0.0.0.0:0")


def test_a_taken_port_is_explained(settings, url):
    with pytest.raises(ServiceError, match="--listen"):
        run_serve(settings, url.removeprefix("http://"))


def test_a_short_token_is_refused(monkeypatch):
    monkeypatch.setenv("REGIMEWATCH_TOKEN", "short")
    with pytest.raises(ConfigError, match="16 or more"):
        read_token()


def test_serve_asks_for_its_token_and_never_shows_it(postgres, database, tmp_path):
    (tmp_path / "regimewatch.toml").write_text(CONFIG)
    (tmp_path / "token").write_text(TOKEN + "\n")
    env = os.environ | {"REGIMEWATCH_DATABASE_URL": postgres.url, "REGIMEWATCH_TOKEN_FILE": "token"}
    command = [sys.executable, "-m", "regimewatch.console", "serve", "--listen", "0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=tmp_path, env=env, **pipes) as server:
        try:
            url = re.search(r"http://\S+", server.stdout.readline())[0]
            with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
                assert client.get("/api/keys", params={"token": TOKEN}).status_code == 401
                assert client.get("/api/keys", headers={"Authorization": "Bearer wrong"}).status_code == 401
                bearer = {"Authorization": f"Bearer {TOKEN}", "Host": "proxy.test"}
                assert client.get("/api/keys", headers=bearer).status_code == 200
                assert TOKEN not in client.post("/api/session", json={"tokn": TOKEN}).text
                assert client.post("/api/session", json={"token": "wrong"}).status_code == 401
                assert TOKEN not in client.post("/api/session", json={"token": TOKEN}).headers["Set-Cookie"]
                assert client.get("/api/keys").status_code == 200
        finally:
            server.terminate()
        assert TOKEN not in server.stdout.read()
    assert server.returncode == 0
