"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compiled on first use and cached on disk. No fast-math: a result must not depend on the machine's lanes.

    The cache watches only a kernel's own file. After editing one, touch the files of the kernels that call it.
    """
    return cast(F, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
