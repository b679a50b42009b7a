"""The kernels that a wheel carries, compiled, so that a first run need not wait for them.

They suit one source, one Python, one numba and one family of processors. Anywhere else they are passed over, and
numba compiles its own. `pipeline/precompile.py` fills the store.
"""

import hashlib
import pickle
import platform
import sys
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba.core import compiler, serialize
from numba.core.runtime.nrt import rtsys

from regimewatch import pipeline, schemas

ROOT = Path(__file__).with_name("precompiled")
_X86_64_V3 = ("avx", "avx2", "bmi", "bmi2", "cx16", "f16c", "fma", "lzcnt", "movbe", "popcnt", "sse4.2", "xsave")
"""The x86-64 psABI's third level, which servers have had since 2015."""

_results: Any = compiler.CompileResult  # it carries no annotations
_serialize: Any = serialize
_runtime: Any = rtsys


@cache
def source_digest() -> str:
    """Of all that a kernel can import. A compiled kernel holds a copy of every kernel and constant that it uses."""
    digest = hashlib.sha256()
    for package in (pipeline, schemas):
        folder = Path(package.__path__[0])
        for path in sorted(folder.rglob("*.py")):
            if path.is_file():  # An editor's lock file is a link to nowhere.
                digest.update(path.relative_to(folder).as_posix().encode())
                digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()[:16]


def processor() -> str:
    """LLVM's name for this one's family. An image or a wheel seldom runs on the very model that built it."""
    features = llvmlite.binding.get_host_cpu_features() if platform.machine() == "x86_64" else {}
    return "x86-64-v3" if all(map(features.get, _X86_64_V3)) else "generic"


@cache
def folder() -> Path:
    """Where the kernels that suit this process would be."""
    tools = f"{sys.implementation.cache_tag}-numba{numba.__version__}-llvmlite{llvmlite.__version__}"
    return ROOT / f"{source_digest()}-{tools}-{sys.platform}-{platform.machine()}-{processor()}"


def load(function: Callable[..., Any], types: tuple[Any, ...], target_context: Any) -> Any:
    """numba's result for these types of argument, or None."""
    try:
        data = (folder() / _file_name(function, types)).read_bytes()
    except OSError:
        return None
    # Machine code needs only numba's runtime. numba's own cache also imports the compiler, and SciPy with it.
    _runtime.initialize(target_context)
    return _results._rebuild(target_context, *pickle.loads(zlib.decompress(data)))


def save(dispatcher: Any, target: Path) -> None:
    """Each form of a kernel that this process has compiled."""
    for types, result in dispatcher.overloads.items():
        data = zlib.compress(_serialize.dumps(result._reduce()))
        (target / _file_name(dispatcher.py_func, types)).write_bytes(data)


def _file_name(function: Callable[..., Any], types: tuple[Any, ...]) -> str:
    digest = hashlib.sha256(f"{function.__module__} {list(map(str, types))}".encode()).hexdigest()[:16]
    return f"{function.__qualname__}-{digest}.nbc"
