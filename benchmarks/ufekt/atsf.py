"""The ATSF sets of UFEKT's paper, and the low-rank path beside tensorly on one of them.

The base series is realKnownCause/ambient_temperature_system_failure.csv of the Numenta Anomaly Benchmark
(github.com/numenta/NAB). Usage: python -m benchmarks.ufekt.atsf DATA
"""

import argparse
import time
from pathlib import Path

import numpy as np
from sklearn.metrics import average_precision_score

from benchmarks.sensors.runs import run_readings

SLOTS, FAULT = 1000, 950


def temperatures(data):
    """The paper's stretch."""
    path = data / "nab/realKnownCause/ambient_temperature_system_failure.csv"
    times, series = np.loadtxt(path, str, delimiter=",", skiprows=1, unpack=True)
    return series.astype(float)[np.searchsorted(times, "2013-11-01") :][:SLOTS]


def atsf(base, channels, seed):
    """Noisy copies of a series, one of which reads 1% high at the end."""
    random = np.random.default_rng(seed)
    values = base[:, None] + random.normal(0, 0.1, (len(base), channels))
    values[FAULT:, random.integers(channels)] += 0.01 * base[FAULT:]
    return values


def lone_window(values, options=""):
    settings = f'window = "{len(values)}s"\nslot = "1s"\nwarmup = "0s"\n[streams.s.detectors.ufekt]\n{options}'
    (score,) = run_readings(np.arange(len(values)), values, settings, scores=True).scores["ufekt"]
    return np.array(score.slot_scores, float)


def auprc(values, options=""):
    return average_precision_score(np.arange(SLOTS) >= FAULT, lone_window(values, options))


def timed(values, options):
    began = time.process_time()
    return auprc(values, options), time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    values = atsf(temperatures(parser.parse_args().data), 8, 0)
    for options in ("", "exact = true"):  # imports and compilation are not timed
        lone_window(values[:120], options)
    (fast, brief), (exact, long) = timed(values, ""), timed(values, "exact = true")
    print(f"8 channels: AUPRC {fast:.3f} in {brief:.3f} s; tensorly {exact:.3f} in {long:.1f} s")
    print(f"{long / brief:.0f} times as fast")
    for most in (48, 192):
        area, seconds = timed(values, f'rank = "select"\nmax_rank = {most}\nresiduals = false\nwidth = 0.5')
        print(f"The paper's method, up to rank {most}: AUPRC {area:.3f} in {seconds:.1f} s")


if __name__ == "__main__":
    main()
