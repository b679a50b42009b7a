"""NMI of clusters of UFEKT's features and of its peers', as in its paper's table 7.

    python -m benchmarks.ufekt.clustering DATA

The series are those of DATA/sensors/states: motion capture (CMU Graphics Lab) and activities (Altun and Barshan), each
thinned to at most 1,000 readings. They played no part in choosing UFEKT's defaults. As in the paper, the rank is 8, a
clusterer is told the number of states, and each representation gets the best of three lengths for each series.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
from sklearn.cluster import DBSCAN, AgglomerativeClustering, KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import normalized_mutual_info_score
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import NearestNeighbors

from benchmarks.sensors.streams import load
from benchmarks.tables import show, spread
from benchmarks.ufekt import peers
from regimewatch.methods import UFEKT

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


if __name__ == "__main__":
    main()
