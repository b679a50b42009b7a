"""Settings of the whole process, which the command line may make but a library should not."""

import atexit
import ctypes
import gc
import os
import sys
from contextlib import suppress
from typing import NoReturn

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def tune_process() -> None:
    """Call it before numpy is imported."""
    # Threads would make sums depend on the core count, and the matrices here are too small to gain from them.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Imports and models make many objects that live long, and few cycles.
    gc.set_threshold(100_000)
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # not glibc
            # Keep a batch's arrays for the next batch, rather than fault their pages in again.
            ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 2**25)
            ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 2**27)
            # With a heap for each thread, models that one thread frees make no room for those that another makes.
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def exit_process(status: int) -> NoReturn:
    """Runs Python's exit handlers, but not those of C libraries.

    OpenSSL's handler frees what librdkafka's threads still use, and the process then dies of a segmentation fault.
    """
    atexit._run_exitfuncs()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except BrokenPipeError:
            pass  # the reader has seen enough, as `head` does
        except OSError as error:
            os.write(2, f"Cannot write the output: {error.strerror}.\n".encode())
            status = status or 1
    os._exit(status)
