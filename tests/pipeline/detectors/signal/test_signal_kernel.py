"""The kernel against its formulas, written plainly."""

import numpy as np
import pytest

from regimewatch.pipeline import state
from regimewatch.pipeline.detectors.protocol import Context
from regimewatch.pipeline.detectors.signal import Signal, track, views
from regimewatch.pipeline.tensors import SensorWindows

SECOND = 10**6


def detector(channels, slots, slot=1):
    return Signal(Context("s", "k", tuple("abcdefgh"[:channels]), slots, slot * SECOND), Signal.Options())


def windows(values, slots, slot=1, first=0):
    bounds = np.arange(0, len(values) + 1, slots)
    edges = (bounds + first) * slot * SECOND
    return SensorWindows(edges[:-1], edges[1:], bounds, np.ascontiguousarray(values))


def learnt(values, slots, slot=1):
    signal = detector(values.shape[1], slots, slot)
    assert not signal.update(windows(values, slots, slot)).notable.any()
    saved = signal.dump()
    return saved["channels"].view(views.CHANNEL), saved["tracks"].view(track.TRACK), saved["products"]


def moving_average(series, span):
    averages = [series[0]]
    for count, value in enumerate(series[1:], 2):
        averages.append(averages[-1] + (value - averages[-1]) / min(span, count))
    return np.array(averages)


@pytest.mark.parametrize("view", [views.VALUE, views.ROUGHNESS])
def test_a_track_holds_the_statistics_of_its_moving_averages(view):
    values = np.random.default_rng(0).uniform(10, 20, (6000, 1))
    values[np.random.default_rng(1).random(6000) < 0.05] = np.nan
    series = values[~np.isnan(values)]
    series = series if view == views.VALUE else np.sqrt(np.abs(np.diff(series)))
    found = learnt(values, 20)[1][0, view]
    assert found["centre"] == pytest.approx(series.mean(), rel=1e-3)
    assert found["step"] == pytest.approx(np.diff(series).std(), rel=1e-2)
    for scale, span in enumerate(track.SPANS):
        away = moving_average(series, span) - series.mean()
        assert found["average"][scale] == pytest.approx(away[-1], abs=1e-2)
        assert found["deviation"][scale] == pytest.approx(away.std(), rel=0.1)
        assert found["envelope"][:, scale] == pytest.approx([away.max(), -away.min()], rel=0.1, abs=0.3)


def test_a_spike_scores_its_distance_in_limits():
    values = np.random.default_rng(2).normal(size=(1000, 1))
    values[995] = 40
    past = values[:990]
    limit = 5 * track.SPIKE * past.std() * (1 + track.DOUBT / len(past))
    score = detector(1, 10).update(windows(values, 10)).scores[-1]
    assert score == pytest.approx(3 * (40 - past.mean()) / limit - 2, rel=0.02)


def test_the_daily_profile_is_the_mean_of_each_half_hour():
    rows = 4 * 288
    values = np.random.default_rng(3).uniform(-1, 1, (rows + 6, 1))
    channel = learnt(values, 6, 300)[0][0]
    means = values[:rows].reshape(4, 48, 6).mean(axis=(0, 2))
    np.testing.assert_allclose((channel["profile"][:48] + channel["origin"])[:-1], means[:-1], atol=0.02)


def test_partners_are_the_best_correlated_with_the_slope_of_least_squares():
    values = np.random.default_rng(4).normal(size=(3000, 4))
    values[:, 3] = 7 - 20 * values[:, 0] + 4 * values[:, 3]
    channels, _, products = learnt(values, 10)
    np.testing.assert_allclose(products, np.corrcoef(values.T), atol=0.15)
    assert (channels["partner"] - 1).tolist() == [3, -1, -1, 0]
    assert channels["slope"][3] == pytest.approx(np.polyfit(values[:, 0], values[:, 3], 1)[0], rel=0.05)


def test_restarts_change_nothing_over_weeks_and_state_stays_small():
    rows = np.arange(24 * 7 * 6)
    values = np.random.default_rng(5).normal(size=(len(rows), 8)) + 4 * np.sin(rows * np.pi / 12)[:, None]
    values[700:760, 2] += 30
    whole, signal, parts = detector(8, 6, 3600).update(windows(values, 6, 3600)), detector(8, 6, 3600), []
    for first in range(0, len(rows), 18):
        saved, signal = state.pack(signal.dump(), 1), detector(8, 6, 3600)
        signal.load(state.unpack(saved, 1, ""), Signal.state_version)
        parts.append(signal.update(windows(values[first : first + 18], 6, 3600, first)).scores)
    assert whole.notable[118]
    np.testing.assert_array_equal(np.concatenate(parts), whole.scores)
    assert len(saved) < 22_000
