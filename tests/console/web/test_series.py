import numpy as np
import pytest

from regimewatch.console.web.series import Slots, compare, series, slots_of
from regimewatch.pipeline.tensors import SensorWindows


@pytest.mark.parametrize("count", [101, 1000, 99_991])
def test_thinning_keeps_spikes_and_ends(count):
    values = np.random.default_rng(0).normal(size=count)
    values[[7, count - 2]] = 50, -50
    drawn = series("x", np.arange(count) * 1000, values, 100)
    points = dict(zip(drawn.times, drawn.values, strict=True))
    assert len(drawn.times) <= 102
    assert (points[7], points[count - 2]) == (50, -50)
    assert drawn.times == sorted(drawn.times)
    assert (drawn.times[0], drawn.times[-1]) == (0, count - 1)


def test_a_silence_breaks_the_line():
    drawn = series("x", np.array([0, 1, 2, 50, 51]) * 1000, np.arange(5.0), 100)
    assert drawn.values == [0, 1, 2, None, 3, 4]


def test_slots_follow_their_window_and_skip_the_empty():
    values = np.array([[0, 1], [0, np.nan], [0, 3], [0, 4]])
    run = SensorWindows(np.array([100, 500]), np.array([130, 510]), np.array([0, 3, 4]), values)
    slots = slots_of([(["a", "b"], run), (["a", "older"], run)], "b", 10)
    assert (slots.times.tolist(), slots.values.tolist()) == ([100, 120, 500], [1, 3, 4])


def test_normal_is_taken_slot_by_slot():
    starts = np.repeat(np.arange(11) * 10, 2)
    normal = Slots(starts + np.tile([0, 1], 11), starts + np.tile([0.0, 1000.0], 11), starts)
    drawn = compare("x", Slots(np.array([200, 201, 202]), np.zeros(3), np.full(3, 200)), normal, 100)
    assert (drawn.low, drawn.usual, drawn.high) == ([10, 1010, None], [50, 1050, None], [90, 1090, None])
