"""The plugin as a user meets it: in a pytest run of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.deploy.engine import mock_engine
from tests.support import SHOP

EXAMPLES = Path(__file__).parents[2] / "examples"

# Spares each run the start of a broker.
SHARED = """
import os, types, pytest

@pytest.fixture(scope="session")
def regimewatch_services():
    return types.SimpleNamespace(brokers=os.environ["BROKERS"], database_url=os.environ["URL"])
"""


def run_pytest(folder, test, *arguments, **env):
    (folder / "test_user.py").write_text(test)
    command = [sys.executable, "-m", "pytest", "-q", "-p", "regimewatch", *arguments]
    own = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "HOME": str(folder), "DOCKER_HOST": f"unix://{folder}/absent"}
    done = subprocess.run(command, cwd=folder, env=os.environ | own | env, capture_output=True, text=True, timeout=300)
    return done.stdout + done.stderr


@pytest.mark.integration
def test_the_example_and_the_marker(tmp_path, services):
    (tmp_path / "conftest.py").write_text(SHARED)
    (tmp_path / "below").mkdir()
    shutil.copy(EXAMPLES / "test_example.py", tmp_path / "below")
    shutil.copy(EXAMPLES / "regimewatch.toml", tmp_path)
    (tmp_path / "shop.toml").write_text(SHOP)
    test = f"""
import pytest

@pytest.mark.regimewatch({SHOP!r}, workers=0)
def test_text(regimewatch):
    assert (list(regimewatch.config.streams), regimewatch.workers) == (["shop"], [])

@pytest.mark.regimewatch("shop.toml", workers=0)
def test_file(regimewatch):
    assert list(regimewatch.config.streams) == ["shop"]
"""
    output = run_pytest(tmp_path, test, "--strict-markers", BROKERS=services.brokers, URL=services.database_url)
    assert "3 passed in" in output, output


def test_an_unrelated_run_loads_nothing_else(tmp_path):
    test = """
import sys

def test_modules():
    heavy = ("regimewatch.", "confluent_kafka", "psycopg", "docker", "testcontainers", "numpy")
    loaded = {name for name in sys.modules if name.startswith(heavy)}
    assert loaded == {"regimewatch.deploy", "regimewatch.deploy.pytest_plugin"}
"""
    assert "1 passed in" in (output := run_pytest(tmp_path, test)), output


def test_a_missing_configuration_or_engine_is_explained(tmp_path):
    test = "def test_a(regimewatch): pass\ndef test_b(regimewatch_services): pass"
    output = run_pytest(tmp_path, test, "--regimewatch-services=containers", "--tb=short")
    assert "There is no regimewatch.toml" in output
    assert "Containers were asked for, but no Docker engine answers" in output
    assert "2 errors" in output


def test_containers_are_chosen_when_an_engine_answers(tmp_path):
    test = """
import re

def test_addresses(regimewatch_services):
    assert regimewatch_services.brokers == "127.0.0.1:49093"
    assert re.fullmatch(r"postgresql://\\w+:\\w{32}@127.0.0.1:45432/\\w+", regimewatch_services.database_url)
"""
    with mock_engine() as engine:
        settings = {"TESTCONTAINERS_RYUK_DISABLED": "true", "TESTCONTAINERS_CONNECTION_MODE": "docker_host"}
        output = run_pytest(tmp_path, test, DOCKER_HOST=engine.url, **settings)
    assert "1 passed in" in output, output
    postgres, kafka = engine.created
    assert postgres["HostConfig"]["PortBindings"] == {"5432/tcp": [{"HostIp": "127.0.0.1", "HostPort": ""}]}
    assert kafka["HostConfig"]["PortBindings"] == {"9093/tcp": [{"HostIp": "127.0.0.1", "HostPort": ""}]}
    assert "KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR=1" in kafka["Env"]
    assert sorted(engine.removed) == ["1", "2"]
