"""F1 of MFAD's alerts on the whole series of the UCR anomaly archive, beside STUMPY and the simplest rule.

    python -m benchmarks.mfad.alerts DATA

../sensors/streams.py lays the set out, and judges the alerts. All are causal, and are told each series' period. MFAD
has the product's alert policy. A peer alerts when its score is some multiple of its highest so far, and that multiple,
with STUMPY's width and normalisation, is the best on the two thirds that MFAD's defaults were chosen on.
"""

import argparse
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np
import stumpy

from benchmarks.events.streams_metrics import f1
from benchmarks.sensors.optional import SHAPE_READINGS, window_of
from benchmarks.sensors.runs import held_out
from benchmarks.sensors.streams import SLACK_READINGS, alert_times, judge, load
from benchmarks.tables import show

PAST_ROWS, JOINED_ROWS = 5000, 1000
MULTIPLES = np.geomspace(1.02, 4, 20)


def left_profile(values, width, *, normalize):
    """For the subsequence that ends at each row: the distance to the nearest in a bounded past."""
    scores = np.zeros(len(values))
    for low in range(max(JOINED_ROWS, 2 * width), len(values), JOINED_ROWS):
        new, past = values[low - width + 1 : low + JOINED_ROWS], values[max(low - PAST_ROWS, 0) : low - width // 2]
        if len(new) > width:
            profile = stumpy.stump(new, width, past, ignore_trivial=False, normalize=normalize).P_
            scores[low : low + len(profile)] = profile
    return scores


def records(scores, multiple):
    """The rows whose score is so many times the highest before the last few, and follow no other such row closely."""
    slack = SLACK_READINGS[1]
    highest = np.maximum.accumulate(np.append(np.zeros(slack), scores[:-slack]))
    over = np.flatnonzero((scores > multiple * highest) & (highest > 0))
    return over[np.diff(over, prepend=-2 * slack) > slack]


def trials_of(series, scorers):
    """Each series' counts, for each scorer and multiple."""
    for scorer in scorers:
        scores = [scorer(frame.iloc[:, 1].to_numpy(float), row.period) for row, frame in series]
        for multiple in MULTIPLES:
            yield {
                row.name: judge("ucr", row, frame, frame.time.to_numpy()[records(own, multiple)] + row.step)
                for (row, frame), own in zip(series, scores, strict=True)
            }


def stumpy_at(share, normalize):
    return lambda values, period: left_profile(values, max(round(share * period), 8), normalize=normalize)


PEERS = {
    "STUMPY": [stumpy_at(*each) for each in product((0.5, 1), (True, False))],
    "Largest step": [lambda values, period: np.abs(np.diff(values, prepend=values[0]))],
}


def mfad(series, factor):
    def alerts(row, frame):
        window = window_of(frame, row.step, max(round(factor * row.period), SHAPE_READINGS))
        return alert_times(frame, window + "[streams.s.detectors.mfad]")

    return {row.name: judge("ucr", row, frame, alerts(row, frame)) for row, frame in series}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    series = load(parser.parse_args().data, "ucr")
    names = {row.name for row, _ in series}
    parts = {"All": names, "Chosen on": names - held_out(names), "Held out": held_out(names)}

    def figure(counts, part):
        return f1(sum((counts[name] for name in parts[part]), Counter()))

    found = {f"MFAD, {factor} periods": mfad(series, factor) for factor in (0.5, 1, 2)}
    for name, scorers in PEERS.items():
        found[name] = max(trials_of(series, scorers), key=lambda counts: figure(counts, "Chosen on"))
    show("F1", {name: {part: f"{figure(counts, part):.2f}" for part in parts} for name, counts in found.items()})


if __name__ == "__main__":
    main()
