"""ITime on Daily and Sports Activities (UCI data set 256), beside linear baselines and the paper's best peer, LOF.

    python -m benchmarks.itime.dsa DATA [--seeds N] [--steps N] [--departures]

As in the paper, the first half of each activity trains and faults go into the second. One model serves all activities.
Every network gets the same steps, with no early stop. A seed sets the training and the faults. AUC is over all steps of
all activities. Each method's scores are also tried as a moving mean of 13 steps, and the better counts for each fault.
"""

import argparse
import time
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import LocalOutlierFactor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.itime.data import CASES, VIEWS, load, spoil
from benchmarks.itime.departures import departures
from benchmarks.itime.linear import across_views, one_step
from benchmarks.tables import show, spread
from regimewatch.methods import ITime

PEER_ROWS = 4000
"""Drawn from all activities for LOF, whose scoring time grows with them."""
SPANS = (1, 13)


def train(first, seed, steps, **options):
    began = time.process_time()
    model = ITime(VIEWS, steps=steps, patience=steps, random_state=seed, **options).fit(first)
    print(f"Seed {seed}, {options or 'default'}: {time.process_time() - began:.0f} CPU-seconds to train", flush=True)
    return model


def methods_of(first, seed, default, paper):
    """Each as a function from activity by step by channel to scores."""
    rows = np.random.default_rng(seed).choice(np.concatenate(first), PEER_ROWS, replace=False)
    lof = make_pipeline(StandardScaler(), LocalOutlierFactor(novelty=True)).fit(rows)
    return {
        "The paper's score": lambda series: -paper.score_samples(series),
        "Default": lambda series: -default.score_samples(series),
        "Linear, one step": lambda series: [one_step(*pair) for pair in zip(first, series, strict=True)],
        "Linear, across views": lambda series: [across_views(*pair, VIEWS) for pair in zip(first, series, strict=True)],
        "LOF": lambda series: -lof.score_samples(np.concatenate(series)),
    }


def areas_of(scores, truth):
    scores = np.reshape(scores, truth.shape)
    return [roc_auc_score(truth.ravel() >= 0, uniform_filter1d(scores, span, axis=1).ravel()) for span in SPANS]


def at_the_best_span(areas):
    """From seed by span."""
    return spread(np.array(areas)[:, np.mean(areas, axis=0).argmax()])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=ITime().steps)
    parser.add_argument("--departures", action="store_true", help="also each departure undone, other K and other sizes")
    options = parser.parse_args()
    torch.set_num_threads(1)
    first, second = load(options.data)
    trials = [(case, case, 0.05) for case in CASES]
    trials.insert(1, ("the same at 20% of the steps", trials[0][1], 0.2))
    areas, varied = (defaultdict(lambda: defaultdict(list)) for _ in range(2))
    for seed in range(options.seeds):
        trainer = partial(train, first, seed, options.steps)
        default, paper = trainer(), trainer(scoring="paper")
        methods = methods_of(first, seed, default, paper)
        variants = departures(default, paper, trainer) if options.departures else {}
        for number, (title, case, share) in enumerate(trials):
            spoilt, truth = spoil(second, case, np.random.default_rng([seed, number]), share)
            for name, scores_of in methods.items():
                areas[title][name].append(areas_of(scores_of(spoilt), truth))
            for name, scores_of in variants.items() if title.startswith(("swap, 1 ", "swap, 60", "noise")) else ():
                varied[name][title].append(areas_of(scores_of(spoilt), truth))
    for table in filter(None, (areas, varied)):
        show("AUC", {title: {name: at_the_best_span(own) for name, own in row.items()} for title, row in table.items()})


if __name__ == "__main__":
    main()
