import os
import signal
import stat
import subprocess
import sys
import sysconfig
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import pytest

from regimewatch.deploy.local import LocalServices
from regimewatch.deploy.ports import free_port
from regimewatch.schemas.errors import ServiceError
from tests.deploy.support import consume, eventually, processes_in, produce, sql

# The shared services are asked for even where unused: they skip or fail the test where none can run.
pytestmark = [pytest.mark.integration, pytest.mark.usefixtures("services")]

# Starts them in a thread that then ends, which they must survive.
OWNER = """
import pathlib, signal, sys, threading, time
from regimewatch.deploy.local import LocalServices

signal.signal(signal.SIGINT, signal.default_int_handler)
services = LocalServices(pathlib.Path(sys.argv[1]))
starter = threading.Thread(target=services.start)
starter.start()
starter.join()
try:
    print("ready", flush=True)
    time.sleep(600)
except KeyboardInterrupt:
    services.check()
    services.stop()
"""


@pytest.fixture
def owner(tmp_path):
    command = [sys.executable, "-c", OWNER, tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            yield process
        finally:
            process.kill()


def test_a_shell_can_source_the_private_env_file(services):
    script = '. "$0"; echo "$REGIMEWATCH_BROKERS" "$REGIMEWATCH_DATABASE_URL"'
    echoed = subprocess.check_output(["sh", "-c", script, services.directory / "env"], text=True)
    assert echoed.split() == [services.brokers, services.database_url]
    assert stat.S_IMODE(services.env_file.stat().st_mode) == 0o600


def test_only_three_loopback_ports_are_open(services):
    listening = []
    for process in processes_in(services.directory):
        if process.ppid() == os.getpid():
            (server,) = process.children()
            listening += [each.laddr for each in server.net_connections("all") if each.status == psutil.CONN_LISTEN]
    assert [address.ip for address in listening] == ["127.0.0.1"] * 3


def test_a_running_folder_refuses_a_second_user(services):
    second = LocalServices(services.directory)
    with pytest.raises(ServiceError, match="already running"):
        second.start()
    second.stop()
    assert services.env_file.exists()
    services.check()


def test_a_folder_that_cannot_be_made_is_explained(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ServiceError, match="Choose a folder"):
        LocalServices(tmp_path / "file" / "services").start()


def test_a_failed_start_leaves_no_process_and_no_stale_env_file(tmp_path):
    (tmp_path / "env").write_text("REGIMEWATCH_BROKERS=stale\n")
    (tmp_path / "postgres").touch()  # Fails with Kafka already launched.
    with pytest.raises(ServiceError, match="Postgres cannot start"):
        LocalServices(tmp_path).start()
    assert not processes_in(tmp_path)
    assert not (tmp_path / "env").exists()


def test_data_and_ports_outlast_crashes_and_restarts(tmp_path):
    tmp_path.chmod(0o700)
    directory = tmp_path / "a földer, with spaces"
    parents = [*directory.parents, *Path(sysconfig.get_path("platlib"), "package").parents]
    modes = [parent.stat().st_mode for parent in parents]

    with LocalServices(directory) as first:
        env = first.env
        produce(first.brokers, "kept", [b"one"])
        sql(first.database_url, "CREATE TABLE kept AS SELECT 1")
        for server in (first.kafka, first.postgres):
            server.kill()
            with pytest.raises(ServiceError, match=f"{server.name} has stopped: it was killed"):
                first.check()
            server.start()
        assert first.env == env
        assert processes_in(directory)
    assert not processes_in(directory)
    assert not first.env_file.exists()

    with LocalServices(directory) as second:
        assert second.env == env
        assert consume(second.brokers, "kept") == [b"one"]
        assert sql(second.database_url, "TABLE kept") == [(1,)]
    assert [parent.stat().st_mode for parent in parents] == modes
    assert urlsplit(second.database_url).password not in second.postgres.log.read_text()


def test_ctrl_c_reaches_only_the_owner_which_stops_both_cleanly(tmp_path, owner):
    os.killpg(owner.pid, signal.SIGINT)
    assert owner.wait(120) == 0
    assert not processes_in(tmp_path)
    assert (tmp_path / "kafka" / "data" / ".kafka_cleanshutdown").exists()
    assert "database system is shut down" in (tmp_path / "postgres" / "server.log").read_text()


def test_servers_do_not_outlive_a_killed_owner(tmp_path, owner):
    assert processes_in(tmp_path)
    owner.kill()
    assert eventually(lambda: not processes_in(tmp_path))


def test_extra_properties_add_a_listener_and_keep_its_secret(tmp_path):
    address, password = f"127.0.0.1:{free_port()}", "pässword"
    login = f'org.apache.kafka.common.security.plain.PlainLoginModule required user_ann="{password}";'
    properties = {
        "listeners": f"SECURE://{address}",
        "advertised.listeners": f"SECURE://{address}",
        "listener.security.protocol.map": "SECURE:SASL_PLAINTEXT",
        "listener.name.secure.sasl.enabled.mechanisms": "PLAIN",
        "listener.name.secure.plain.sasl.jaas.config": login,
    }
    sasl = {"security.protocol": "SASL_PLAINTEXT", "sasl.mechanism": "PLAIN", "sasl.username": "ann"}
    with LocalServices(tmp_path, kafka_properties=properties) as local:
        produce(address, "secured", [b"one"], **sasl, **{"sasl.password": password})
        assert consume(local.brokers, "secured") == [b"one"]
    assert "user_ann" not in local.kafka.log.read_text()
