"""Faults and odd inputs, through the engine and its alert policy."""

import numpy as np
import pytest

from benchmarks.sensor_runs import run_readings

START = 1_700_006_400  # a midnight
DAY = 288  # readings, at one in five minutes


def run(values, slots=1, slot=1, seconds=None, extra="", patience=None, **more):
    seconds = START + (np.arange(len(values)) * slot if seconds is None else seconds)
    window = f'window = "{slots * slot}s"'
    window += f'\naccept_after = "{patience * slots * slot}s"' if patience else ""
    return run_readings(seconds, values, f'{window}\nslot = "{slot}s"\n[streams.s.detectors.signal]\n{extra}', **more)


def row_of(alert, slot=1):
    return int(alert.started_at.timestamp() - START) // slot


def noise(rows, channels=1, seed=0, inertia=0.0):
    values = np.random.default_rng(seed).normal(size=(rows, channels))
    for row in range(1, rows if inertia else 0):
        values[row] += inertia * values[row - 1]
    return values


ORDINARY = {
    "white": lambda rows, seed: noise(rows, 3, seed),
    "autocorrelated": lambda rows, seed: noise(rows, 3, seed, 0.95),
    "periodic": lambda rows, seed: noise(rows, 3, seed) + 5 * np.sin(np.arange(rows)[:, None] / [3, 11, 40]),
    "drifting": lambda rows, seed: noise(rows, 3, seed) + np.linspace(0, [3, -5, 10], rows),
    "quantised": lambda rows, seed: np.round(noise(rows, 3, seed) * [0.3, 0.5, 1]),
    "counter": lambda rows, seed: np.cumsum(noise(rows, 3, seed) + 5, axis=0),
}


@pytest.mark.parametrize("slots", [1, 10])
@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_noise_is_quiet(kind, slots):
    assert max(len(run(ORDINARY[kind](2000 * slots, seed), slots).alerts) for seed in range(3)) <= 2


@pytest.mark.parametrize("slots", [1, 10, 100])
@pytest.mark.parametrize("spread", [0, 0.1, 0.5])
@pytest.mark.parametrize("before", [45, 500])
def test_a_step_that_stays_is_one_alert_that_is_accepted(before, spread, slots):
    values = noise((before + 600) * slots) * spread
    values[before * slots :] += 5
    assert [alert.status for alert in run(values, slots).alerts] == ["open"]
    (alert,) = run(values, slots, patience=60).alerts
    assert (row_of(alert), alert.resolution) == (before * slots, "accepted")
    assert alert.reasons[0].observed == pytest.approx(5, abs=4 * spread)
    assert alert.reasons[0].expected == pytest.approx(0, abs=spread)


@pytest.mark.parametrize("slots", [1, 10])
@pytest.mark.parametrize(("spread", "height"), [(1, 10), (1, -1e6), (1, 1e99), (0, 5)])
def test_two_spikes_are_two_alerts(spread, height, slots):
    values = noise(400 * slots) * spread
    values[[200 * slots, 220 * slots]] = height
    assert [row_of(alert) for alert in run(values, slots).alerts] == [200 * slots, 220 * slots]


def test_a_slight_step_that_a_young_key_gives_way_to_is_not_called_recovered():
    values = noise(800) + 9 * (np.arange(800) >= 60)[:, None]
    assert [alert.resolution for alert in run(values).alerts] in (["accepted"], [None])


def test_a_spike_is_called_recovered():
    values = noise(400)
    values[300] = 20
    assert [alert.resolution for alert in run(values).alerts] == ["recovered"]


def test_sensitivity_moves_the_limits():
    values = noise(1200)
    values[1100] = 6.5
    settings = 'window = "1h"\nsensitivity = {}\n[streams.s.detectors.signal]'
    runs = [run_readings(START + 3600 * np.arange(1200), values, settings.format(each)) for each in (0.001, 100)]
    assert [1100 in [row_of(alert, 3600) for alert in each.alerts] for each in runs] == [False, True]


def test_what_keeps_happening_becomes_a_habit():
    values = noise(3000)
    values[200::100] = 30
    values[2950] = 60
    rows = [row_of(alert) for alert in run(values).alerts]
    assert rows[:2] == [200, 300]
    assert [row for row in rows if row > 1500] == [2950]


def test_a_last_digit_is_no_alert():
    outcome = run(np.repeat([20.0, 20.000001], 500), scores=True)
    assert outcome.alerts == []
    assert 0 < outcome.scores["signal"][500].score < 1


def spike(values):
    values[3003, 2] = 80


def level(values):
    values[3000:3300, 2] -= 4


def noisier(values):
    values[3000:3300, 2] = 50 + (values[3000:3300, 2] - 50) * 4


