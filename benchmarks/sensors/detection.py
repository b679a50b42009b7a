"""Detection on SKAB, NAB and ASD: through the product's alerts, causally, and with no point adjustment.

python -m benchmarks.sensors.detection DATA [--sets skab nab asd] [--detectors signal ...] [--no-peers]

DATA holds skab/, nab/ and asd/; detection_data.py names their sources. The published figures are from half of
SKAB's and of NAB's files. Without --detectors, the default set runs.
"""

import argparse
import math
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.sensors import detection_data as data
from benchmarks.sensors.runs import held_out, run_readings


def product_alerts(series, detectors):
    settings = f'window = "{series.window}s"\nslot = "{series.slot}s"\n'
    settings += f'warmup = "{series.warmup}s"\n' if series.warmup else ""
    settings += "".join(f"[streams.s.detectors.{name}]\n" for name in detectors)
    return run_readings(series.seconds, series.values, settings).alerts


def rows_of(series, alert):
    """From the first row of the window that raised it, up to but without the first row after it ended."""
    ended = alert.ended_at.timestamp() if alert.ended_at else math.inf
    return series.seconds.searchsorted([alert.raised_at.timestamp() - series.window, ended]).tolist()


def by_rows(results):
    flags, labels = [], []
    for series, alerts in results:
        flagged = np.zeros(len(series.values), bool)
        for alert in alerts:
            flagged[slice(*rows_of(series, alert))] = True
        flags.append(flagged[series.first_scored :])
        labels.append(series.labels()[series.first_scored :])
    flags, labels = np.concatenate(flags), np.concatenate(labels)
    f1 = 2 * (flags & labels).sum() / (flags.sum() + labels.sum())
    return f"F1 {f1:.3f}, false alarms {flags[~labels].mean():.1%}, missed {(~flags)[labels].mean():.1%}"


def nab_points(series, detections):
    """NAB's standard profile (Lavin and Ahmad, 2015): the points, and the windows found and the false detections.

    The first detection in a window earns up to 1, the more the earlier. A missed window costs 1. A detection outside
    costs 0.11, or less just after a window. Rows in the probationary period do not count.
    """

    def sigmoid(position):
        return -1.0 if position > 3 else 2 / (1 + math.exp(5 * position)) - 1

    earned, cost, false = {}, 0.0, 0
    for row in sorted(row for row in detections if row >= series.first_scored):
        begun = [(first, last) for first, last in series.anomalies if first <= row]
        first, last = begun[-1] if begun else (0, -1)
        if row <= last:
            earned.setdefault(first, sigmoid(-(last - row + 1) / (last - first + 1)) / sigmoid(-1))
        else:
            cost, false = cost - 0.11 * (sigmoid((row - last) / (last - first)) if begun else -1), false + 1
    return sum(earned.values()) - (scored_windows(series) - len(earned)) - cost, len(earned), false


def scored_windows(series):
    return sum(last >= series.first_scored for _, last in series.anomalies)


def by_nab(results):
    # A detection is the last row that was known when the alert was raised.
    each = [
        nab_points(series, [int(series.seconds.searchsorted(alert.raised_at.timestamp())) - 1 for alert in alerts])
        for series, alerts in results
    ]
    points, found, false = np.sum(each, axis=0)
    windows = sum(scored_windows(series) for series, _ in results)
    return f"score {50 * (points / windows + 1):.1f}, {found:.0f} of {windows} windows, {false:.0f} false alerts"


def by_reasons(results):
    """An anomaly's reason is the top one of the first alert that overlaps it."""
    anomalies = found = right = false = 0
    chance = 0.0
    for series, alerts in results:
        spans, labels = [(*rows_of(series, alert), alert) for alert in alerts], series.labels()
        false += sum(low >= series.first_scored and not labels[low:high].any() for low, high, _ in spans)
        for (first, last), culprits in zip(series.anomalies, series.culprits, strict=True):
            anomalies += 1
            if alert := next((alert for low, high, alert in spans if low <= last and high > first), None):
                found, chance = found + 1, chance + len(culprits) / series.values.shape[1]
                right += any(reason.field in {f"c{each}" for each in culprits} for reason in alert.reasons[:1])
    named = any(alert.reasons for _, alerts in results for alert in alerts)
    reasons = f"top reason at fault in {right} (chance: {chance:.0f})" if named else "no reasons"
    return f"{found} of {anomalies} anomalies, {false} false alerts, {reasons}; {by_rows(results)}"


SETS = {"skab": (data.skab, by_rows), "nab": (data.nab, by_nab), "asd": (data.asd, by_reasons)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--detectors", nargs="+", default=[])
    parser.add_argument("--no-peers", action="store_true")
    arguments = parser.parse_args()
    methods = {" + ".join(arguments.detectors) or "default set": partial(product_alerts, detectors=arguments.detectors)}
    if not arguments.no_peers:
        from benchmarks.sensors import detection_peers as peers

        methods["Hotelling T²"] = lambda series: peers.alerts_of(series, *peers.hotelling(series))
        methods["HalfSpaceTrees"] = lambda series: peers.alerts_of(series, *peers.half_space_trees(series))

    for name in arguments.sets:
        load, measure = SETS[name]
        files = list(load(arguments.data))
        if not files:
            parser.error(f"{arguments.data / name} holds no files of that set")
        print(f"{name.upper()}, {len(files)} files")
        for method, alerts_of in methods.items():
            results = [(series, alerts_of(series)) for series in files]
            print(f"  {method:16}{measure(results)}", flush=True)
            if alerts_of is next(iter(methods.values())) and len(files) > 1:
                held = held_out([series.name for series in files])
                for part, is_held in (("chosen on", False), ("held out", True)):
                    print(f"    {part:14}{measure([each for each in results if (each[0].name in held) == is_held])}")


if __name__ == "__main__":
    main()
