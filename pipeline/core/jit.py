"""How kernels are compiled and cached.

numba checks only a kernel's own file for changes. So our cache files carry a digest of all that it can import.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching

from regimewatch.pipeline.core import kernel_store

log = logging.getLogger("regimewatch")

F = TypeVar("F", bound=Callable[..., Any])

KERNELS: list[Any] = []
"""Those of the modules that have been imported."""

_numba: Any = caching  # it carries no annotations

_INNER: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
_ANY_SOURCE = "regimewatch-"
_THIS_SOURCE = f"{_ANY_SOURCE}{kernel_store.source_digest()}-"


class _CacheNames(_numba.CompileResultCacheImpl):  # type: ignore[misc]
    """Puts the digest in the file names, so that two versions that run at once never write the same file."""

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return f"{_THIS_SOURCE}{super().get_filename_base(fullname, abiflags)}"


class _DiskCache(_numba.FunctionCache):  # type: ignore[misc]
    """numba's cache, in the folder that numba chooses. Saving a kernel clears out what other source left there."""

    _impl_class = _CacheNames

    def save_overload(self, sig: Any, data: Any) -> None:
        for path in Path(self.cache_path).glob(f"{_ANY_SOURCE}*.nb[ic]"):
            if not path.name.startswith(_THIS_SOURCE):
                with suppress(OSError):  # Another process was quicker, or the file is another user's.
                    path.unlink()
        super().save_overload(sig, data)


class _Cache(_numba.NullCache):  # type: ignore[misc]
    """Looks for a kernel among those that were installed, and then among those that an earlier run compiled."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def _disk(self) -> Any:
        try:
            return _DiskCache(self._function)
        except RuntimeError:  # No folder can be written, so every process compiles for itself.
            return _numba.NullCache()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        compiled = kernel_store.load(self._function, sig, target_context)
        if compiled is None and (compiled := self._disk.load_overload(sig, target_context)) is None:
            log.debug("Compiling %s.%s", self._function.__module__, self._function.__qualname__)
            _announce()
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        self._disk.save_overload(sig, data)


@cache
def _announce() -> None:
    log.info("Compiling kernels for this machine. That can take a minute, and they are kept for later runs")


def kernel(function: F) -> F:
    """Compiled on first use and cached on disk. No fast-math: a result must not depend on the machine's lanes."""
    compiled: Any = numba.njit(nogil=True, error_model="numpy")(function)
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        compiled._cache = _Cache(function)  # What cache=True does, with our class.
        KERNELS.append(compiled)
    return cast(F, compiled)


def inner(function: F) -> F:
    """For a function that only kernels call and that allocates nothing.

    Leaving out Python's wrappers saves compile time, and leaving out reference counts saves time in each call.
    """
    return cast(F, numba.njit(**_INNER)(function))


def hot(function: F) -> F:
    """An `inner` function that is compiled into each caller, since a call would cost more than its work."""
    return cast(F, numba.njit(forceinline=True, **_INNER)(function))