def stuck(values):
    values[3000:3300, 2] = 50.5


def uncoupled(values):
    values[3000:3300, 1] = 200 - values[3000:3300, 1]


@pytest.mark.parametrize(
    ("fault", "words", "observed", "expected"),
    [
        (spike, "spike: c2 reached 80, usually", 80, 50),
        (level, "low level: c2 averaged", 46, 50),
        (noisier, "noisier: c2 moves by", None, 2),
        (stuck, "flat line: c2 is stuck at 50.5", 0, 2),
        (uncoupled, "broken correlation: c", None, None),
    ],
)
def test_each_fault_is_one_alert_and_is_named(fault, words, observed, expected):
    values = noise(5000, 3) * [1, 1, 2] + [0, 100, 50]
    values[:, 1] = 100 + 3 * values[:, 0] + 0.3 * (values[:, 1] - 100)
    fault(values)
    (alert,) = run(values, 10).alerts
    reason = alert.reasons[0]
    assert 3000 <= row_of(alert) <= 3030
    assert alert.ended_at.timestamp() - START <= 3320
    assert reason.text.startswith(words)
    assert observed is None or reason.observed == pytest.approx(observed, abs=1.5)
    assert expected is None or reason.expected == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize("slots", [1, 12])
def test_a_day_without_its_peak(slots):
    values = 20 + noise(12 * DAY)[:, 0] * 0.5 - 10 * np.cos(np.arange(12 * DAY) * 2 * np.pi / DAY)
    values[10 * DAY : 11 * DAY] = np.minimum(values[10 * DAY : 11 * DAY], 20 + noise(DAY, seed=1)[:, 0] * 0.5)
    alerts = [alert for alert in run(values, slots, 300).alerts if row_of(alert, 300) > DAY]
    assert {row_of(alert, 300) // DAY for alert in alerts} == {10}
    assert alerts[0].reasons[0].text.startswith("off rhythm")
    assert alerts[0].reasons[0].expected > 23


def test_a_jump_within_the_range_of_a_slow_wave():
    values = 10 * np.sin(np.arange(4000) / 50) + 0.1 * noise(4000)[:, 0]
    values[3142] += 5
    (alert,) = [alert for alert in run(values, 10).alerts if row_of(alert) > 1000]
    assert (row_of(alert), alert.reasons[0].text[:4]) == (3140, "jump")
    assert alert.reasons[0].expected == pytest.approx(0, abs=0.5)


@pytest.mark.parametrize("slots", [1, 10])
def test_channels_come_and_go_without_an_alert(slots):
    values = noise(900 * slots, 3) + np.array([0, 1000, -50])
    values[: 300 * slots, 1] = values[400 * slots :, 2] = np.nan
    values[np.random.default_rng(1).random(values.shape) < 0.2] = np.nan
    values[800 * slots, 1] = 1020
    (alert,) = run(values, slots).alerts
    assert (row_of(alert), alert.reasons[0].field) == (800 * slots, "c1")


@pytest.mark.parametrize("rows", [slice(0, 1), slice(5, 6), slice(22, 26), slice(100, 104), slice(100, 300)])
@pytest.mark.parametrize("garbage", [-9999, 1e99])
def test_garbage_does_not_blind_a_channel(garbage, rows):
    values = noise(1000)
    values[rows], values[900] = garbage, 15
    assert row_of(run(values).alerts[-1]) == 900


def test_hourly_readings_in_minute_windows():
    values = noise(300)
    values[250] = 12
    assert [row_of(alert, 3600) for alert in run(values, 60, seconds=np.arange(300) * 3600).alerts] == [250]


def test_cycles_of_unequal_length():
    lengths = np.random.default_rng(0).integers(40, 60, 120)
    values = np.concatenate([np.sin(np.linspace(0, np.pi, length)) for length in lengths]) * 10
    values += 0.2 * noise(len(values))[:, 0]
    first = lengths[:100].sum()
    values[first + 20 : first + 25] -= 8
    seconds, cycles = START + np.arange(len(values)), np.repeat(np.arange(120), lengths)
    settings = 'cycle = "batch"\nslot = "1s"\n[streams.s.detectors.signal]'
    assert [row_of(alert) for alert in run_readings(seconds, values, settings, cycles=cycles).alerts] == [first]


def test_the_channels_at_fault_among_hundreds_are_ranked():
    values = noise(1500, 250)
    values[1200, [7, 201]] = 15, 30
    (alert,) = run(values, 10).alerts
    assert [reason.field for reason in alert.reasons] == ["c201", "c7"]


def test_more_deviations_pass_over_a_smaller_fault():
    values = noise(400)
    values[[200, 300], 0] = 10, 40
    assert [row_of(alert) for alert in run(values, extra="deviations = 12").alerts] == [300]
