"""AUPRC of UFEKT's outlier scores and of its peers', each series scored against itself, as in its paper's table 10.

    python -m benchmarks.ufekt.outliers DATA [--departures]

ATSF      As the paper builds it (see atsf.py). Its channels are copies, so their median gives the fault away
Coupled   From the same temperatures, but each channel is a curve of its own of them, and one repeats an earlier time
ASD       1,500 readings around each server's first anomaly (Tsinghua NetMan), in place of WADI and SWaT

The defaults were chosen on ATSF. The other two played no part. The peers that go by neighbours get the best of three
lengths and two numbers of neighbours for each set, in hindsight.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
from sklearn.covariance import EmpiricalCovariance
from sklearn.metrics import average_precision_score
from sklearn.neighbors import NearestNeighbors

from benchmarks.sensors.detection_data import asd
from benchmarks.tables import show, spread
from benchmarks.ufekt import peers
from benchmarks.ufekt.atsf import FAULT, SLOTS, atsf, temperatures
from regimewatch.methods import UFEKT

SEEDS = range(5)
AS_PAPER = {"residuals": False, "rank": "select", "width": 0.5}


# A method gives each reading's score under each of its settings.


def ufekt(**options):
    return lambda values: [UFEKT(**options).fit(values).outlier_scores_]


def by_neighbours(represent):
    def scores(values):
        for length in (1, 2, 8):
            distances = NearestNeighbors(n_neighbors=60).fit(represent(values, length)).kneighbors()[0]
            yield from (distances[:, 4], distances[:, -1])

    return scores


def from_the_median(values):
    standard = peers.side_by_side(values, 1)
    return [np.abs(standard - np.median(standard, axis=1, keepdims=True)).max(axis=1)]


def mahalanobis(values):
    return [EmpiricalCovariance().fit(values).mahalanobis(values)]


METHODS = {
    "The paper's method": ufekt(**AS_PAPER),
    "UFEKT": ufekt(),
    "PRK": by_neighbours(peers.page_rank_kernel),
    "SS": by_neighbours(peers.summed),
    "kNN": by_neighbours(peers.side_by_side),
    "Mahalanobis": mahalanobis,
    "Median rule": from_the_median,
}
DEPARTURES = {
    "UFEKT": ufekt(),
    "No residuals": ufekt(residuals=False),
    "Algorithm 2": ufekt(rank="select"),
    "width 0.5": ufekt(width=0.5),
    **{scorer: ufekt(scorer=scorer) for scorer in ("lof", "ocsvm", "iforest")},
}


def coupled(base, channels, seed):
    random = np.random.default_rng(seed)
    load = np.repeat(((base - base.mean()) / base.std())[:, None], channels, axis=1)
    first = random.integers(200, SLOTS - 20)
    load[first : first + 20, random.integers(channels)] = load[first - 180 : first - 160, 0]
    curves = np.sin(load * random.uniform(0.5, 3, channels) + random.uniform(0, 2 * np.pi, channels))
    return curves + random.normal(0, 0.05, curves.shape), np.isin(np.arange(SLOTS), range(first, first + 20))


def sets(data):
    """Each is a list of series with their labels."""
    base, is_late = temperatures(data), np.arange(SLOTS) >= FAULT
    found = {f"ATSF{n}": [(atsf(base, n, seed), is_late) for seed in SEEDS] for n in (8, 16, 32, 64)}
    found |= {f"Coupled, {n}": [coupled(base, n, seed) for seed in SEEDS] for n in (4, 16)}
    around = [(each, slice(max(each.anomalies[0][0] - 1000, 0), each.anomalies[0][0] + 500)) for each in asd(data)]
    return found | {"ASD": [(each.values[rows], each.labels()[rows]) for each, rows in around]}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--departures", action="store_true", help="each departure from the paper undone, in turn")
    options = parser.parse_args()
    rows = defaultdict(dict)
    for title, series in sets(options.data).items():
        for name, method in (DEPARTURES if options.departures else METHODS).items():
            areas = np.array([[average_precision_score(truth, own) for own in method(each)] for each, truth in series])
            rows[title][name] = spread(areas[:, areas.mean(axis=0).argmax()], 2)
    show("AUPRC", rows)


if __name__ == "__main__":
    main()
