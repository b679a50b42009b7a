"""MFAD on the paper's air quality data (De Vito and others; UCI data set 360), in the manner of its table 4.

    python -m benchmarks.mfad.air_quality DATA

The paper picks 12 subsequences of rows 3,500 to 9,000, four of them with a sudden drop, and does not say where.
The data's drops are the code -200 for a missing reading. Here a seed draws eight without it and four with it.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
import polars as pl
from sklearn.metrics import roc_auc_score

from benchmarks.tables import show, spread
from regimewatch.methods import MFAD

LENGTH, NORMAL, ODD = 200, 8, 4
MISSING = -200
AS_PAPER = {"each_channel": False, "level": False, "leave_out": False, "gamma": 0.03}
METHODS = {
    "The paper's, PCA": lambda some: MFAD(**AS_PAPER).fit(some).outlier_scores_,
    "The paper's, SVD": lambda some: MFAD(**AS_PAPER, reduction="svd").fit(some).outlier_scores_,
    "MFAD's defaults": lambda some: MFAD().fit(some).outlier_scores_,
    "Lowest reading": lambda some: -some.min(axis=(1, 2)),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    path = parser.parse_args().data / "airquality/AirQualityUCI.csv"
    values = pl.read_csv(path, separator=";", infer_schema=False).select("^PT08.*$")[3500:9000].cast(float).to_numpy()
    figures = defaultdict(lambda: defaultdict(list))
    truth = np.arange(NORMAL + ODD) >= NORMAL
    for seed in range(10):
        random = np.random.default_rng(seed)
        every = np.array(
            [values[at : at + LENGTH] for at in range(random.integers(LENGTH), len(values) - LENGTH, LENGTH)]
        )
        has_drop = (every == MISSING).any(axis=(1, 2))
        some = np.concatenate([random.permutation(every[own])[:n] for own, n in ((~has_drop, NORMAL), (has_drop, ODD))])
        for name, method in METHODS.items():
            scores = method(some)
            is_called = np.isin(np.arange(len(some)), np.argsort(-scores, kind="stable")[:ODD])
            figures[name]["Accuracy, told that there are four"].append((is_called == truth).mean())
            figures[name]["AUC"].append(roc_auc_score(truth, scores))
    show("Ten seeds", {name: {title: spread(each, 2) for title, each in row.items()} for name, row in figures.items()})


if __name__ == "__main__":
    main()
