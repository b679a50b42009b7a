"""The kernel tensor (eq. 7, 8) and its Tucker decomposition at ranks [P, R, R] (eq. 9, Algorithm 1)."""

from dataclasses import dataclass

import numpy as np

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.detectors.ufekt.subsequences import Floats

TOLERANCE = 1e-3
"""The Cholesky factor of a kernel matrix grows until no entry is wrong by more than this, or it has enough anchors."""
_MIN_ENERGY_SHARE = 1e-10
"""A component with less than this share of the strongest one's energy is dropped."""


@dataclass(frozen=True, slots=True)
class Tucker:
    """The decomposition, in the form that gives a row of the time factor for any subsequence, old or new."""

    anchors: Floats
    """Channel by anchor by lag: the subsequences to which kernels are taken."""
    lift: Floats | None
    """For each channel, from those kernels to the whole kernel row in an orthonormal basis. None if they are it."""
    axes: Floats
    """Component by (channel, anchor), orthonormal: the core times the other two factors."""
    strengths: Floats
    mix: Floats | None = None
    """Component by feature, where the time factor is made of the components and is not just them."""

    @property
    def rank(self) -> int:
        return len(self.strengths) if self.mix is None else int(self.mix.shape[1])

    @property
    def norms(self) -> Floats:
        """Of what each feature explains of the tensor."""
        return self.strengths if self.mix is None else np.linalg.norm(self.strengths[:, None] * self.mix, axis=0)

    def kernel_rows(self, rows: Floats) -> tuple[Floats, Floats]:
        """The rows of the tensor's time unfolding, and each channel's distance from its nearest anchor."""
        kernels, nearest = _kernels(np.ascontiguousarray(rows), self.anchors)
        if self.lift is not None:
            kernels = kernels @ self.lift
        return kernels.transpose(1, 0, 2).reshape(len(rows), -1), nearest

    def features(self, kernel_rows: Floats) -> Floats:
        """Rows of the time factor F(2)."""
        components = kernel_rows @ self.axes.T / self.strengths
        return components if self.mix is None else components @ self.mix

    def residuals(self, kernel_rows: Floats, ranks: list[int]) -> Floats:
        """Row by rank by channel: the norm of what eq. 10 leaves of a kernel row, at each of some rising ranks."""
        return _residuals(kernel_rows, kernel_rows @ self.axes.T, self.axes, np.array(ranks), len(self.anchors))


def kernel_matrix(subsequences: Floats) -> Floats:
    """Eq. 8, for one channel."""
    own = np.ascontiguousarray(subsequences)
    matrix: Floats = _kernels(own[:, None], own[None])[0][0]
    return matrix


def exact(rows: Floats, rank: int) -> Tucker:
    """HOOI on the dense tensor."""
    from tensorly.decomposition import tucker

    anchors = np.ascontiguousarray(rows.transpose(1, 0, 2))
    tensor, _ = _kernels(np.ascontiguousarray(rows), anchors)
    rank = min(rank, len(rows))
    core, (by_channel, _, by_time) = tucker(tensor, [min(len(anchors), rank**2), rank, rank], random_state=0)
    axes = np.einsum("pq,qrs,ts->rpt", by_channel, core, by_time, optimize=True).reshape(rank, -1)
    strengths = np.linalg.norm(axes, axis=1)
    order = np.argsort(-strengths, kind="stable")
    order = order[strengths[order] ** 2 > _MIN_ENERGY_SHARE * strengths.max() ** 2]
    return Tucker(anchors, None, axes[order] / strengths[order, None], strengths[order])


