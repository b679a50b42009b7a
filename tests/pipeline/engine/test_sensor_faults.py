"""Inputs that have broken other pipelines, through the engine with the default detectors."""

import math

import numpy as np
import pytest

from benchmarks.sensors.runs import run_readings
from tests.support import PUMPS, of_type, pump_readings, scan

T0 = 1_700_000_040
TENS = 'window = "10s"\nslot = "1s"'


def noise(rows, channels=1):
    return np.random.default_rng(5).normal(0, 0.1, (rows, channels))


def run(values, settings=TENS, step=1):
    return run_readings(T0 + step * np.arange(len(values)), values, settings, scores=True)


def seconds(moments):
    return [moment and moment.timestamp() - T0 for moment in moments]


def is_scored(outcome):
    return all(math.isfinite(scores[-2].score) for scores in outcome.scores.values())


@pytest.mark.parametrize("wrong", [4_000_000_000, 12])
def test_a_wrong_clock_is_as_if_it_had_not_come(wrong):
    values = noise(900)
    assert run_readings([*T0 + np.arange(900), wrong], [*values, [9]], TENS, scores=True) == run(values)


@pytest.mark.parametrize("settings", [TENS, 'window = "1s"'])
def test_a_last_digit_after_a_constant(settings):
    outcome = run([20.0] * 500 + [20.000001] * 30, settings)
    assert (outcome.alerts, len(outcome.shifts), is_scored(outcome)) == ([], 1, True)


def test_a_channel_that_appears_late_warms_up_alone():
    values = noise(3000, 2) + np.array([5, 700])
    values[:2000, 1] = np.nan
    outcome = run(values)
    assert (outcome.alerts, len(outcome.shifts)) == ([], 1)


@pytest.mark.parametrize("spread", [0, 1])
def test_a_step_that_stays(spread):
    outcome = run(spread * noise(4000) + 5 * (np.arange(4000) >= 1000)[:, None])
    assert seconds(shift.at for shift in outcome.shifts) == [0, 1000]
    assert [(seconds([alert.started_at]), alert.status) for alert in outcome.alerts] == [([1000], "open")]


def test_hourly_readings_in_one_minute_windows_are_learnt():
    values = noise(300)
    values[250] = 9
    outcome = run(values, 'window = "1m"', 3600)
    assert seconds(alert.started_at for alert in outcome.alerts) == [250 * 3600]


def test_two_spikes_twenty_windows_apart():
    values = noise(1500)
    values[[805, 1005]] = 4
    assert seconds(alert.started_at for alert in run(values).alerts) == [800, 1000]


def test_the_channel_at_fault_is_named_before_one_that_follows_it():
    assert of_type(scan(PUMPS, pump_readings()), "alert")[-1]["reasons"][0]["field"] == "pressure"
