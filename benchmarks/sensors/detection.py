"""Detection on SKAB, NAB and ASD: through the product's alerts, causally, and with no point adjustment.

python -m benchmarks.sensors.detection DATA [--sets skab nab asd] [--detectors signal ...] [--no-peers]

DATA holds skab/, nab/ and asd/; detection_data.py names their sources. The published figures are from half of
SKAB's and of NAB's files. Without --detectors, the default set runs. Each peer's alert rule is tuned for each set,
on the two thirds that our constants were chosen on.
"""

import argparse
import math
from pathlib import Path

import numpy as np

from benchmarks.sensors import detection_data as data
from benchmarks.sensors.runs import held_out, run_readings

EARLY_ROWS = 288
"""A day of ASD's readings."""


def product_alerts(series, detectors):
    settings = f'window = "{series.window}s"\nslot = "{series.slot}s"\n'
    settings += f'warmup = "{series.warmup}s"\n' if series.warmup else ""
    settings += "".join(f"[streams.s.detectors.{name}]\n" for name in detectors)
    return [span_of(series, alert) for alert in run_readings(series.seconds, series.values, settings).alerts]


def span_of(series, alert):
    raised, ended = alert.raised_at.timestamp(), alert.ended_at.timestamp() if alert.ended_at else math.inf
    first, end, unknown = series.seconds.searchsorted([raised - series.window, ended, raised]).tolist()
    channels = {f"c{at}": at for at in range(series.values.shape[1])}
    return data.Span(first, end, unknown - 1, channels.get(alert.reasons[0].field) if alert.reasons else None)


def by_rows(results):
    """Each measure gives a figure to maximise, and words."""
    flags, labels = [], []
    for series, alerts in results:
        flagged = np.zeros(len(series.values), bool)
        for alert in alerts:
            flagged[alert.first : alert.end] = True
        flags.append(flagged[series.first_scored :])
        labels.append(series.labels()[series.first_scored :])
    flags, labels = np.concatenate(flags), np.concatenate(labels)
    f1 = 2 * (flags & labels).sum() / (flags.sum() + labels.sum())
    return f1, f"F1 {f1:.3f}, false alarms {flags[~labels].mean():.1%}, missed {(~flags)[labels].mean():.1%}"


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
    each = [nab_points(series, [alert.known for alert in alerts]) for series, alerts in results]
    points, found, false = np.sum(each, axis=0)
    windows = sum(scored_windows(series) for series, _ in results)
    score = 50 * (points / windows + 1)
    return score, f"score {score:.1f}, {found:.0f} of {windows} windows, {false:.0f} false alerts"


def by_anomalies(results):
    """An anomaly's reason is the top one of the first alert that overlaps it."""
    anomalies = found = right = false = 0
    chance = 0.0
    for series, alerts in results:
        labels = series.labels()
        false += sum(each.first >= series.first_scored and not labels[each.first : each.end].any() for each in alerts)
        for (first, last), culprits in zip(series.anomalies, series.culprits, strict=True):
            anomalies += 1
            # One that was raised long before says nothing of this anomaly.
            own = (each for each in alerts if first - EARLY_ROWS <= each.first <= last and each.end > first)
            if alert := next(own, None):
                found, chance = found + 1, chance + len(culprits) / series.values.shape[1]
                right += alert.channel in culprits
    named = any(alert.channel is not None for _, alerts in results for alert in alerts)
    reasons = f"top reason at fault in {right} (chance: {chance:.0f})" if named else "no reasons"
    f1 = 2 * found / (anomalies + found + false)
    return f1, f"F1 {f1:.2f}, {found} of {anomalies} anomalies, {false} false alerts, {reasons}"


SETS = {"skab": (data.skab, by_rows), "nab": (data.nab, by_nab), "asd": (data.asd, by_anomalies)}


def report(method, results, held, measure):
    print(f"  {method:18}{measure(results)[1]}")
    for part, is_held in (("chosen on", False), ("held out", True)):
        if some := [each for each in results if (each[0].name in held) == is_held]:
            print(f"    {part:16}{measure(some)[1]}", flush=True)


def compare(files, measure, detectors, *, has_peers):
    names = {series.name for series in files}
    held = held_out(names)
    ours = [(series, product_alerts(series, detectors)) for series in files]
    report(" + ".join(detectors) or "default set", ours, held, measure)
    if measure is by_rows:
        report("Always alarming", [(each, [data.Span(0, len(each.values), 0)]) for each in files], held, measure)
    if has_peers:
        from benchmarks.sensors.detection_peers import PEERS, tuned

        for name, peer in PEERS.items():
            report(name, tuned(peer, files, names - held, lambda results: measure(results)[0]), held, measure)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--detectors", nargs="+", default=[])
    parser.add_argument("--no-peers", action="store_true")
    arguments = parser.parse_args()
    for name in arguments.sets:
        load, measure = SETS[name]
        files = list(load(arguments.data))
        if not files:
            parser.error(f"{arguments.data / name} holds no files of that set")
        print(f"{name.upper()}, {len(files)} files")
        compare(files, measure, arguments.detectors, has_peers=not arguments.no_peers)


if __name__ == "__main__":
    main()
