"""How kernels are compiled and cached.

A compiled kernel holds a copy of every kernel and constant that it uses, but numba checks only the kernel's own file
for changes. So our cache files carry a digest of all the source that a kernel can import: `pipeline` and `schemas`.
"""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching

from regimewatch import pipeline, schemas

log = logging.getLogger("regimewatch")

F = TypeVar("F", bound=Callable[..., Any])

_numba: Any = caching  # it carries no annotations


def _source_digest() -> str:
    digest = hashlib.sha256()
    for package in (pipeline, schemas):
        folder = Path(package.__path__[0])
        for path in sorted(folder.rglob("*.py")):
            if path.is_file():  # An editor's lock file is a link to nowhere.
                digest.update(path.relative_to(folder).as_posix().encode())
                digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()[:16]


_INNER: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
_ANY_SOURCE = "regimewatch-"
_THIS_SOURCE = f"{_ANY_SOURCE}{_source_digest()}-"


class _CacheNames(_numba.CompileResultCacheImpl):  # type: ignore[misc]
    """Puts the digest in the file names, so that two versions that run at once never write the same file."""

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return f"{_THIS_SOURCE}{super().get_filename_base(fullname, abiflags)}"


@cache
def _announce() -> None:
    log.info("Compiling kernels for this machine, which can take a minute. They are kept for later runs")


class _Cache(_numba.FunctionCache):  # type: ignore[misc]
    """numba's cache, in the folder that numba chooses. Saving a kernel clears out what other source left there."""

    _impl_class = _CacheNames

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if (compiled := super().load_overload(sig, target_context)) is None:
            _announce()
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        for path in Path(self.cache_path).glob(f"{_ANY_SOURCE}*.nb[ic]"):
            if not path.name.startswith(_THIS_SOURCE):
                with suppress(OSError):  # Another process was quicker, or the file is another user's.
                    path.unlink()
        super().save_overload(sig, data)


def kernel(function: F) -> F:
    """Compiled on first use and cached on disk. No fast-math: a result must not depend on the machine's lanes."""
    compiled: Any = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError):  # No folder can be written, so every process compiles for itself.
        compiled._cache = _Cache(function)  # What cache=True does, with our class.
    return cast(F, compiled)


def inner(function: F) -> F:
    """For a function that only kernels call and that allocates nothing.

    Leaving out Python's wrappers saves compile time, and leaving out reference counts saves time in each call.
    """
    return cast(F, numba.njit(**_INNER)(function))


def hot(function: F) -> F:
    """An `inner` function that is compiled into each caller, since a call would cost more than its work."""
    return cast(F, numba.njit(forceinline=True, **_INNER)(function))
