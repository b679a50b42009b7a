"""Faults and odd inputs, through the engine and its alert policy."""

import numpy as np
import pytest

from benchmarks.sensors.runs import run_readings
from regimewatch.pipeline.core.time import to_local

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
@pytest.mark.parametrize("before", [80, 500])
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


def test_a_slight_step_on_a_young_key_is_not_called_recovered():
    values = noise(800) + 9 * (np.arange(800) >= 80)[:, None]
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


def test_bursts_that_a_channel_has_had_from_the_start_are_its_habit():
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
def test_a_channel_may_come_late_and_skip_readings_but_not_stop(slots):
    values = noise(900 * slots, 3) + np.array([0, 1000, -50])
    values[: 300 * slots, 1] = values[400 * slots :, 2] = np.nan
    values[np.random.default_rng(1).random(values.shape) < 0.2] = np.nan
    values[800 * slots, 1] = 1020
    stopped, spike = run(values, slots, patience=60).alerts
    assert stopped.reasons[0].text.startswith("no readings: c2 has been missing")
    assert 400 * slots < row_of(stopped) + slots <= 400 * slots + 30
    assert stopped.status == "open"
    assert (row_of(spike), spike.reasons[0].field) == (800 * slots, "c1")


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


def test_a_second_channel_at_fault_is_a_second_alert():
    values = noise(3000, 2)
    values[1500:, 0] += 20
    values[2000:2100, 1] -= 20
    first, second = run(values, 10).alerts
    assert (first.reasons[0].field, first.status) == ("c0", "open")
    assert (second.reasons[0].field, row_of(second), second.resolution) == ("c1", 2000, "recovered")
    assert second.ended_at.timestamp() - START == pytest.approx(2100, abs=10)


def test_a_further_step_on_a_faulty_channel_is_a_second_alert():
    values = noise(3000)
    values[1500:] += 20
    values[2000:] += 40
    assert [(row_of(alert), alert.status) for alert in run(values, 10).alerts] == [(1500, "open"), (2000, "open")]


def test_a_fault_is_never_learnt_as_a_rhythm_while_its_alert_is_open():
    values = noise(20 * DAY) + 20 * (np.arange(20 * DAY) >= DAY // 2)[:, None]
    settings = 'window = "5m"\naccept_after = "never"\n[streams.s.detectors.signal]'
    assert [alert.status for alert in run_readings(START + 300 * np.arange(20 * DAY), values, settings).alerts] == [
        "open"
    ]


def test_going_back_after_a_change_was_accepted_is_no_alert_but_its_return_is():
    values = noise(3000)
    values[1000:1500] += 20
    values[2500:2520] += 20
    alerts = run(values, patience=100).alerts
    assert [(row_of(alert), alert.resolution) for alert in alerts] == [(1000, "accepted"), (2500, "recovered")]
    assert alerts[1].previous == alerts[0].id


def test_a_muted_fault_is_not_learnt():
    values = noise(2000)
    values[300:900] += 20
    values[1500:1520] += 20
    mute = "mute = [{ from = 2023-11-15T00:05:00, until = 2023-11-15T00:15:00 }]"
    run = run_readings(
        START + np.arange(2000), values, f'window = "10s"\nslot = "1s"\n{mute}\n[streams.s.detectors.signal]'
    )
    assert [row_of(alert) for alert in run.alerts] == [1500]


def test_a_rhythm_keeps_to_the_local_clock_through_summer_time():
    seconds = 1_742_169_600 + 900 * np.arange(96 * 21)  # from 17 March 2025, and the clocks change on the 30th
    hour = to_local(seconds * 10**6, "Europe/Berlin") // (3600 * 10**6) % 24
    values = np.where((hour >= 8) & (hour < 18), 100, 20) + noise(len(seconds))[:, 0]

    def late_alerts(zone):
        settings = f'window = "15m"\ntimezone = "{zone}"\n[streams.s.detectors.signal]'
        return [
            each
            for each in run_readings(seconds, values, settings).alerts
            if each.started_at.timestamp() > seconds[300]
        ]

    assert late_alerts("Europe/Berlin") == []
    assert late_alerts("UTC") != []


def test_the_window_changes_when_a_fault_is_told_but_not_which():
    values = noise(6000, 2) + np.sin(np.arange(6000) / 20)[:, None]
    values[1200, 0], values[4200:4500, 1] = 15, 0.3
    values[2400:2700, 1] += 8
    found = [
        [(row_of(alert) // 300, alert.reasons[0].field) for alert in run(values, slots).alerts] for slots in (1, 5, 20)
    ]
    assert found == [[(4, "c0"), (8, "c1"), (14, "c1")]] * 3


def test_on_a_restless_key_a_lone_blip_is_passed_over_but_a_shared_or_lasting_one_is_not():
    values = noise(4000, 12)
    for column in range(8):
        values[1000 + 100 * column, column] = 12
    values[3000, [8, 9]] = 12
    values[3500:3600, 10] += 20
    assert [row_of(alert) // 100 for alert in run(values, 10).alerts] == [10, 11, 12, 30, 35]


ODD_INPUTS = {
    "constant": lambda: (np.arange(3000), np.full((3000, 2), 7.0)),
    "a channel with no reading": lambda: (np.arange(3000), noise(3000, 2) * [1, np.nan]),
    "irregular times": lambda: (np.random.default_rng(0).exponential(3, 3000).cumsum().round(), noise(3000, 2)),
    "repeated times": lambda: (np.arange(3000) // 3, noise(3000, 2)),
    "vast values": lambda: (np.arange(3000), noise(3000, 2) * 1e99),
    "tiny values": lambda: (np.arange(3000), noise(3000, 2) * 1e-200),
    "500 channels": lambda: (np.arange(1200), noise(1200, 500)),
    "a gap of a year": lambda: (np.arange(3000) + 365 * 86_400 * (np.arange(3000) > 1500), noise(3000, 2, inertia=0.9)),
}


@pytest.mark.parametrize("kind", ODD_INPUTS)
def test_odd_inputs_give_finite_scores_and_no_flood(kind):
    seconds, values = ODD_INPUTS[kind]()
    outcome = run(values, 10, seconds=seconds, scores=True)
    silences = [each for each in outcome.alerts if each.detectors == ["silence"]]
    assert len(silences) == (kind == "a gap of a year")
    assert len(outcome.alerts) - len(silences) <= (kind == "vast values")  # single precision cannot hold their swings
    assert np.isfinite([each.score for each in outcome.scores["signal"][30:]]).all()


@pytest.mark.parametrize("slots", [1, 10])
def test_a_lone_channel_that_sends_only_an_error_code_has_stopped(slots):
    values = noise(1000)
    values[600:] = 327.67
    (alert,) = run(values, slots).alerts
    assert alert.reasons[0].text.startswith("no readings: c0")
    assert 600 <= row_of(alert) <= 630
    assert alert.status == "open"


def test_a_step_near_the_limit_of_one_reading_is_not_recovered_while_it_lasts():
    for seed in range(40):
        values = noise(2200, 2, seed)
        values[1500:1800, 1] -= 4
        ends = [alert.ended_at.timestamp() - START for alert in run(values, 10).alerts if row_of(alert) >= 1490]
        assert ends
        assert min(ends) >= 1800, seed
