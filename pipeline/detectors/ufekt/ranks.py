"""Algorithm 2: a Tucker decomposition at every rank, and the choice among them.

HOOI on the dense tensor takes seconds for each rank. But its time factor lies almost wholly within the leading
components of the higher-order SVD, so it is run on the small tensor that those leave.
"""

import numpy as np

from regimewatch.pipeline.detectors.ufekt import scorers
from regimewatch.pipeline.detectors.ufekt.subsequences import Floats
from regimewatch.pipeline.detectors.ufekt.tucker import Tucker, kernel_matrix

LOWEST_RANK = 10
"""The paper's i_min."""
BASIS_FACTOR = 3
"""The components that HOOI may mix, as a multiple of the highest rank that is tried."""
_MAX_NORM_ERROR = 0.05
_MAX_ITERATIONS = 100
_SEARCH_TOLERANCE, _FINAL_TOLERANCE = 1e-4, 1e-8
"""HOOI stops when an iteration adds less than this share to the explained energy. Its last digits take most of
the time, so only the chosen rank gets them."""


def hooi(slices: Floats, rank: int, tolerance: float) -> Floats:
    """The time factor of a tensor of symmetric slices at ranks [P, R, R], from its leading coordinates as the start."""
    factor = np.eye(slices.shape[1], rank)
    explained = 0.0
    for _ in range(_MAX_ITERATIONS):
        unfolding = np.concatenate(slices @ factor, axis=1)
        energies, vectors = np.linalg.eigh(unfolding @ unfolding.T)
        factor = np.ascontiguousarray(vectors[:, ::-1][:, :rank])
        before, explained = explained, float(energies[-rank:].sum())
        if explained - before < tolerance * explained:
            break
    return factor


def select(basis: Tucker, rows: Floats, highest: int, neighbours: int) -> Tucker:
    """The decomposition in which the largest kNN distance is the greatest share of their sum."""
    components = basis.features(basis.kernel_rows(rows)[0])
    # The weakest hold more of the Cholesky factors' error than of the tensor, and are then not of unit length.
    is_sound = np.abs((components**2).sum(axis=0) - 1) < _MAX_NORM_ERROR
    count = max(int(np.append(is_sound, False).argmin()), 1)
    components, skew = np.linalg.qr(components[:, :count])
    slices = np.stack([components.T @ kernel_matrix(rows[:, at]) @ components for at in range(rows.shape[1])])

    def contrast(rank: int) -> float:
        distances, _ = scorers.fit("knn", components @ hooi(slices, rank, _SEARCH_TOLERANCE), neighbours)
        return float(distances.max() / max(distances.sum(), 1e-12))

    highest = min(highest, count)
    best = max(range(min(LOWEST_RANK, highest), highest + 1), key=contrast)
    mix = np.linalg.solve(skew, hooi(slices, best, _FINAL_TOLERANCE))
    return Tucker(basis.anchors, basis.lift, basis.axes[:count], basis.strengths[:count], mix)