def low_rank(rows: Floats, rank: int, anchors: int) -> Tucker:
    """The higher-order SVD, with which HOOI starts, without forming the tensor.

    Each slice is K = L L', and the channel mode is not reduced. So the time factor is the leading eigenvectors of
    the sum of K K = (L C)(L C)', where C C' = L' L.
    """
    series = np.ascontiguousarray(rows.transpose(1, 0, 2))
    factors, pivots = cholesky(series, min(anchors, len(rows)))
    used = pivots >= 0
    size = int(used.sum(axis=1).max())
    factors = factors[:, :size]
    pivots = pivots[:, :size]
    used = used[:, :size]
    pivots = np.where(used, pivots, pivots[:, :1])

    energies, bases = np.linalg.eigh(factors @ factors.transpose(0, 2, 1))
    roots = bases * np.sqrt(np.maximum(energies, 0))[:, None]
    # A new subsequence's row of L solves a triangular system in its kernels to the pivots.
    corner = np.take_along_axis(factors, pivots[:, None], axis=2) * used[:, None] + np.eye(size) * ~used[:, None]
    lift = np.linalg.solve(corner, roots * used[:, :, None])

    unfolding = (roots.transpose(0, 2, 1) @ factors).reshape(-1, len(rows))
    matters = (energies > TOLERANCE * energies[:, -1:]).ravel()
    axes, strengths = _leading_axes(unfolding, matters, rank)
    return Tucker(np.take_along_axis(series, pivots[:, :, None], axis=1), lift, axes, strengths)


def _leading_axes(unfolding: Floats, matters: np.typing.NDArray[np.bool_], rank: int) -> tuple[Floats, Floats]:
    """A truncated SVD by the smaller Gram matrix, of the directions that matter alone."""
    main = unfolding[matters]
    wide = len(main) <= main.shape[1]
    energies, vectors = np.linalg.eigh(main @ main.T if wide else main.T @ main)
    rank = min(rank, int(np.count_nonzero(energies > _MIN_ENERGY_SHARE * energies[-1])))
    strengths = np.sqrt(energies[::-1][:rank])
    vectors = vectors[:, ::-1][:, :rank]
    factor = main.T @ vectors / strengths if wide else np.ascontiguousarray(vectors)
    return factor.T @ unfolding.T / strengths[:, None], strengths


@kernel
def cholesky(series: Floats, most: int) -> tuple[Floats, np.typing.NDArray[np.int64]]:
    """Each channel's pivoted Cholesky factor, transposed, and its pivots; -1 for those that it did not need."""
    channels, size, length = series.shape
    factors = np.zeros((channels, most, size))
    pivots = np.full((channels, most), -1)
    for channel in range(channels):
        factor, left, pivot = factors[channel], np.ones(size), 0
        for step in range(most):
            if left[pivot] < TOLERANCE:
                break
            pivots[channel, step], column, root = pivot, factor[step], np.sqrt(left[pivot])
            for row in range(size):
                square = 0.0
                for lag in range(length):
                    square += (series[channel, row, lag] - series[channel, pivot, lag]) ** 2
                column[row] = np.exp(-square)
            for earlier in range(step):
                weight = factor[earlier, pivot]
                for row in range(size):
                    column[row] -= weight * factor[earlier, row]
            pivot = 0
            for row in range(size):
                column[row] /= root
                left[row] -= column[row] ** 2
                if left[row] > left[pivot]:
                    pivot = row
    return factors, pivots


@kernel
def _kernels(rows: Floats, anchors: Floats) -> tuple[Floats, Floats]:
    """Eq. 7, as channel by row by anchor; and the least distance, as row by channel."""
    channels, size, length = anchors.shape
    kernels, nearest = np.zeros((channels, len(rows), size)), np.zeros((len(rows), channels))
    for channel in range(channels):
        for row in range(len(rows)):
            least = np.inf
            for anchor in range(size):
                square = 0.0
                for lag in range(length):
                    square += (rows[row, channel, lag] - anchors[channel, anchor, lag]) ** 2
                kernels[channel, row, anchor], least = np.exp(-square), min(least, square)
            nearest[row, channel] = np.sqrt(least)
    return kernels, nearest


@kernel
def _residuals(rows: Floats, weights: Floats, axes: Floats, ranks: np.typing.NDArray[np.int64], parts: int) -> Floats:
    norms = np.zeros((len(rows), len(ranks), parts))
    size = rows.shape[1] // parts
    for row in range(len(rows)):
        left, done = rows[row].copy(), 0
        for step, rank in enumerate(ranks):
            for component in range(done, rank):
                weight, axis = weights[row, component], axes[component]
                for at in range(len(left)):
                    left[at] -= weight * axis[at]
            done = rank
            for part in range(parts):
                square = 0.0
                for value in left[part * size : (part + 1) * size]:
                    square += value * value
                norms[row, step, part] = np.sqrt(square)
    return norms
