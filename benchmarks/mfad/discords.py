"""Whether MFAD ranks a labelled discord first, beside STUMPY's matrix profile.

    python -m benchmarks.mfad.discords DATA [keogh] [ucr] [departures] [channels]

keogh       Five of Keogh's series (cs.ucr.edu/~eamonn/discords), with the row ranges of
            github.com/chickenbestlover/RNN-Time-series-Anomaly-Detection. The window is one period by autocorrelation,
            or the fewest that make 100 rows
ucr         The UCR anomaly archive (Wu and Keogh), as ../sensors/streams.py lays it out, with its period as the window.
            Of each series, the 40 periods around the anomaly are taken, and the seed says where in them it lies
departures  The same, on the two thirds that the defaults were chosen on, with each departure undone in turn
channels    The departures that concern several channels, on generated readings

Each is also run at half and at twice the window. A place counts windows, and is that of the best to touch a discord.
"""

import argparse
import json
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.signal import correlate

from benchmarks.sensors.runs import held_out, run_readings
from benchmarks.sensors.streams import load
from benchmarks.tables import show, spread
from benchmarks.ufekt.streams import FAULTS, false_alerts, found
from regimewatch.methods import MFAD, _mfad
from regimewatch.pipeline.detectors.mfad import batch, detector, reduction
from regimewatch.pipeline.detectors.mfad.boundary import Boundary
from regimewatch.pipeline.detectors.mfad.features import SQUARE_WAVE, VARIATION, describe

FACTORS = {"Half": 0.5, "The window": 1, "Twice": 2}
MIN_WINDOW = 16
PERIODS = 40
SEEDS = range(3)


