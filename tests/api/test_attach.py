"""The pipeline in a user's own app, under the real `faust` command."""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import faust
import msgspec
import pytest
from confluent_kafka import Producer

import regimewatch
from tests.agents.checks import assert_equals_scan
from tests.support import SHOP, of_type, scan, shop_events

EXAMPLES = Path(__file__).parents[2] / "examples"
TABLE = {"kind": "events", "attributes": ["a"], "window": "1m"}


@contextmanager
def faust_worker(live, services, log, **variables):
    env = os.environ | services.env | {"APP_ID": f"{live.name}-app", "APP_CONFIG": str(live.config_file)}
    env |= {"PYTHONPATH": str(EXAMPLES), "PYTHONUNBUFFERED": "1", **variables}
    command = [Path(sys.executable).with_name("faust"), "-A", "faust_app", "worker", "--without-web", "-l", "info"]
    with log.open("a") as file, subprocess.Popen(command, env=env, cwd=log.parent, stdout=file, stderr=file) as worker:
        try:
            yield worker
        finally:
            worker.kill()


def heard(log, kind):
    return re.findall(rf"\b{kind} (?:open|resolved|of) .*\S", log.read_text())


@pytest.mark.integration
def test_the_example_app_runs_the_pipeline_and_hears_only_committed_messages(pipeline, services, tmp_path):
    live, records, log = pipeline(SHOP), shop_events(), tmp_path / "faust.log"
    expected = scan(SHOP, records)
    alerts, shifts = of_type(expected, "alert"), of_type(expected, "regime_shift")

    def wait(probe, what):
        live.wait_until(lambda: first.poll() is not None or probe(), what)
        assert first.poll() is None, log.read_text()

    with faust_worker(live, services, log) as first:
        live.produce(records[:3000])
        wait(lambda: heard(log, "shift"), "the first regime")
        ghost = Producer({"bootstrap.servers": live.brokers, "transactional.id": live.name, "log_level": 0})
        ghost.init_transactions(60)
        ghost.begin_transaction()
        ghost.produce(live.config.topic("alerts"), msgspec.json.encode(alerts[0] | {"key": "ghost"}))
        ghost.flush(60)
        ghost.abort_transaction(60)
        # A second worker makes the app rebalance, while batches are on their way through its agents.
        with faust_worker(live, services, log) as second:
            for start in range(3000, len(records), 100):
                live.produce(records[start : start + 100])
                time.sleep(0.08)
            wait(lambda: log.read_text().count("Worker ready") > 1, "the second worker")
            wait(lambda: len(set(heard(log, "alert"))) >= len(alerts), "the alerts")
            wait(lambda: len(heard(log, "shift")) >= len(shifts), "the shifts")
            for worker in (first, second):
                worker.send_signal(signal.SIGTERM)
            assert [worker.wait(120) for worker in (first, second)] == [0, 0], log.read_text()
    wanted = {
        f"alert {each['status']} at {each['raised_at'][11:16]}, north: {each['reasons'][0]['text']}" for each in alerts
    }
    assert set(heard(log, "alert")) == wanted
    assert "Traceback" not in log.read_text()
    live.drain()
    assert_equals_scan(live, expected)


@pytest.mark.integration
def test_a_pipeline_that_cannot_start_ends_the_app(pipeline, services, tmp_path):
    log, url = tmp_path / "faust.log", f"{services.database_url}_missing"
    with faust_worker(pipeline(SHOP), services, log, REGIMEWATCH_DATABASE_URL=url) as worker:
        assert worker.wait(120) != 0
    assert "Cannot use Postgres" in log.read_text()


HANGING_DETECTOR = """
import threading
from msgspec import Struct

class Hang:
    kinds, state_version, Options = ("events",), 1, type("Options", (Struct,), {})
    def __init__(self, context, options): pass
    def update(self, windows): threading.Event().wait()
    def dump(self): return {}
    def load(self, state, version): pass
"""


@pytest.mark.integration
@pytest.mark.slow
def test_a_step_that_never_returns_ends_the_app(pipeline, services, tmp_path):
    package = tmp_path / "hang-1.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Name: hang\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[regimewatch.detectors]\nhang = hang:Hang\n")
    (tmp_path / "hang.py").write_text(HANGING_DETECTOR)
    live, log = pipeline(f'stall_after = "5s"\n{SHOP}\n[streams.shop.detectors.hang]'), tmp_path / "faust.log"
    live.produce(shop_events())
    with faust_worker(live, services, log, PYTHONPATH=f"{EXAMPLES}{os.pathsep}{tmp_path}") as worker:
        live.wait_until(lambda: "Kafka and Postgres answer" in log.read_text(), "the worker to give up")
        assert worker.wait(40) != 0
    assert "The detect stage makes no progress" in log.read_text()


def test_the_apps_brokers_are_the_default(monkeypatch):
    def brokers(config):
        app = faust.App("a", broker="kafka://127.0.0.1:1;kafka://[::1]")
        regimewatch.attach(app, config)
        return app._children[0]._worker._config.kafka.brokers

    monkeypatch.delenv("REGIMEWATCH_BROKERS", raising=False)
    assert brokers(TABLE) == "127.0.0.1:1,[::1]:9092"
    assert brokers({"kafka": {"brokers": "127.0.0.1:2"}, "streams": {"s": TABLE}}) == "127.0.0.1:2"


def test_mistakes_are_reported_when_attaching():
    app = faust.App("a")
    with pytest.raises(regimewatch.ConfigError, match="Did you mean 'rate'"):
        regimewatch.attach(app, TABLE | {"detectors": {"rat": {}}})
    regimewatch.attach(app, TABLE)
    with pytest.raises(regimewatch.ConfigError, match="already has the pipeline"):
        regimewatch.attach(app, TABLE)
