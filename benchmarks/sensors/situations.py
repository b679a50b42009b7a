"""Everyday situations of a sensor, each with one right result. Times are seconds from a Monday's midnight."""

from dataclasses import dataclass, field

import numpy as np

from benchmarks.sensors.runs import run_readings, window_for

MONDAY = 1_740_960_000
MINUTE, HOUR, DAY = 60, 3600, 86_400
SITUATIONS = {}


@dataclass
class Case:
    seconds: np.ndarray
    values: np.ndarray
    wanted: list = field(default_factory=list)
    """(from, until, words): an alert is raised in that time, and one of its reasons holds the words."""
    allowed: list = field(default_factory=list)
    """(from, until): where other alerts may be raised, as when a rhythm is first seen."""
    lasts: bool = False
    """Whether an alert must still be open at the end."""
    settings: str = ""


def situation(make):
    SITUATIONS[make.__name__] = make
    return make


def problems(name, seed):
    """What is wrong with `signal`'s alerts, if anything."""
    case = SITUATIONS[name](np.random.default_rng(seed))
    settings = f"{window_for(case.seconds)}{case.settings}\n[streams.s.detectors.signal]"
    alerts = run_readings(MONDAY + case.seconds, case.values, settings).alerts
    told = [(each.raised_at.timestamp() - MONDAY, " ".join(reason.text for reason in each.reasons)) for each in alerts]
    found = [
        f"missed {words!r} at hour {start / HOUR:g}"
        for start, end, words in case.wanted
        if not any(start < time <= end and words in text for time, text in told)
    ]
    spans = case.wanted + case.allowed
    found += [f"hour {time / HOUR:g}: {text}" for time, text in told if not any(a < time <= b for a, b, *_ in spans)]
    return found + ["resolved while it lasts"] * (case.lasts and all(each.resolution for each in alerts))


def during(t, *spans):
    return np.any([(start <= t) & (t < start + length) for start, length in spans], axis=0)


