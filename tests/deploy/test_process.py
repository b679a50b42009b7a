import subprocess
import sys

import psutil
import pytest

from regimewatch.deploy.process import Process
from tests.deploy.support import eventually, processes_in


def test_the_cause_comes_from_this_run_alone(tmp_path):
    log = tmp_path / "log"
    log.write_text("ERROR from an earlier run\n")
    process = Process(["sh", "-c", "echo starting; echo FATAL disk full; echo bye; exit 3"], log)
    assert process.wait() == 3
    assert process.cause() == "FATAL disk full"


def test_a_missing_program_is_named(tmp_path):
    process = Process([tmp_path / "absent"], tmp_path / "log")
    assert process.wait() == 127
    assert f"cannot run {tmp_path / 'absent'}" in process.cause()


@pytest.mark.skipif(sys.platform != "linux", reason="needs the parent-death signal")
def test_a_killed_guard_takes_its_command_along(tmp_path):
    process = Process(["sh", "-c", "echo $PPID; exec sleep 600"], tmp_path / "log")
    assert eventually(process.output)
    psutil.Process(int(process.output())).kill()
    process.wait()
    assert eventually(lambda: not processes_in(tmp_path))


def test_a_command_does_not_outlive_a_killed_owner(tmp_path):
    script = "import pathlib, sys; from regimewatch.deploy.process import Process; "
    script += "Process(['sh', '-c', 'echo up; exec sleep 600'], pathlib.Path(sys.argv[1])); input()"
    (log := tmp_path / "log").touch()
    with subprocess.Popen([sys.executable, "-c", script, log], stdin=subprocess.PIPE) as owner:
        assert eventually(log.read_text) == "up\n"
        assert processes_in(tmp_path)
        owner.kill()
    assert eventually(lambda: not processes_in(tmp_path))
