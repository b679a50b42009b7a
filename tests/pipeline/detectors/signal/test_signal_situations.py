"""Everyday situations, through the engine and its alert policy."""

import pytest

from benchmarks.sensors.situations import SITUATIONS, problems


@pytest.mark.parametrize("name", SITUATIONS)
def test_each_has_the_right_result(name):
    assert [problems(name, seed) for seed in (1, 2, 3)] == [[], [], []]
