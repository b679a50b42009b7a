"""ITime on Daily and Sports Activities (UCI data set 256), beside linear baselines.

    python -m benchmarks.itime.dsa DATA [--score paper] [--window SLOTS] [--seed N] [--steps N]

As in the paper, the first half of each activity trains and faults go into the second. One model serves all activities,
each a key, through the product's own training and engine. AUC is over all steps of all activities.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from sklearn.metrics import roc_auc_score

from benchmarks.itime.data import CASES, VIEWS, load, spoil
from benchmarks.itime.linear import across_views, one_step
from benchmarks.sensors.runs import readings, sensor_plan
from regimewatch.pipeline.backtest.backtest import Backtest
from regimewatch.pipeline.detectors.itime import Itime
from regimewatch.pipeline.detectors.trained import NORMAL, Example
from regimewatch.pipeline.training.models import LoadedModel
from regimewatch.pipeline.training.sets import fit
from regimewatch.schemas.messages import Alert

SLOT = 40_000  # microseconds, at 25 Hz
NAMES = [[f"c{channel}" for channel in view] for view in VIEWS]


def train(plan, series, window, seed):
    examples = [
        Example(str(key), at * SLOT, (at + window) * SLOT, own[at : at + window], NORMAL)
        for key, own in enumerate(series)
        for at in range(0, len(own) - window + 1, window)
    ]
    model = fit(plan.stream, plan.specs[0], examples, seed, lambda *_: None)
    plan.feedback.models = {"itime": LoadedModel.of(model.encode(), None, "The model", plan.stream, plan.specs[0])}
    return model


def scan(plan, series):
    """Activity by step, and the alerts that were opened."""
    keys, steps, channels = series.shape
    seconds, values = np.tile(np.arange(steps), keys) * SLOT / 1e6, series.reshape(-1, channels)
    scores, alerts = [[] for _ in range(keys)], []
    for results in Backtest(plan).of_batches([readings(seconds, values, np.repeat(np.arange(keys), steps))]):
        alerts += [each for each in results.messages if isinstance(each, Alert) and each.status == "open"]
        for run in results.scores:
            scores[int(run.key)] += run.slot_scores
    return np.array([np.concatenate(own)[:steps] for own in scores]), alerts


def windows(steps, window):
    return np.maximum.reduceat(steps, np.arange(0, steps.shape[1], window), axis=1)


def names_the_view(alert, scores, truth, window):
    """Whether its first reason is the view at fault in the worst slot of the window that raised it."""
    key, first = int(alert.key), round(alert.started_at.timestamp() * 1e6 / SLOT)
    view = truth[key, first + scores[key, first : first + window].argmax()]
    return view >= 0 and alert.reasons[0].field == " & ".join(NAMES[view])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--score", choices=["disagreement", "paper"], default="disagreement")
    parser.add_argument("--window", type=int, default=125)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=Itime.Options().steps)
    arguments = parser.parse_args()
    (first, second), window = load(arguments.data), arguments.window
    settings = f'key = "activity"\nwindow = "{window * SLOT // 1000}ms"\nslot = "{SLOT // 1000}ms"\n'
    options = f'views = {NAMES}\nscore = "{arguments.score}"\nsteps = {arguments.steps}'
    plan = sensor_plan(45, f"{settings}[streams.s.detectors.itime]\n{options}")

    began = time.process_time()
    model = train(plan, first, window, arguments.seed)
    print(f"Trained in {time.process_time() - began:.0f} CPU-seconds: {model.report}", flush=True)
    began = time.process_time()
    clean = windows(scan(plan, second)[0], window) >= model.threshold
    print(f"Scored {second[..., 0].size / (time.process_time() - began):,.0f} slots a CPU-second.")
    print(f"With no fault, {clean.sum()} of {clean.size} windows of the second halves pass the threshold.\n")

    print("| Fault | ITime | Linear, one step | Linear, across views | Faulty windows caught | Right view |")
    print("|---|---|---|---|---|---|")
    for number, case in enumerate(CASES):
        spoilt, truth = spoil(second, case, np.random.default_rng([arguments.seed, number]))
        scores, alerts = scan(plan, spoilt)
        pairs = list(zip(first, spoilt, strict=True))
        linear = [one_step(*pair) for pair in pairs], [across_views(*pair, VIEWS) for pair in pairs]
        areas = [f"{roc_auc_score(truth.ravel() >= 0, np.ravel(each)):.3f}" for each in (scores, *linear)]
        caught = np.mean(windows(scores, window)[windows(truth, window) >= 0] >= model.threshold)
        right = sum(names_the_view(alert, scores, truth, window) for alert in alerts)
        print(f"| {case} | {' | '.join(areas)} | {caught:.0%} | {right} of {len(alerts)} alerts |", flush=True)


if __name__ == "__main__":
    main()