def office(t):
    return (t // DAY % 7 < 5) & (t % DAY >= 8 * HOUR) & (t % DAY < 18 * HOUR)


def smooth(random, rows, width):
    """Of unit variance."""
    return np.convolve(random.normal(size=rows + width - 1), np.ones(width) / np.sqrt(width), "valid")


@situation
def working_days_and_one_outage(random):
    t, outage = np.arange(0, 35 * DAY, 15 * MINUTE), 30 * DAY + 10 * HOUR
    load = np.where(office(t) & ~during(t, (outage, 4 * HOUR)), 100, 20) * random.normal(1, 0.04, len(t))
    return Case(t, load, [(outage, outage + HOUR, "off rhythm")], [(0, 7 * DAY)])


@situation
def a_day_without_its_peak(random):
    t = np.arange(0, 14 * DAY, 5 * MINUTE)
    swing = -10 * np.cos(2 * np.pi * t / DAY)
    values = 20 + np.where(t // DAY == 12, swing.clip(None, 0), swing) + random.normal(0, 0.5, len(t))
    return Case(t, values, [(12.25 * DAY, 12.5 * DAY, "off rhythm")], [(0, DAY)])


@situation
def a_nightly_job_runs_at_noon(random):
    t, extra = np.arange(0, 10 * DAY, MINUTE), 8.5 * DAY
    runs = [
        (day * DAY + 2 * HOUR + MINUTE * random.integers(-3, 4), MINUTE * random.integers(18, 24)) for day in range(10)
    ]
    cpu = np.where(during(t, *runs, (extra, 20 * MINUTE)), 88, 12) + random.normal(0, 1.5, len(t))
    return Case(t, cpu, [(extra, extra + 5 * MINUTE, "")], [(0, 3 * DAY)])


@situation
def a_defrost_every_seven_hours_and_one_more(random):
    t, extra = np.arange(0, 6 * DAY, MINUTE), 120 * HOUR
    defrosts = during(t % (7 * HOUR), (5 * HOUR, 25 * MINUTE)) | during(t, (extra, 25 * MINUTE))
    return Case(t, random.normal(-18, 0.3, len(t)) + 10 * defrosts, [(extra, extra + 25 * MINUTE, "")], [(0, 2 * DAY)])


@situation
def steady_growth_with_a_daily_swing(random):
    t = np.arange(0, 42 * DAY, 15 * MINUTE)
    sessions = 1000 * 1.01 ** (t / DAY) * (1 + 0.4 * np.sin(2 * np.pi * t / DAY)) * random.normal(1, 0.02, len(t))
    return Case(t, sessions, allowed=[(0, 2 * DAY)])


@situation
def a_disk_fills_steadily_and_then_faster(random):
    t = np.arange(0, 6 * DAY, MINUTE)
    used = 100 + 20 * t / DAY + 20 * (t / DAY - 5).clip(0) + random.normal(0, 0.1, len(t))
    return Case(t, used, [(5 * DAY, 5.1 * DAY, "")], lasts=True)


@situation
def a_slow_leak(random):
    t = np.arange(0, 5 * DAY, MINUTE)
    bar = 6 - 0.2 * (t / DAY - 3).clip(0) + random.normal(0, 0.05, len(t))
    return Case(t, bar, [(3 * DAY, 3.5 * DAY, "low level")], [(3 * DAY, 5 * DAY)], lasts=True)


@situation
def a_bearing_warms_under_a_daily_swing(random):
    t = np.arange(0, 14 * DAY, 5 * MINUTE)
    degrees = 60 + 5 * np.sin(2 * np.pi * t / DAY) + 6 * (t / DAY - 12).clip(0) + random.normal(0, 0.5, len(t))
    return Case(t, degrees, [(12 * DAY, 12.6 * DAY, "off rhythm")], [(0, 2 * DAY), (12 * DAY, 14 * DAY)], lasts=True)


@situation
def one_fault_twelve_times(random):
    t, starts = np.arange(0, 3 * DAY, MINUTE), 12 * HOUR + MINUTE * np.cumsum(random.integers(100, 250, 12))
    amps = random.normal(12, 0.3, len(t)) - 3 * during(t, *((start, 10 * MINUTE) for start in starts))
    return Case(t, amps, [(start, start + 5 * MINUTE, "") for start in starts])


@situation
def a_huge_incident_and_then_a_small_one(random):
    t, spans = np.arange(0, 14 * DAY, 5 * MINUTE), [(4 * DAY, 3 * HOUR), (11.2 * DAY, HOUR)]
    values = random.normal(50, 2, len(t)) + 5000 * during(t, spans[0]) + 20 * during(t, spans[1])
    return Case(t, values, [(start, start + 15 * MINUTE, "") for start, _ in spans])


@situation
def a_brief_dip_in_a_wandering_channel(random):
    t, dip = np.arange(0, 4 * DAY, MINUTE), 3 * DAY
    fall = np.interp(t, [dip, dip + 6 * MINUTE, dip + 12 * MINUTE], [0, 4, 0])
    return Case(t, smooth(random, len(t), 300) + random.normal(0, 0.1, len(t)) - fall, [(dip, dip + 12 * MINUTE, "")])


@situation
def one_odd_cycle(random):
    t = np.arange(6000)
    values = np.sin(2 * np.pi * t / np.where(during(t, (5000, 50)), 25, 50)) + random.normal(0, 0.1, len(t))
    return Case(t, values, [(5000, 5150, "odd shape")])


@situation
def vibration_triples(random):
    t = np.arange(6000)
    return Case(t, random.normal(0, 1 + 2 * (t >= 5000)), [(5000, 5100, "")], [(5000, 6000)], lasts=True)


@situation
def two_channels_stop_agreeing(random):
    t, span = np.arange(0, 3 * DAY, MINUTE), (50 * HOUR, 2 * HOUR)
    flow = np.sin(2 * np.pi * t / (97 * MINUTE)) + 0.3 * smooth(random, len(t), 30)
    other = flow * np.interp(t, [span[0], span[0] + HOUR / 2, sum(span) - HOUR / 2, sum(span)], [1, 0.5, 0.5, 1])
    values = np.column_stack((flow, other)) + random.normal(0, 0.03, (len(t), 2))
    return Case(t, values, [(span[0], sum(span), "broken correlation")], [(span[0], sum(span) + HOUR)])


@situation
def a_compressor_sticks_on_and_then_off(random):
    t, on, off = np.arange(0, 5 * DAY, MINUTE), (80 * HOUR, 8 * HOUR), (104 * HOUR, 8 * HOUR)
    states = np.arange(1000) % 2
    runs = np.repeat(states, random.integers(10, 21, 1000) * (2 - states))[: len(t)] > 0
    amps = ((runs | during(t, on)) & ~during(t, off)) * random.normal(8, 0.15, len(t))
    return Case(t, amps, [(start, start + 2 * HOUR, "") for start, _ in (on, off)])


@situation
def a_flame_goes_out_five_times(random):
    t, starts = np.arange(0, 3 * DAY, MINUTE), 12 * HOUR + MINUTE * np.cumsum(random.integers(300, 700, 5))
    lit = ~during(t, *((start, 20 * MINUTE) for start in starts))
    return Case(t, lit * 1.0, [(start, start + 2 * MINUTE, "") for start in starts])


@situation
def rare_errors_and_one_burst(random):
    t, burst = np.arange(0, 14 * DAY, 5 * MINUTE), 12 * DAY
    errors = np.where(t == burst, 40, (random.random(len(t)) < 0.006) * random.choice([1, 1, 1, 2, 2, 3], len(t)))
    return Case(t, errors, [(burst, burst + 5 * MINUTE, "40")], [(0, 4 * DAY)])


@situation
def a_sensor_freezes(random):
    t = np.arange(0, 2 * DAY, MINUTE)
    values = np.where(t > 30 * HOUR, 50.3, 50 + 2 * smooth(random, len(t), 20))
    return Case(t, values, [(30 * HOUR, 31 * HOUR, "flat line")], lasts=True)


@situation
def one_channel_stops_reporting(random):
    t = np.arange(0, 2 * DAY, MINUTE)
    values = random.normal([60, 12], 0.5, (len(t), 2))
    values[t >= 8 * HOUR, 0] = np.nan
    return Case(t, values, [(8 * HOUR, 8.5 * HOUR, "no readings")], lasts=True)


@situation
def a_hundred_healthy_channels(random):
    t = np.arange(0, 3 * DAY, MINUTE)
    return Case(t, random.normal(size=(len(t), 100)))
