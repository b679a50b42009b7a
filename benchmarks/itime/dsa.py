"""ITime on Daily and Sports Activities (UCI data set 256), beside linear baselines and the paper's LOF and OCSVM.

    python -m benchmarks.itime.dsa DATA [--seeds N] [--steps N] [--latent N]

As in the paper, the first half of each activity trains and faults go into the second. One model serves all activities.
Both of ITime's scores get the same steps, with no early stop. A seed sets the training and the faults. AUC is over all
steps of all activities.
"""

import argparse
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import LocalOutlierFactor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import OneClassSVM

from benchmarks.itime.data import CASES, VIEWS, load, spoil
from benchmarks.itime.linear import across_views, one_step
from benchmarks.tables import show, spread
from regimewatch.methods import ITime

PEER_ROWS = 4000
"""Drawn from all activities for LOF and OCSVM, whose scoring time grows with them."""


def trained(first, seed, options):
    """Each method as a function from activity by step by channel to scores."""
    methods = {}
    for name, scoring in (("ITime", "disagreement"), ("ITime, paper's score", "paper")):
        began = time.process_time()
        settings = {"steps": options.steps, "patience": options.steps, "latent": options.latent}
        model = ITime(VIEWS, scoring=scoring, random_state=seed, **settings).fit(first)
        print(f"Seed {seed}: {name} took {time.process_time() - began:.0f} CPU-seconds to train", flush=True)
        methods[name] = lambda series, model=model: -model.score_samples(series)
    methods["Linear, one step"] = lambda series: [one_step(*pair) for pair in zip(first, series, strict=True)]
    methods["Linear, across views"] = lambda series: [
        across_views(*pair, VIEWS) for pair in zip(first, series, strict=True)
    ]
    rows = np.random.default_rng(seed).choice(np.concatenate(first), PEER_ROWS, replace=False)
    for name, peer in (("LOF", LocalOutlierFactor(novelty=True)), ("OCSVM", OneClassSVM(nu=0.05))):
        model = make_pipeline(StandardScaler(), peer).fit(rows)
        methods[name] = lambda series, model=model: -model.score_samples(np.concatenate(series))
    return methods


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=ITime().steps)
    parser.add_argument("--latent", type=int, default=ITime().latent)
    options = parser.parse_args()
    torch.set_num_threads(1)
    first, second = load(options.data)
    trials = [(case, case, 0.05) for case in CASES]
    trials.insert(1, ("the same at 20% of the steps", trials[0][1], 0.2))
    areas = defaultdict(lambda: defaultdict(list))
    for seed in range(options.seeds):
        methods = trained(first, seed, options)
        for number, (title, case, share) in enumerate(trials):
            spoilt, truth = spoil(second, case, np.random.default_rng([seed, number]), share)
            for name, scores_of in methods.items():
                areas[title][name].append(roc_auc_score(truth.ravel() >= 0, np.ravel(scores_of(spoilt))))
    show("AUC", {title: {name: spread(each) for name, each in row.items()} for title, row in areas.items()})


if __name__ == "__main__":
    main()
