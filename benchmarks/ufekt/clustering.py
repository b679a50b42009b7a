"""NMI of clusters of UFEKT's features and of its peers', as in its paper's table 7.

    python -m benchmarks.ufekt.clustering DATA

The series are those of DATA/sensors/states: motion capture (CMU Graphics Lab) and activities (Altun and Barshan), each
thinned to at most 1,000 readings. They played no part in choosing UFEKT's defaults. As in the paper, the rank is 8, a
clusterer is told the number of states, and each representation gets the best of three lengths for each series.

A second table has the regimes that a stream finds in the same series, with each of its departures undone.
"""

import argparse
from collections import defaultdict
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np
from sklearn.cluster import DBSCAN, AgglomerativeClustering, KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import normalized_mutual_info_score
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import NearestNeighbors

from benchmarks.sensors.regimes import judge
from benchmarks.sensors.runs import run_readings
from benchmarks.sensors.streams import load
from benchmarks.tables import show, spread
from benchmarks.ufekt import peers
from regimewatch.methods import UFEKT
from regimewatch.pipeline.detectors.ufekt import clusters

READINGS, LENGTHS, SEEDS = 1000, (2, 8, 32), range(3)
MAX_FEATURES = 32
"""Wider representations are cut to their principal components, or a mixture could not be fitted to them."""


def ufekt(**options):
    """The kernel widens with the subsequence, as PRK's does."""
    return lambda values, length: UFEKT(length=length, width=(2 * length) ** 0.5, rank=8, **options).fit_transform(
        values
    )


REPRESENTATIONS = {
    "UFEKT": ufekt(residuals=False),
    "UFEKT, not whitened": ufekt(residuals=False, whiten=False),
    "PRK": peers.page_rank_kernel,
    "SS": peers.summed,
    "Means and deviations": peers.moments,
}


def dbscan(features, states, seed):
    """With the paper's elbow: where the sorted distances to the nearest neighbour bend most."""
    distances = np.sort(NearestNeighbors(n_neighbors=1).fit(features).kneighbors()[0][:, 0])
    return DBSCAN(eps=max(distances[np.diff(distances, 2).argmax() + 1], 1e-9)).fit_predict(features)


CLUSTERERS = {
    "k-means": lambda features, states, seed: KMeans(states, n_init=3, random_state=seed).fit_predict(features),
    "DBSCAN": dbscan,
    "Agglomerative": lambda features, states, seed: AgglomerativeClustering(states).fit_predict(features),
    "Mixture": lambda features, states, seed: GaussianMixture(states, random_state=seed).fit_predict(features),
}


ON_A_STREAM = {
    "k-means": ("kmeans", nullcontext()),
    "k-means, with no clusters joined": ("kmeans", patch.object(clusters, "_MIN_GAP_DEVIATIONS", 0)),
    "DBSCAN": ("dbscan", nullcontext()),
    "DBSCAN, by the elbow": ("dbscan", patch.object(clusters, "cluster", lambda features, _: dbscan(features, 0, 0))),
}


def on_a_stream(series):
    rows = {}
    for name, (clustering, change) in ON_A_STREAM.items():
        settings = f'window = "10s"\nslot = "1s"\n[streams.s.detectors.ufekt]\nclustering = "{clustering}"'
        figures = []
        for _, frame in series:
            thinned = frame.iloc[:: -(-len(frame) // READINGS)]
            with change:
                shifts = run_readings(np.arange(len(thinned)), thinned.iloc[:, 1:-1].to_numpy(float), settings).shifts
            figures.append(judge(thinned.label.to_numpy(), [(round(s.at.timestamp()), s.to_regime) for s in shifts]))
        _, rand, count = np.transpose(figures)
        rows[name] = {"Adjusted Rand index": f"{rand.mean():.2f}", "Shifts": f"{count.sum():.0f}"}
    show("On a stream", rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    series = load(parser.parse_args().data, "states")
    best = defaultdict(lambda: np.zeros((len(SEEDS), len(series))))
    for at, (_, frame) in enumerate(series):
        step = -(-len(frame) // READINGS)
        for seed in SEEDS:  # it also shifts the thinning
            values, truth = frame.iloc[seed::step, 1:-1].to_numpy(float), frame.label.to_numpy()[seed::step]
            for name, represent in REPRESENTATIONS.items():
                for length in LENGTHS:
                    features = represent(values, length)
                    if features.shape[1] > MAX_FEATURES:
                        features = PCA(MAX_FEATURES, random_state=seed).fit_transform(features)
                    for title, cluster in CLUSTERERS.items():
                        score = normalized_mutual_info_score(truth, cluster(features, len(set(truth)), seed))
                        best[title, name][seed, at] = max(best[title, name][seed, at], score)
    rows = {
        title: {name: spread(best[title, name].mean(axis=1), 2) for name in REPRESENTATIONS} for title in CLUSTERERS
    }
    show(f"Mean NMI of {len(series)} series", rows)
    on_a_stream(series)


if __name__ == "__main__":
    main()
