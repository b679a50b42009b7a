"""What each optional detector adds to the default ones, on the sets that it suits.

    python -m benchmarks.sensors.optional DATA [ufekt] [mfad] [itime] [shapelets]

streams.py names the sets, and judges the alerts. The window is the one that `init` would write, except that

    mfad       on UCR gets a window of one period, and on the others one of 16 readings
    shapelets  get a window of 16 readings, learn from each series' first half, and are judged on the second
    itime      learns from the rows that are left unscored, with a view for each channel

The default detectors are judged on the same rows, with `init`'s window. Cost is in CPU time, and leaves out training.
"""

import argparse
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from benchmarks.events.streams_metrics import f1
from benchmarks.sensors.runs import sensor_plan, window_for
from benchmarks.sensors.streams import alert_times, judge, load
from benchmarks.tables import show
from regimewatch.pipeline.detectors.trained import Example
from regimewatch.pipeline.training import sets
from regimewatch.schemas.errors import ModelError

SUITS = {"ufekt": ("smd", "tep"), "mfad": ("ucr", "wsd"), "itime": ("smd", "tep"), "shapelets": ("wsd", "smd")}
SHAPE_READINGS = 16
DEFAULT = "[streams.s.detectors.signal]\n"


def readings_in_a_window(detector, name, row):
    if (detector, name) == ("mfad", "ucr"):
        return max(row.period, SHAPE_READINGS)
    return SHAPE_READINGS if detector in ("mfad", "shapelets") else None


def window_of(frame, step, readings):
    return f'window = "{readings * step}s"\nslot = "{step}s"\n' if readings else window_for(frame.time)


def train(detector, row, frame, window, file):
    """The detector's table, or nothing where there are too few labels."""
    values, labels = frame.iloc[: row.train, 1:-1].to_numpy(float), frame.label.to_numpy()[: row.train] > 0
    stream = sensor_plan(values.shape[1], window).stream
    slots, slot = stream.slots, int(stream.slot)
    examples = [
        Example("", at * slot, (at + slots) * slot, values[at : at + slots], int(labels[at : at + slots].any()))
        for at in range(0, len(values) - slots + 1, slots)
    ]
    try:
        model = sets.fit(stream, sets.trainable("s", stream, detector), examples, 0, lambda *_: None)
    except ModelError:
        return ""
    file.write_bytes(model.encode())
    return f'[streams.s.detectors.{detector}]\nmodel = "{file}"\n'


def compare(data, detector, name, folder):
    totals, seconds, trained = defaultdict(Counter), Counter(), {}
    for number, (whole, frame) in enumerate(load(data, name)):
        row = whole._replace(train=len(frame) // 2) if detector == "shapelets" else whole
        window = window_of(frame, row.step, readings_in_a_window(detector, name, row))
        table = f"[streams.s.detectors.{detector}]\n"
        if detector in ("itime", "shapelets"):
            past = frame.iloc[: row.train, 1:].to_numpy().tobytes()  # the runs of tep share theirs
            if past not in trained:
                trained[past] = train(detector, row, frame, window, folder / f"{number}.model")
            table = trained[past]
        trials = {"Default": window_for(frame.time) + DEFAULT, "With it": window + DEFAULT + table}
        for title, settings in (trials | {"It alone": table and window + table}).items():
            if settings and not number:  # compilation is not timed
                alert_times(frame.iloc[:2000], settings)
            began = time.process_time()
            totals[title] += judge(name, row, frame, alert_times(frame, settings) if settings else [])
            seconds[title] += time.process_time() - began
    cells = {
        title: f"{f1(each):.2f}: {each['found']} of {each['incidents']}, {each['false']} false"
        for title, each in totals.items()
    }
    return cells | {"Times the cost": f"{seconds['With it'] / seconds['Default']:.0f}"}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("detectors", nargs="*", choices=[*SUITS, []], metavar="DETECTOR")
    options = parser.parse_args()
    # As in the command. A second thread would add its waiting to the CPU time.
    torch.set_num_threads(1)
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        for detector in options.detectors or SUITS:
            show(detector, {name: compare(options.data, detector, name, Path(folder)) for name in SUITS[detector]})


if __name__ == "__main__":
    main()
