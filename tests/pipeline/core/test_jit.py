"""The cache of kernels, in a copy of the package that the tests edit."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from regimewatch import pipeline, schemas

CALLEE = """
from regimewatch.pipeline.core.jit import kernel
from regimewatch.schemas.numbers import OFFSET

@kernel
def callee(value):
    return value * {factor} + OFFSET
"""

CALLER = """
import json
from regimewatch.pipeline.callee import callee
from regimewatch.pipeline.core.jit import kernel

@kernel
def caller(value):
    return callee(value)

print(json.dumps({"result": caller(10), "cached": bool(caller.stats.cache_hits)}))
"""


@pytest.fixture
def package(tmp_path):
    root = tmp_path / "regimewatch"
    for original, name in ((pipeline, "pipeline"), (schemas, "schemas")):
        shutil.copytree(original.__path__[0], root / name, ignore=shutil.ignore_patterns("__pycache__"))
    (root / "__init__.py").touch()  # So that the copy hides the installed package.
    (root / "schemas/numbers.py").write_text("OFFSET = 0")
    (root / "pipeline/callee.py").write_text(CALLEE.format(factor=2))
    (root / "pipeline/caller.py").write_text(CALLER)
    return root


def call(package, **variables):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    command = [sys.executable, "-B", "-m", "regimewatch.pipeline.caller"]
    return json.loads(subprocess.check_output(command, cwd=package.parent, env=inherited | variables, timeout=120))


def cache_files(folder):
    return list(folder.rglob("*.nb[ic]"))


def test_a_kernel_follows_an_edit_to_one_that_it_calls(package):
    assert call(package) == {"result": 20, "cached": False}
    assert call(package) == {"result": 20, "cached": True}
    before = cache_files(package)

    (package / "pipeline/callee.py").write_text("\n" + CALLEE.format(factor=3))
    assert call(package) == {"result": 30, "cached": False}
    assert len(cache_files(package)) == len(before)


def test_a_kernel_in_a_chosen_folder_follows_an_edit_to_a_constant(package, tmp_path):
    chosen = tmp_path / "chosen"
    assert call(package, NUMBA_CACHE_DIR=str(chosen))["result"] == 20
    before = cache_files(chosen)

    (package / "schemas/numbers.py").write_text("OFFSET = 1")
    assert call(package, NUMBA_CACHE_DIR=str(chosen))["result"] == 21
    assert len(cache_files(chosen)) == len(before) > 0
    assert not cache_files(package)


def test_a_read_only_install_caches_in_the_home_folder_or_not_at_all(package, tmp_path):
    # A file in the folder's place stops root too, which permissions would not.
    blocked = package / "pipeline/__pycache__"
    blocked.touch()
    assert call(package, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == {"result": 20, "cached": False}

    home = tmp_path / "home"
    assert call(package, HOME=str(home), XDG_CACHE_HOME=str(home))["result"] == 20
    assert cache_files(home)
