"""How the command's process ends."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's C library and /dev/full")

# `abort` stands in for OpenSSL's exit handler, which crashes only when it meets a thread in a TLS handshake.
COMMAND = """
import atexit, ctypes
libc = ctypes.CDLL(None)
libc["__cxa_atexit"](libc.abort, None, None)
atexit.register(print, "Python's handler ran")
from regimewatch.console.cli import main
main()
"""


@pytest.mark.parametrize(("arguments", "status"), [(["--help"], 0), (["status", "--config", "missing.toml"], 1)])
def test_the_command_ends_without_the_exit_handlers_of_c_libraries(arguments, status, tmp_path):
    done = subprocess.run([sys.executable, "-c", COMMAND, *arguments], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    assert done.stdout.endswith("Python's handler ran\n")


def test_output_that_cannot_be_written_is_a_failure(monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    command = "from regimewatch.console.runtime import exit_process; print('an alert'); exit_process(0)"
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([sys.executable, "-c", command], stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert "No space left" in done.stderr
