"""The kernel against its formulas, written plainly."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from regimewatch.pipeline.core import state
from regimewatch.pipeline.detectors.protocol import Context
from regimewatch.pipeline.detectors.signal import Signal, joint, limits, tables
from regimewatch.pipeline.tensors import SensorWindows
from tests.pipeline.detectors.sizes import stored_size

SECOND = 10**6


def detector(channels, slots=10, slot=1):
    return Signal(Context("s", "k", tuple("abcdefgh"[:channels]), slots, slot * SECOND), Signal.Options())


def windows(values, slots=10, slot=1, first=0):
    bounds = np.arange(0, len(values) + 1, slots)
    edges = (bounds + first) * slot * SECOND
    return SensorWindows(edges[:-1], edges[1:], bounds, np.ascontiguousarray(values.reshape(len(values), -1)))


def learnt(values, slot=1):
    """The model after a warm-up that is as long as the readings."""
    run = windows(values, slot=slot)
    signal = detector(run.values.shape[1], slot=slot)
    signal.follow(run, len(run), np.zeros(len(run), bool))
    return signal.model


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def test_the_level_is_the_mean_and_the_line_is_that_of_least_squares():
    values = 50 + 0.01 * np.arange(4000) + noise(4000)
    channel = learnt(values).channels[0]
    slope, intercept = np.polyfit(np.arange(4000), values, 1)
    assert channel["origin"] + channel["level"] == pytest.approx(values.mean(), abs=0.1)
    assert channel["slope"] / tables.TICK_ROWS == pytest.approx(slope, rel=0.01)
    assert channel["origin"] + channel["line"] == pytest.approx(intercept + slope * 4002, abs=0.05)
    assert channel["has_trend"]


def test_the_lattice_filter_finds_an_autoregression():
    values = noise(20_000)
    for row in range(2, len(values)):
        values[row] += 1.2 * values[row - 1] - 0.5 * values[row - 2]
    channel = learnt(values).channels[0]
    first, second = channel["reflection"]
    assert (first * (1 - second), second) == pytest.approx((1.2, -0.5), abs=0.03)
    assert channel["mean_jump"] * limits.DEVIATIONS_PER_MEAN == pytest.approx(1, abs=0.05)


def test_a_limit_is_a_multiple_of_the_sixth_highest_peak():
    values = noise(8000)
    heights = [900, 500, 60, 50, 40, 30, 25]
    values[1000:7300:900] = heights
    model = learnt(values)
    view = model.views[0, tables.RESIDUAL]
    assert view["peaks"] == pytest.approx(heights[:6], rel=0.02)
    assert view["limit"] == pytest.approx(limits.PEAK_FACTORS[tables.RESIDUAL] * 30 * model.key["width"][0], rel=0.02)


def test_a_spike_scores_its_distance_in_limits():
    values = noise(1000)
    values[995] = 40
    model = learnt(values[:990])
    limit = model.views["limit"][0, : tables.RESIDUAL + 1].min()
    assert limit == pytest.approx(5 * values[:990].std() * model.key["width"][0], rel=0.05)
    assert detector(1).update(windows(values)).scores[-1] == pytest.approx(40 / limit, rel=0.03)


def test_the_daily_cells_are_the_mean_of_each_half_hour():
    values = 20 + 5 * np.sin(np.arange(4 * 1440 + 10) * 2 * np.pi / 1440) + 0.3 * noise(4 * 1440 + 10)
    model = learnt(values, slot=60)
    cells = model.cells[0, tables.FIRST_CELL[tables.DAILY] :][:48]
    centres = (cells["centre"].astype(np.uint32) << 16).view(np.float32)
    usual = centres + model.channels["origin"][0] + model.rhythms["offset"][0, tables.DAILY]
    assert usual[1:] == pytest.approx(values[:-10].reshape(4, 48, 30).mean(axis=(0, 2))[1:], abs=0.1)
    assert model.channels["rhythm"][0] == tables.DAILY


@pytest.mark.parametrize("period", [170, 433, 1000])
def test_a_period_is_found(period):
    rows = 12 * period // 10 * 10
    model = learnt(np.sin(2 * np.pi * np.arange(rows) / period) + 0.05 * noise(rows))
    assert model.channels["period"][0] / SECOND == pytest.approx(period, rel=0.02)
    assert model.channels["rhythm"][0] == tables.CYCLE


def test_a_shape_is_as_far_as_the_nearest_past_subsequence():
    values = np.sin(2 * np.pi * np.arange(3000) / 43) + 0.03 * noise(3000)
    values[-24:] = values[-25]
    model = learnt(values)
    end = len(values) - (model.shapes["filled"][0, tables.FINE] - 24)  # of the last subsequence that was judged
    pieces = sliding_window_view(values[end - 1048 : end], tables.SHAPE_POINTS)
    pieces = pieces - pieces.mean(axis=1, keepdims=True)
    nearest = np.sqrt(((pieces[: -2 * tables.SHAPE_POINTS] - pieces[-1]) ** 2).mean(axis=1)).min()
    view = model.views[0, tables.FINE_SHAPE]
    assert view["strength"] * view["limit"] == pytest.approx(nearest, rel=0.05)


def test_the_joint_weights_are_those_of_ridge_regression():
    values = noise(4100, 4) * [1, 10, 0.1, 3]
    values[:, 2] += 0.5 * values[:, 0] - 0.1 * values[:, 1]
    model = learnt(values)
    means = values[12:4096].reshape(-1, tables.TICK_ROWS, 4).mean(axis=1)
    ridge = np.linalg.inv(np.corrcoef(means.T) + (joint.RIDGE + 1 / 1024) * np.eye(4))
    scales = means.std(axis=0)
    assert model.weights[2] == pytest.approx(ridge[2] / ridge[2, 2] * scales[2] / scales, rel=0.02, abs=2e-3)
    assert model.channels["partner"][2:].tolist() == [2, 0]


def eventful(rows):
    """Eight channels with rhythms, shapes, gaps and faults."""
    turns = 2 * np.pi * np.arange(rows)[:, None] / [288, 288, 37, 23, 51, 200, 19, 29]
    values = 5 * np.sin(turns) + 0.1 * noise(rows, 8)
    values[noise(rows, 8, seed=1) > 2.5] = np.nan
    values[:700, 7] = values[3000:3100, 3] = np.nan
    values[2500:2550, 0] += 30
    values[4000:, 2] -= 40
    return values


def test_restarts_and_the_cut_of_runs_change_nothing_over_weeks():
    values = eventful(6000)
    whole, resumed, scores, told = detector(8, slot=300), detector(8, slot=300), [], []
    found = whole.update(windows(values, slot=300))
    for first in range(0, len(values), 50):
        saved = state.unpack(state.pack(resumed.dump(), 1), 1, "")
        (resumed := detector(8, slot=300)).load(saved, Signal.state_version)
        part = resumed.update(windows(values[first : first + 50], slot=300, first=first))
        scores += part.scores.tolist()
        told += [(each.window + first // 10, each.cause, each.reason, each.resolution) for each in part.sightings]
    assert scores == found.scores.tolist()
    assert told == [(each.window, each.cause, each.reason, each.resolution) for each in found.sightings]
    assert {each.resolution for each in found.sightings} == {None, "recovered", "accepted"}


def test_the_state_of_eight_channels_stays_small():
    signal = detector(8, slot=300)
    signal.update(windows(eventful(6000), slot=300))
    assert stored_size(signal) < 26_500
