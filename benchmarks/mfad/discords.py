"""Whether MFAD ranks the labelled discord first among the windows after warm-up.

The series are Keogh's (cs.ucr.edu/~eamonn/discords), with the row ranges of
github.com/chickenbestlover/RNN-Time-series-Anomaly-Detection. The rule: a window is one period, taken from the
autocorrelation, or the fewest periods that make 100 rows; warm-up is three windows.
Usage: python -m benchmarks.mfad.discords DATA [--variants]
"""

import argparse
import json
from pathlib import Path

import numpy as np
from scipy.signal import correlate

from benchmarks.sensors.runs import run_readings

LENGTHS = (0.5, 0.75, 0.9, 1, 1.1, 1.25, 1.5, 2)
VARIANTS = ('reduction = "svd"', "each_channel = false", "level = false", "gamma = 0.15")


def period(values):
    """The first lag at which the autocorrelation of the ranks comes near its best, after it has first fallen away."""
    ranks = values.argsort(axis=0).argsort(axis=0) - (len(values) - 1) / 2
    likeness = sum(correlate(column, column)[len(values) - 1 :][: len(values) // 3] for column in ranks.T)
    trough = np.argmax(likeness < 0.3 * likeness[0])
    near = trough + np.argmax(likeness[trough:] > 0.7 * likeness[trough:].max())
    return near + likeness[near : near * 3 // 2].argmax()


def rank(values, spans, window, offset=0, warmup=3, options=""):
    """The place of the best window that touches a discord, and whether the first touches it or follows one that does.

    None if the discord begins during warm-up.
    """
    if spans[0][0] - offset < warmup * window:
        return None
    settings = f'window = "{window}s"\nslot = "1s"\nwarmup = "{warmup * window}s"\n[streams.s.detectors.mfad]\n'
    values = values[offset:]
    scores = run_readings(np.arange(len(values)), values, settings + options, scores=True).scores["mfad"]
    order = np.argsort(-np.array([each.score for each in scores], float), kind="stable")
    starts = offset + order * window
    hits = np.any([(starts < end) & (starts + window > start) for start, end in spans], axis=0)
    return int(hits.argmax()) + 1, any(start - window < starts[0] < end + window for start, end in spans)


def sweep(values, spans, window, lengths, options=""):
    """Shares of first places, strict and with the next window allowed, over lengths and four alignments of each."""
    places = []
    for length in lengths:
        size = round(window * length)
        for offset in range(0, size - 3, size // 4):
            warmup = max(min(max(3, round(3 / length)), (spans[0][0] - offset) // size), 2)
            places.append(rank(values, spans, size, offset, warmup, options))
    return np.mean([(place == 1, near) for place, near in filter(None, places)], axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--variants", action="store_true", help="other options too")
    arguments = parser.parse_args()
    folder, cases = arguments.data / "discords", []
    print(f"{'series':22} window  place  first at: 4 alignments  8 lengths too  (or the next window)")
    for name, spans in json.loads((folder / "labels.json").read_text()).items():
        values = np.loadtxt(folder / name, ndmin=2)
        values = values[:, 1:] if values.shape[1] > 1 else values  # the first of several columns is the time
        window = period(values)
        window *= -(-100 // window)
        cases.append((values, spans, window))
        aligned, (strict, near) = sweep(*cases[-1], [1])[0], sweep(*cases[-1], LENGTHS)
        print(f"{name:22} {window:6} {rank(*cases[-1])[0]:6} {aligned:23.0%} {strict:14.0%} {near:21.0%}")
    for options in VARIANTS if arguments.variants else ():
        places = [rank(*case, options=options)[0] for case in cases]
        shares = [sweep(*case, LENGTHS, options)[0] for case in cases]
        print(f"{options:22} places {places}; first in {np.mean(shares):.0%} of the sweep")


if __name__ == "__main__":
    main()
