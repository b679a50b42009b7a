"""UFEKT on the ATSF sets of its paper (Table 10), each as one window scored against itself.

The base series is realKnownCause/ambient_temperature_system_failure.csv of the Numenta Anomaly Benchmark
(github.com/numenta/NAB). Usage: python -m benchmarks.ufekt.atsf DATA [--variants] [--exact 8 16]
"""

import argparse
import time
from pathlib import Path

import numpy as np
from sklearn.metrics import average_precision_score

from benchmarks.sensors.runs import run_readings

PAPER = {8: 0.877, 16: 0.856, 32: 0.765, 64: 0.672}
SLOTS, FAULT = 1000, 950
AS_PAPER = 'residuals = false\nrank = "select"\nwidth = 0.5\n'
VARIANTS = {
    "the paper's method": AS_PAPER,
    **{f"the paper's, {scorer}": f'{AS_PAPER}scorer = "{scorer}"' for scorer in ("lof", "ocsvm", "iforest")},
    "no residuals": "residuals = false",
    "selected rank": 'rank = "select"',
}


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
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--variants", action="store_true", help="other options, on three seeds")
    parser.add_argument("--exact", type=int, nargs="*", default=[], help="channel counts at which to time tensorly")
    arguments = parser.parse_args()
    path = arguments.data / "nab/realKnownCause/ambient_temperature_system_failure.csv"
    times, series = np.loadtxt(path, str, delimiter=",", skiprows=1, unpack=True)
    series = series.astype(float)
    papers = series[np.searchsorted(times, "2013-11-01") :][:SLOTS]
    stretches = series[: len(series) // SLOTS * SLOTS].reshape(-1, SLOTS)

    print("channels  paper  its stretch  x0.01  x1000  other stretches: mean, worst")
    for channels, target in PAPER.items() if arguments.seeds else ():
        sets = [atsf(papers, channels, seed) for seed in range(arguments.seeds)]
        same, small, large = (np.mean([auprc(each * unit) for each in sets]) for unit in (1, 0.01, 1000))
        others = [auprc(atsf(base, channels, 100 + seed)) for seed, base in enumerate([*stretches] * 2)]
        print(
            f"{channels:8}  {target}  {same:11.3f}  {small:.3f}  {large:.3f}  {np.mean(others):.3f} {min(others):.3f}"
        )
    for name, options in VARIANTS.items() if arguments.variants else ():
        means = [np.mean([auprc(atsf(papers, channels, seed), options) for seed in range(3)]) for channels in PAPER]
        print(f"{name:22}", *(f"{mean:.3f}" for mean in means))
    for channels in arguments.exact:
        values = atsf(papers, channels, 0)
        for options in ("", "exact = true"):  # imports and compilation are not timed
            lone_window(values[:120], options)
        (fast, brief), (exact, long) = timed(values, ""), timed(values, "exact = true")
        print(f"{channels} channels: {fast:.3f} in {brief:.3f} s; tensorly {exact:.3f} in {long:.1f} s", end="; ")
        print(f"{long / brief:.0f} times as fast")


if __name__ == "__main__":
    main()
