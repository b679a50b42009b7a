"""The detector on whole streams."""

from itertools import pairwise

import numpy as np
import pytest

from benchmarks.sensors.regimes import ALONE, MODES, UNCHANGING, covering, noise, settings
from benchmarks.sensors.runs import run_readings
from regimewatch.pipeline.core import state
from regimewatch.pipeline.detectors.modes import Modes
from regimewatch.pipeline.detectors.modes.layout import BLOCK_ROWS
from regimewatch.pipeline.detectors.protocol import Context
from regimewatch.pipeline.tensors import SensorWindows
from tests.pipeline.detectors.sizes import stored_size
from tests.support import PUMPS, of_type, pump_readings, scan

ORDER = (0, 1, 0, 2, 1)


def detector(channels=1, **options):
    names = ("pressure", "current", *(f"c{number}" for number in range(2, channels)))[:channels]
    return Modes(Context("s", "k", names, 10, 1), Modes.Options(**options))


def run(values, edges):
    """Times are row numbers."""
    values = np.ascontiguousarray(values.reshape(len(values), -1)[edges[0] : edges[-1]], float)
    return SensorWindows(edges[:-1], edges[1:], edges - edges[0], values)


def grid(values, slots):
    return np.append(np.arange(0, len(values), slots), len(values))