def period(values):
    """The first lag at which the autocorrelation of the ranks comes near its best, after it has first fallen away."""
    ranks = values.argsort(axis=0).argsort(axis=0) - (len(values) - 1) / 2
    likeness = sum(correlate(column, column)[len(values) - 1 :][: len(values) // 3] for column in ranks.T)
    trough = np.argmax(likeness < 0.3 * likeness[0])
    near = trough + np.argmax(likeness[trough:] > 0.7 * likeness[trough:].max())
    return near + likeness[near : near * 3 // 2].argmax()


def in_batch(values, window, **options):
    """Each method gives the starts of its windows, and their scores."""
    scores = MFAD(window, **options).fit(values).outlier_scores_
    starts = np.arange(len(values) - window + 1)
    return starts, scores[starts + window // 2]


def on_a_stream(values, window, options=""):
    settings = f'window = "{window}s"\nslot = "1s"\nwarmup = "{2 * window}s"\n[streams.s.detectors.mfad]\n{options}'
    scores = run_readings(np.arange(len(values)), values, settings, scores=True).scores["mfad"]
    return window * np.arange(len(scores)), np.array([each.score for each in scores], float)


def matrix_profile(values, window, *, normalize=True):
    """Of each channel, added up."""
    import stumpy

    return np.arange(len(values) - window + 1), sum(
        stumpy.stump(column, window, normalize=normalize).P_ for column in values.T
    )


def largest_step(values, window):
    """The simplest that could work: the largest change between two readings."""
    steps = np.abs(np.diff(values, axis=0, prepend=values[:1]) / values.std(axis=0)).max(axis=1)
    return np.arange(len(values)) - window // 2, steps


def on_a_linear_scale(values, window):
    """The SVM's decision function as it is, which levels off."""
    starts, scores = in_batch(values, window)
    return starts, 1 - np.exp(-MFAD().gamma * scores * np.abs(scores))


def from_zero(values, times, units):
    """With eq. 2 and 3 as they are written."""
    features, counts = describe(values, times, units)
    features[:, VARIATION] = values.std(axis=0) / units  # the series' mean only scales it
    features[:, SQUARE_WAVE] = 0.5 - (values > values.max(axis=0) / 2)[: len(values) // 2].sum(axis=0) / len(values)
    return features, counts


def changed(method, *change):
    def scores(values, window):
        with patch.object(*change):
            return method(values, window)

    return scores


METHODS = {
    "MFAD in batch": in_batch,
    "MFAD on a stream": on_a_stream,
    "STUMPY": matrix_profile,
    "STUMPY, not normalised": partial(matrix_profile, normalize=False),
    "Largest step": largest_step,
}
DEPARTURES = {
    "MFAD in batch": in_batch,
    "Own support, gamma 0.03": partial(in_batch, leave_out=False, gamma=0.03),
    "Own support": partial(in_batch, leave_out=False),
    "No overlap": lambda values, window: in_batch(values, window, stride=window),
    "No median of neighbours": changed(in_batch, _mfad, "_MIN_STRIDES_TO_SMOOTH", np.inf),
    "No level": partial(in_batch, level=False),
    "No steps": partial(in_batch, steps=False),
    "gamma 0.15": partial(in_batch, gamma=0.15),
    "nu 0.5": partial(in_batch, nu=0.5),
    "Linear scale": on_a_linear_scale,
    "From zero": changed(in_batch, batch, "describe", from_zero),
    "MFAD on a stream": on_a_stream,
    "On a stream, no steps": partial(on_a_stream, options="steps = false"),
    "On a stream, no overlap": changed(on_a_stream, detector, "_PHASES", 1),
}


def place(method, values, spans, window):
    """Windows that overlap a better one are passed over."""
    starts, scores = method(values, window)
    passed = []
    for start in starts[np.argsort(-np.nan_to_num(scores, nan=-np.inf), kind="stable")].tolist():
        if any(start < end and start + window > first for first, end in spans):
            break
        if all(abs(start - other) >= window for other in passed):
            passed.append(start)
    return len(passed) + 1


def keogh(data):
    rows = {}
    for name, spans in json.loads((data / "discords/labels.json").read_text()).items():
        values = np.loadtxt(data / "discords" / name, ndmin=2)
        values = values[:, 1:] if values.shape[1] > 1 else values  # the first of several columns is the time
        window = period(values)
        window *= -(-100 // window)
        rows[f"{Path(name).stem}, {window}"] = {
            title: ", ".join(str(place(method, values, spans, round(window * factor))) for factor in FACTORS.values())
            for title, method in METHODS.items()
        }
    show("Place at half, once and twice the window", rows)


def share_first(series, method, factor, seed):
    random, firsts = np.random.default_rng(seed), []
    for row, frame in series:
        marked = np.flatnonzero(frame.label)
        length = PERIODS * row.period + len(marked)
        low = max(min(marked[0] - int(random.uniform(10, 30) * row.period), len(frame) - length), 0)
        values = frame.iloc[low : low + length, 1:2].to_numpy(float)
        spans = [(marked[0] - low, marked[-1] + 1 - low)]
        firsts.append(place(method, values, spans, max(round(row.period * factor), MIN_WINDOW)) == 1)
    return np.mean(firsts)


def archive(data, methods, *, is_held_out):
    every = load(data, "ucr")
    held = held_out([row.name for row, _ in every])
    series = [(row, frame) for row, frame in every if (row.name in held) == is_held_out]
    rows = {
        name: {
            title: spread([share_first(series, method, factor, seed) for seed in SEEDS], 2)
            for title, factor in FACTORS.items()
        }
        for name, method in methods.items()
    }
    show(f"Share ranked first, of {len(series)} series", rows)


@contextmanager
def with_new_weights():
    with patch.object(reduction, "_MIN_ENERGY_SHARE", 2), patch.object(Boundary, "forget"):
        yield


def channels(data):
    """On the generated machine of ../ufekt/streams.py."""
    variants = {
        "MFAD": ("", nullcontext()),
        "No level": ("level = false", nullcontext()),
        "The component alone": ("each_channel = false", nullcontext()),
        "The same, with new weights at each fit": ("each_channel = false", with_new_weights()),
    }
    rows = {}
    for name, (options, change) in variants.items():
        with change:
            table = f"mfad\n{options}"
            rows[name] = {
                "Faults found, of 30": sum(found(table, 60, fault, is_named=False) for fault in FAULTS.values()),
                "False alerts in 8,000 windows": sum(false_alerts(table, 60)),
            }
    show("Eight channels", rows)


TABLES = {
    "keogh": keogh,
    "ucr": partial(archive, methods=METHODS, is_held_out=True),
    "departures": partial(archive, methods=DEPARTURES, is_held_out=False),
    "channels": channels,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("tables", nargs="*", choices=[*TABLES, []], metavar="TABLE")
    options = parser.parse_args()
    for table in options.tables or TABLES:
        TABLES[table](options.data)


if __name__ == "__main__":
    main()
