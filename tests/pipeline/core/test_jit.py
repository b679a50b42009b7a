"""The cache of kernels, in a copy of the package that the tests edit."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from regimewatch import pipeline, schemas
from regimewatch.pipeline.core import kernel_store

CALLEE = """
from regimewatch.pipeline.core.jit import kernel
from regimewatch.schemas.numbers import OFFSET

@kernel
def callee(value):
    return value * {factor} + OFFSET
"""

CALLER = """
import json
import logging
import os
from regimewatch.pipeline.core import kernel_store
from regimewatch.pipeline.callee import callee
from regimewatch.pipeline.core.jit import kernel

@kernel
def caller(value):
    return callee(value)

logging.basicConfig(level="INFO", filename=os.environ.get("LOG", os.devnull))
print(json.dumps({"result": caller(10), "cached": bool(caller.stats.cache_hits)}))
if "PRECOMPILE" in os.environ:
    kernel_store.folder().mkdir(parents=True)
    kernel_store.save(caller, kernel_store.folder())
"""


@pytest.fixture
def package(tmp_path):
    root = tmp_path / "regimewatch"
    for original, name in ((pipeline, "pipeline"), (schemas, "schemas")):
        shutil.copytree(original.__path__[0], root / name, ignore=shutil.ignore_patterns("__pycache__", "precompiled"))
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


def test_compiling_is_announced_once_and_loading_is_not(package, tmp_path):
    for _ in range(2):
        call(package, LOG=str(log := tmp_path / "log"))
        assert log.read_text().count("Compiling kernels") == 1


def test_a_precompiled_kernel_serves_until_its_source_changes(package, tmp_path):
    call(package, PRECOMPILE="1", NUMBA_CACHE_DIR=str(tmp_path / "builder"))
    assert call(package) == {"result": 20, "cached": True}
    assert not [path for path in cache_files(package) if "precompiled" not in path.parts]

    (package / "schemas/numbers.py").write_text("OFFSET = 1")
    assert call(package) == {"result": 21, "cached": False}


LOAD_ALL = """
import sys
from numba.core.registry import cpu_target
from regimewatch.pipeline.core import kernel_store

for path in kernel_store.folder().iterdir():
    kernel_store._file_name = lambda *_: path.name
    assert kernel_store.load(None, (), cpu_target.target_context).entry_point
    print(path.name)
assert "scipy.linalg" not in sys.modules
"""


@pytest.mark.skipif(not kernel_store.folder().exists(), reason="`make test` precompiles the kernels")
def test_every_precompiled_kernel_links_without_numbas_compiler():
    loaded = subprocess.check_output([sys.executable, "-c", LOAD_ALL], timeout=120, text=True).split()
    assert sorted(loaded) == sorted(path.name for path in kernel_store.folder().iterdir()) != []


def test_a_processor_that_lacks_an_instruction_is_of_another_family(monkeypatch):
    monkeypatch.setattr("platform.machine", lambda: "x86_64")
    features = dict.fromkeys(kernel_store._X86_64_V3, True)
    monkeypatch.setattr("llvmlite.binding.get_host_cpu_features", lambda: features)
    assert kernel_store.processor() == "x86-64-v3"
    features["avx2"] = False
    assert kernel_store.processor() == "generic"