def shifts(values, slots=10, model=None):
    model = model or detector(values.size // len(values))
    return model.update(run(values, grid(values, slots))).shifts


def outline(found):
    return [(shift.at, shift.regime) for shift in found]


def modes(name, rows=500, seed=0):
    random = np.random.default_rng(seed)
    return np.concatenate([MODES[name](random, rows, mode) for mode in ORDER])


@pytest.mark.parametrize(("slots", "rows"), [(1, 800), (10, 800), (2000, 12_000)])
@pytest.mark.parametrize("name", MODES)
def test_modes_return_under_their_old_numbers(name, slots, rows):
    found = shifts(modes(name, rows), slots)
    assert [(shift.regime, shift.is_new) for shift in found] == [
        (1, True),
        (2, True),
        (1, False),
        (3, True),
        (2, False),
    ]
    assert covering(range(rows, 5 * rows, rows), [shift.at for shift in found[1:]], 5 * rows) > 0.9


def test_cycles_of_varying_length():
    edges = np.append(0, np.cumsum(np.random.default_rng(1).integers(5, 60, 80)))
    values = noise(np.random.default_rng(2), edges[-1])
    values[edges[30] : edges[55]] *= 4
    assert outline(detector().update(run(values, edges)).shifts) == [(0, 1), (edges[30], 2), (edges[55], 1)]


@pytest.mark.parametrize("at", [500, 507, 519, 531])
@pytest.mark.parametrize("spread", [0, 0.5])
@pytest.mark.parametrize("slots", [1, 10])
def test_a_step_is_one_shift_at_the_step(slots, spread, at):
    values = spread * noise(np.random.default_rng(at), 2000) + 5 * (np.arange(2000) >= at)
    _, step = shifts(values, slots)
    assert step.at == slots * round(at / slots)
    assert step.earlier == step.window - step.at // slots
    assert step.reasons[0].text.startswith("pressure is about ")
    assert (step.reasons[0].observed, step.reasons[0].expected) == pytest.approx((5, 0), abs=0.3)


@pytest.mark.parametrize("at", [500, 510])
@pytest.mark.parametrize("flickers", [False, True])
def test_a_last_digit_is_no_shift(at, flickers):
    rows = np.arange(1500)
    assert len(shifts(20 + 1e-6 * (rows >= at) * (rows % 2 if flickers else 1), 1)) == 1


@pytest.mark.parametrize("name", ["white", "autocorrelated", "periodic", "quantised"])
def test_stationary_noise_is_one_regime(name):
    random = np.random.default_rng(3)
    assert len(shifts(np.column_stack([UNCHANGING[name](random, 20_000) for _ in range(4)]))) == 1


@pytest.mark.parametrize("grain", [1e-9, 0.1])
@pytest.mark.parametrize("name", ["daily", "random walk"])
def test_rhythm_and_wandering_settle(name, grain):
    found = shifts(np.round(UNCHANGING[name](np.random.default_rng(4), 100 * 1440) / grain))
    assert sum(shift.is_new for shift in found) <= 3


@pytest.mark.parametrize("spread", [0, 1])
@pytest.mark.parametrize("spike", [slice(5, 6), slice(310, 311), slice(317, 324)])
def test_a_spike_is_no_shift_and_hides_no_later_one(spike, spread):
    values = spread * noise(np.random.default_rng(5), 1500) + 5 * (np.arange(1500) >= 1000)
    values[spike] = 1e99
    assert outline(shifts(values)) == [(0, 1), (1000, 2)]


def test_gaps_and_channels_that_come_and_go():
    random = np.random.default_rng(6)
    values = random.normal(size=(4000, 5)) + 100
    values[:1000, 0] = values[1500:, 1] = values[:, 2] = values[700:900] = np.nan
    values[:, 3] = 7
    values[random.random(values.shape) < 0.1] = np.nan
    values[3000:, 0] += 10
    model = detector(5)
    found = model.update(run(values, grid(values, 10)))
    assert outline(found.shifts) == [(0, 1), (3000, 2)]
    assert np.isfinite(found.scores).all()
    assert found.sightings == ()
    assert [part.field for part in model.describe(2)] == ["pressure", "c3", "c4"]


def test_one_channel_among_hundreds_is_named():
    values = np.random.default_rng(7).normal(size=(1500, 300))
    values[800:, 1] *= 4
    _, shift = shifts(values)
    assert shift.at == 800
    assert [reason.text.partition(":")[0] for reason in shift.reasons] == ["current swings more"]


def test_a_change_of_pace_alone_is_put_in_words():
    rows = np.arange(1200)
    values = np.sin(rows * np.where(rows < 600, 0.3, 0.9)) + 0.05 * noise(np.random.default_rng(8), 1200)
    assert shifts(values)[1].reasons[0].text.startswith("pressure moves faster")


@pytest.mark.parametrize("grain", [1e-9, 0.5])
@pytest.mark.parametrize(("scale", "offset"), [(1.8, 32), (1e-6, 0), (1e3, -1e9)])
def test_units_change_nothing(scale, offset, grain):
    values = np.round(np.column_stack((modes("variance"), np.roll(modes("level"), 250))) / grain) * grain
    one, other = (detector(2).update(run(each, grid(each, 5))) for each in (values, values * scale + offset))
    assert len(one.shifts) > 5
    assert outline(one.shifts) == outline(other.shifts)
    np.testing.assert_allclose(one.scores, other.scores, rtol=1e-4)


@pytest.mark.parametrize("slots", [1, 7, 50])
def test_runs_and_restarts_change_no_bit(slots):
    values = np.column_stack((modes("waveform"), np.roll(modes("level"), 253)))
    edges, whole, model = grid(values, slots), detector(2), detector(2)
    expected, scores, found = whole.update(run(values, edges)), [], []
    cuts = np.unique([0, *np.random.default_rng(9).integers(len(edges), size=300), len(edges) - 1])
    for low, high in pairwise(cuts):
        findings = model.update(run(values, edges[low : high + 1]))
        scores += findings.scores.tolist()
        found += [(low + each.window, each.at, each.regime, each.earlier, each.reasons) for each in findings.shifts]
        saved, model = state.pack(model.dump(), 1), detector(2)
        model.load(state.unpack(saved, 1, ""), Modes.state_version)
    assert scores == expected.scores.tolist()
    assert found == [(each.window, each.at, each.regime, each.earlier, each.reasons) for each in expected.shifts]
    assert state.pack(model.dump(), 1) == state.pack(whole.dump(), 1)


def test_state_is_bounded_and_the_usual_regime_outlives_oddities():
    levels = np.concatenate((np.zeros(3000), np.repeat(20.0 * np.arange(1, 31), 300), np.zeros(500)))
    model = detector(8)
    found = shifts(np.random.default_rng(10).normal(size=(len(levels), 8)) + levels[:, None], model=model)
    assert [shift.regime for shift in found] == [*range(1, 32), 1]
    assert model.describe(2) == []
    assert stored_size(model) < 13_000


def test_channels_that_stop_moving_together_are_a_shift():
    random = np.random.default_rng(11)
    values = random.normal(size=(2400, 3))
    for rows in (slice(0, 800), slice(1600, None)):
        values[rows] = (3 * random.normal(size=(800, 1)) + values[rows]) / np.sqrt(10)
    _, apart, together = shifts(values)
    assert (apart.regime, together.regime) == (2, 1)
    assert (apart.at, together.at) == pytest.approx((800, 1600), abs=20)
    assert " moves with " in apart.reasons[0].text
    assert (apart.reasons[0].observed, apart.reasons[0].expected) == pytest.approx((0.5, 0.86), abs=0.1)


@pytest.mark.parametrize("period", [12, 60, 300])
def test_a_change_of_waveform_is_found_at_any_time_scale(period):
    phase = 2 * np.pi * np.arange(6000 + 40 * period) / (period + 0.3)
    at = len(phase) // 2
    values = np.sin(phase) + 0.4 * np.sin(2 * phase) * np.where(np.arange(len(phase)) < at, 1, -1)
    _, shift = shifts(values + 0.02 * noise(np.random.default_rng(12), len(values)))
    assert shift.at == pytest.approx(at, abs=max(period, 30))


@pytest.mark.parametrize("channels", [1, 8])
def test_a_short_spell_after_a_long_calm_ends(channels):
    values = np.random.default_rng(15).normal(size=(42_000, channels))
    values[40_000:40_500, 0] *= 3
    *_, calm, spell, back = (shift for shift in shifts(values) if not shift.merged)
    assert (spell.at, back.at) == pytest.approx((40_000, 40_500), abs=2 * BLOCK_ROWS)
    assert (spell.is_new, back.regime) == (True, calm.regime)


def test_a_regime_that_proves_to_be_an_older_one_is_merged_into_it():
    # The machine comes back to its level with a shudder that dies away, too slowly to be a shift.
    random = np.random.default_rng(13)
    back = noise(random, 12_000) * (1 + 1.5 * np.exp(-np.arange(12_000) / 500))
    values = np.concatenate((noise(random, 6000), 20 + noise(random, 1000), back, 20 + noise(random, 500)))
    model = detector()
    found = shifts(values, model=model)
    assert [(each.regime, each.is_new, each.merged) for each in found] == [
        (1, True, False),
        (2, True, False),
        (3, True, False),
        (1, False, True),
        (2, False, False),
    ]
    assert model.describe(3) == []


@pytest.mark.parametrize("scale", [1e-120, 1e99])
def test_extreme_magnitudes_are_like_any_other(scale):
    values = modes("level") / 2
    assert outline(shifts(values * scale)) == outline(shifts(values))


def test_a_gap_of_a_year_is_no_shift_and_a_step_in_it_is_dated_after_it():
    year, seconds = 365 * 86_400, np.arange(1500)
    seconds[500:] += year
    seconds[1000:] += year
    values = noise(np.random.default_rng(14), 1500) + 20 * (np.arange(1500) >= 1000)
    found = run_readings(seconds, values, settings(10) + ALONE).shifts
    assert [(each.at.timestamp(), each.to_regime) for each in found] == [(0, 1), (2 * year + 1000, 2)]


def test_the_first_window_brings_a_regime_that_can_be_described():
    model = detector()
    assert outline(shifts(np.array([20.5]), model=model)) == [(0, 1)]
    assert [(part.field, part.value) for part in model.describe(1)] == [("pressure", "steady at 20.5")]


def test_it_is_on_by_default():
    found = of_type(scan(PUMPS, pump_readings(fault=(600, 1000))), "regime_shift")
    assert [(each["at"][11:19], each["to_regime"]) for each in found] == [
        ("00:00:00", 1),
        ("00:10:00", 2),
        ("00:16:40", 1),
    ]
    assert {reason["field"] for reason in found[1]["reasons"]} == {"pressure"}
