"""MFAD through the engine, and its state."""

import numpy as np
import pytest

from benchmarks.sensors.runs import run_readings
from regimewatch.pipeline.core import state
from regimewatch.pipeline.detectors.mfad import Mfad
from regimewatch.pipeline.detectors.protocol import Context
from regimewatch.pipeline.tensors import SensorWindows


def run(values, slots=60, options="", stream="", cycles=None):
    cut = f'window = "{slots}s"' if cycles is None else 'cycle = "batch"'
    settings = f'{cut}\nslot = "1s"\n{stream}\n[streams.s.detectors.mfad]\n{options}'
    return run_readings(np.arange(len(values)), values, settings, cycles=cycles, scores=True)


def scores_of(outcome):
    return np.array([each.score for each in outcome.scores["mfad"]], float)


def noise(rows, seed=0):
    return np.random.default_rng(seed).normal(size=(rows, 3))


FAULTS = {
    "is spikier than usual": lambda part: part + 9 * (np.arange(len(part)) == 20),
    "varies more than usual": lambda part: part * 4,
    "varies less than usual": lambda part: part * 0.02,
    "oscillates more than usual": lambda part: 1.4 * np.sin(np.arange(len(part)) * 1.1),
    "is higher than usual": lambda part: part + 4,
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_fault_is_the_only_alert_and_is_named_in_plain_words(words):
    values = noise(3600)
    values[3000:3060, 2] = FAULTS[words](values[3000:3060, 2])
    (alert,) = run(values).alerts
    assert alert.started_at.timestamp() == 3000
    assert {reason.field for reason in alert.reasons} == {"c2"}
    assert any(reason.text.startswith(f"c2 {words}") for reason in alert.reasons)


@pytest.mark.parametrize(("slots", "start"), [(1, 500), (10, 500), (5000, 160_000)])
def test_any_size_of_window(slots, start):
    values = noise(start + 2 * max(slots, 100))[:, :2]
    values[start : start + max(slots, 40), 0] += 6
    (alert,) = run(values, slots).alerts
    assert start <= alert.started_at.timestamp() < start + 16


@pytest.mark.parametrize("reduction", ["pca", "svd"])
def test_a_cycle_in_the_wrong_order_in_the_papers_setting(reduction):
    lengths = np.random.default_rng(0).integers(50, 80, 50)
    on = np.concatenate([(np.arange(size) < size / 2) ^ (cycle == 40) for cycle, size in enumerate(lengths)])
    values, cycles = 10 * on[:, None] + noise(len(on)), np.repeat(np.arange(50), lengths)
    options = f'reduction = "{reduction}"\neach_channel = false\nlevel = false\nsteps = false'
    outcome = run(values[:-40], options=options, cycles=cycles[:-40])
    (alert,) = outcome.alerts
    assert alert.started_at.timestamp() == lengths[:40].sum()
    assert sorted(alert.reasons[0].field.split(" & ")) == ["c0", "c1", "c2"]
    assert "square wave" in alert.reasons[0].text
    assert np.isnan(scores_of(outcome)[-1])  # part of a cycle has no shape to judge


@pytest.mark.parametrize("slots", [80, 100, 130])
def test_an_odd_beat_ranks_first_after_three_windows_whatever_their_length(slots):
    phase = np.arange(2050) % 100
    values = np.exp(-(((phase - 50) / 3) ** 2)) + noise(2050)[:, 0] / 50
    values[530:570] = np.exp(-(((phase[530:570] - 50) / 8) ** 2))
    assert np.nanargmax(scores_of(run(values, slots, stream=f'warmup = "{3 * slots}s"'))) == 550 // slots


def test_gaps_and_channels_that_come_and_go_are_no_alert():
    values = noise(9007) + 8 * np.sin(np.arange(9007) * np.pi / 30)[:, None]
    values[np.random.default_rng(1).random(values.shape) < 0.03] = np.nan
    values[:2510, 0] = values[6130:, 1] = values[4000:4190] = values[5000:5025] = np.nan
    outcome = run(values)
    assert outcome.alerts == []
    assert np.isfinite(scores_of(outcome)[-40:]).all()


def test_units_change_nothing_where_readings_tie():
    values = np.round(2 * noise(1500))
    plain, scaled = (scores_of(run(data, 20)) for data in (values, values * [1e-3, 7, 1e6] + [5, -1e5, 0]))
    np.testing.assert_allclose(plain, scaled, atol=1e-5)


def test_state_is_bounded_and_restarts_change_nothing():
    values, options, edges = noise(4000), Mfad.Options(history=32), np.arange(0, 4001, 20)
    context = Context("s", "", ("a", "b", "c"), 20, 1)
    whole = Mfad(context, options).update(SensorWindows(edges[:-1], edges[1:], edges, values))
    saved, scores = None, []
    for at in range(200):
        detector, span = Mfad(context, options), edges[at : at + 2]
        if saved:
            detector.load(state.unpack(saved, 1, ""), Mfad.state_version)
        scores += [*detector.update(SensorWindows(span[:1], span[1:], edges[:2], values[span[0] : span[1]])).scores]
        saved = state.pack(detector.dump(), 1)
        assert len(saved) < (36_000 if at >= options.history else 150_000)  # until then it has overlapping windows
    np.testing.assert_array_equal(scores, whole.scores)


def test_a_glitch_within_the_usual_range_is_found_by_its_steps():
    values = 10 * np.sin(np.arange(6000) * np.pi / 50) + noise(6000)[:, 0] / 20
    values[5010] -= 4
    (alert,) = run(values, 100).alerts
    assert (alert.started_at.timestamp(), "more steeply" in alert.reasons[0].text) == (5000, True)
    assert run(values, 100, "steps = false").alerts == []


def test_a_short_gap_on_a_slope_is_no_step():
    values = 10 * np.sin(np.arange(6000) * np.pi / 50) + noise(6000)[:, 0]
    values[5044:5056] = np.nan
    assert run(values, 100).alerts == []
