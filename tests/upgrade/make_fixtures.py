"""Installs the release from git, with its own constraints, and has it write the fixtures."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASE = "1b6a56e"
ROOT = Path(__file__).parents[2]


def install_release(folder):
    archive = subprocess.check_output(["git", "archive", "--prefix=source/", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
    python = folder / "venv/bin/python"
    install = [python, "-m", "pip", "install", "--quiet", "--constraint", "constraints.txt", ".[deep]"]
    subprocess.run(install, cwd=folder / "source", check=True)
    return python


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", type=Path, help="one that already has the release, with its extra `deep`")
    python = parser.parse_args().python
    os.environ.pop("PYTHONPATH", None)
    with tempfile.TemporaryDirectory() as folder:
        python = python.absolute() if python else install_release(Path(folder))
        subprocess.run([python, "-m", "tests.upgrade.release"], cwd=ROOT, check=True)


if __name__ == "__main__":
    main()
