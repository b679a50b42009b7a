"""Real sensor streams with known incidents, and what each part of `signal` adds.

    python -m benchmarks.sensors.streams DATA [incidents] [parts]

incidents  F1 on each set: all of it, the series that the method was chosen on, and the third that was held out
parts      The same with each part of `signal` switched off, and how many generated situations then go wrong

The window is the one that `init` would write. DATA/sensors/ holds a folder for each set:

    cloud  Service metrics: Microsoft, microsoft/cloud-monitoring-dataset
    wsd    Web service metrics: Zhang and others, alumik/AnoTransfer-data
    smd    Servers, with 38 metrics each: Su and others
    tep    The Tennessee Eastman process, simulated: Downs and Vogel; Braatz
    ucr    The UCR anomaly archive: Wu and Keogh

The published figures are from parts of these sets. A folder has index.csv, with each series' `name`, its `step` in
seconds and the rows that are left unscored as `train`; and NAME.csv.gz, with `time` in seconds, the channels and
`label`.
"""

import argparse
from collections import Counter
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.events.streams_metrics import f1, merged, tally
from benchmarks.sensors.runs import held_out, run_readings, window_for
from benchmarks.sensors.situations import SITUATIONS, problems
from regimewatch.pipeline.alerts.silence import SILENCE
from regimewatch.pipeline.detectors.signal import Signal
from regimewatch.pipeline.detectors.signal.tables import PARTS

SETS = ("cloud", "wsd", "smd", "tep", "ucr")
SLACK_READINGS = {1: 250, 60: 15, 180: 5, 3600: 6}
"""By which an alert may be early or late, for each number of seconds between readings."""
TEP_DEADLINE_READINGS = 160
"""Its faults last to the end of a series."""
SEEDS = range(1, 6)


@cache
def load(data, name):
    folder = data / "sensors" / name
    return [(row, pd.read_csv(folder / f"{row.name}.csv.gz")) for row in pd.read_csv(folder / "index.csv").itertuples()]


def alert_times(frame, settings, *, silences=False):
    """The holes in these series are not labelled, so an alert about one is false. They tell no two methods apart."""
    rows = frame.drop(columns="label").set_index("time").dropna(how="all")  # as the file readers leave them out
    alerts = run_readings(rows.index.to_numpy(), rows.to_numpy(float), settings).alerts
    return [alert.raised_at.timestamp() for alert in alerts if silences or alert.detectors != [SILENCE]]


def judge(name, row, frame, alerts):
    times, raised = frame.time.to_numpy(), [(each, each) for each in alerts]
    spans, slack = [(time, time + row.step) for time in times[frame.label > 0]], SLACK_READINGS[row.step] * row.step
    if name == "tep":  # two runs are joined at the end of training, with a jump
        return tally(raised, spans[:TEP_DEADLINE_READINGS], merged(spans, 0), slack, times[row.train + 30])
    return tally(raised, spans, [], slack, times[row.train], early=slack)


def counts(data, name, *, silences=False):
    def alerts(frame):
        return alert_times(frame, window_for(frame.time) + "[streams.s.detectors.signal]", silences=silences)

    return {row.name: judge(name, row, frame, alerts(frame)) for row, frame in load(data, name)}


def incidents(data):
    print(f"{'':8}{'all':30}{'chosen on':30}held out")
    figures = []
    for name in SETS:
        own = counts(data, name, silences=True)
        held = held_out(own)
        totals = [sum((own[each] for each in part), Counter()) for part in (own, own.keys() - held, held)]
        figures.append([f1(total) for total in totals])
        cells = (f"{f1(each):.2f}  {each['found']} of {each['incidents']}, {each['false']} false" for each in totals)
        print(f"{name:8}" + "".join(f"{cell:30}" for cell in cells), flush=True)
    print(f"{'mean':8}" + "".join(f"{mean:<30.3f}" for mean in np.mean(figures, axis=0)))


def parts(data):
    print(f"{'without':16}{'mean':7}" + "".join(f"{name:7}" for name in SETS) + "situations wrong")
    for part in ("nothing", *PARTS):
        with patch.object(Signal, "without", (part,)):
            scores = [f1(sum(counts(data, name).values(), Counter())) for name in SETS]
            wrong = Counter(name for name in SITUATIONS for seed in SEEDS if problems(name, seed))
        figures = "".join(f"{score:<7.2f}" for score in scores)
        print(
            f"{part:16}{np.mean(scores):<7.3f}{figures}{wrong.total()} of {len(SITUATIONS) * len(SEEDS)} {dict(wrong)}",
            flush=True,
        )


TABLES = {"incidents": incidents, "parts": parts}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("tables", nargs="*", metavar="TABLE", help="incidents or parts; by default both")
    options = parser.parse_args()
    if unknown := [table for table in options.tables if table not in TABLES]:
        parser.error(f"There is no table {unknown[0]!r}. Choose from {', '.join(TABLES)}.")
    if missing := [name for name in SETS if not (options.data / "sensors" / name / "index.csv").exists()]:
        parser.error(f"{options.data} has no sensors/{missing[0]}/index.csv. --help gives the layout.")
    for table in options.tables or TABLES:
        TABLES[table](options.data)


if __name__ == "__main__":
    main()
