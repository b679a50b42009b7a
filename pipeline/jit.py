"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compiled on first use and cached on disk. No fast-math: a result must not depend on the machine's lanes."""
    return cast(F, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
