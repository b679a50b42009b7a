"""How the parts of the one kernel are compiled."""

from typing import cast

import numba

from regimewatch.pipeline.jit import F


def inner(function: F) -> F:
    """For a function that only kernels call and that allocates nothing.

    Leaving out Python's wrappers saves compile time, and leaving out reference counts saves time in each call.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(F, numba.njit(error_model="numpy", **options)(function))  # type: ignore[call-overload]
