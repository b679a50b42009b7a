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
from regimewatch.schemas.errors import ServiceError
from tests.deploy.support import consume, processes_in, produce, sql

# The shared services are asked for even where unused: they skip or fail the test where none can run.
pytestmark = [pytest.mark.integration, pytest.mark.usefixtures("local_services")]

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


def test_a_shell_can_source_the_private_env_file(local_services):
    script = '. "$0"; echo "$REGIMEWATCH_BROKERS" "$REGIMEWATCH_DATABASE_URL"'
    echoed = subprocess.check_output(["sh", "-c", script, local_services.directory / "env"], text=True)
    assert echoed.split() == [local_services.brokers, local_services.database_url]
    assert stat.S_IMODE(local_services.env_file.stat().st_mode) == 0o600


def test_only_three_loopback_ports_are_open(local_services):
    listening = []
    for process in processes_in(local_services.directory):
        if process.ppid() == os.getpid():
            (server,) = process.children()
            listening += [each.laddr for each in server.net_connections("all") if each.status == psutil.CONN_LISTEN]
    assert [address.ip for address in listening] == ["127.0.0.1"] * 3


def test_a_running_folder_refuses_a_second_user(local_services):
    second = LocalServices(local_services.directory)
    with pytest.raises(ServiceError, match="already running"):
        second.start()
    second.stop()
    assert local_services.env_file.exists()
    local_services.check()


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


def test_data_and_ports_outlast_a_crash_and_ctrl_c_stops_cleanly(tmp_path):
    tmp_path.chmod(0o700)
    directory = tmp_path / "a földer, with spaces"
    parents = [*directory.parents, *Path(sysconfig.get_path("platlib"), "package").parents]
    modes = [parent.stat().st_mode for parent in parents]

    with LocalServices(directory) as first:
        env = first.env_file.read_text()
        produce(first.brokers, "kept", [b"one"])
        sql(first.database_url, "CREATE TABLE kept AS SELECT 1")
        for server in (first.postgres, first.kafka):
            server.kill()
            with pytest.raises(ServiceError, match=f"{server.name} has stopped: it was killed"):
                first.check()

    command = [sys.executable, "-c", OWNER, directory]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True) as owner:
        try:
            assert owner.stdout.readline() == "ready\n"
            assert first.env_file.read_text() == env
            assert consume(first.brokers, "kept") == [b"one"]
            assert sql(first.database_url, "TABLE kept") == [(1,)]
            assert processes_in(directory)
            os.killpg(owner.pid, signal.SIGINT)  # must reach only the owner, which checks that both still run
            assert owner.wait(120) == 0
        finally:
            owner.kill()

    assert not processes_in(directory)
    assert not first.env_file.exists()
    assert (directory / "kafka" / "data" / ".kafka_cleanshutdown").exists()
    assert "database system is shut down" in first.postgres.log.read_text()
    assert urlsplit(first.database_url).password not in first.postgres.log.read_text()
    assert [parent.stat().st_mode for parent in parents] == modes
