import os
import re
import sys

import pytest

from tests.support import SHOP


@pytest.fixture
def shop(pipeline, monkeypatch):
    """Makes a pipeline for the shop's events, with settings of its own.

    Its workers run on the Python in WORKER_PYTHON, if that is set, to show that a test fails on an earlier release.
    """
    if python := os.environ.get("WORKER_PYTHON"):
        monkeypatch.setattr(sys, "executable", python)

    def make(settings=""):
        known = re.sub(r"(keep_blocks|stall_after) = .*", "", settings) if python else settings
        return pipeline(f"{known}\n[kafka]\nshards = 2\n{SHOP}", partitions=1)

    return make
