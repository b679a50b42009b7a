"""The compiled kernels against slow versions that read like the paper."""

from collections import Counter
from itertools import product

import numpy as np
import pytest
from scipy.special import gammaln

from benchmarks.compblast.speed import held_out
from benchmarks.events.generators import Shape, Stream, context_for, names, stack, swinging
from regimewatch.pipeline.detectors.compblast import Options
from regimewatch.pipeline.detectors.compblast.components import code
from regimewatch.pipeline.detectors.compblast.decompose import Decomposer, fit, fit_by_gibbs
from regimewatch.pipeline.detectors.compblast.sampler import BLOCK_CELLS, SMOOTHING_EVENTS
from regimewatch.pipeline.detectors.compblast.vocabulary import Cells, Labels, Vocabulary

SHAPES = [(8, (12, 7, 20)), (5, (4, 6, 3, 5, 4, 6, 3, 5, 4))]


def encode(stream: Stream) -> tuple[list[Cells], int]:
    vocabulary, labels = Vocabulary(stream.context, 1000), Labels(stream.windows.values)
    return [vocabulary.encode(window, labels)[0] for window in stream.windows], len(vocabulary.names)


def uniforms(seed):
    while True:
        seed = (seed * 6364136223846793005 + 1442695040888963407) % 2**64
        yield (seed >> 40) / 2**24


def slow_fit(cells, prior, mass, sweeps, seed):
    """Algorithm 1, with every count summed afresh from the assignments z."""
    components, slots, draws = prior.shape[1], len(cells.slot_sizes), uniforms(seed)
    z, chances = np.zeros((len(cells.index), components)), np.zeros(len(cells.index))

    def count(row):
        return (cells.weights * (cells.index == row).any(axis=1)) @ z

    for sweep in range(sweeps):
        for low in range(0, len(z), BLOCK_CELLS):
            updated = z.copy()
            for j in range(low, min(low + BLOCK_CELLS, len(z))):
                t, *units = cells.index[j]
                p = (count(t) - z[j] + prior[t]) / (cells.slot_sizes[t] - 1 + prior[t].sum())  # eq. 8: B ...
                for m, u in enumerate(units):  # ... times each A
                    p *= (count(u) - z[j] + prior[u]) / (cells.weights @ z - z[j] + mass[m])
                chances[j], updated[j] = p.sum(), p / p.sum()
                if sweep == 0:
                    updated[j] = np.eye(components)[np.searchsorted(np.cumsum(updated[j])[:-1], next(draws), "right")]
            z = updated
    counts = np.array([count(row) for row in range(len(prior))])
    b = (counts + prior)[:slots] / (cells.slot_sizes + prior[:slots].sum(axis=1))[:, None]  # eq. 9
    a = (counts + prior)[slots:] / (cells.weights @ z + mass[cells.fields])
    return counts, np.concatenate((b, a)), -cells.weights @ np.log2(chances)


@pytest.mark.parametrize(("components", "values"), SHAPES)
def test_the_sampler_follows_equations_8_and_9(components, values):
    (first, cells), rows = encode(swinging(1, (1,), Shape(events=150, values=values, slots=4, length=(2, 2))))
    decomposer = Decomposer(Options(components=components))
    decomposer.decompose(first, rows, 1)
    prior, mass = decomposer.prior(cells, rows)
    counts, table, bits = slow_fit(cells, prior.astype(float), mass.astype(float), 4, 12345)
    fast = fit(cells, prior, mass, 4, 12345, settled=0)
    np.testing.assert_allclose(fast.counts, counts, atol=2e-3)
    np.testing.assert_allclose(fast.table, table, atol=2e-4)
    assert fast.bits == pytest.approx(bits, rel=1e-4)


def test_the_prior_is_the_last_l_estimates():
    windows, rows = encode(swinging(2, (1,), Shape(events=60, slots=3, length=(5, 5))))
    decomposer, estimates = Decomposer(Options(history=3)), []
    for cells in windows[:-1]:
        dense = np.zeros((3 + rows, 8))
        dense[np.r_[:3, 3 + cells.rows]] = decomposer.decompose(cells, rows, 1).table
        estimates.append(dense)
    expected = SMOOTHING_EVENTS + sum(estimates[-3:]) / 8
    np.testing.assert_allclose(decomposer.prior(windows[-1], rows)[0], expected[np.r_[:3, 3 + windows[-1].rows]], 1e-5)


@pytest.mark.parametrize(("components", "values"), SHAPES)
def test_the_code_length_follows_equation_5(components, values):
    (cells,), rows = encode(swinging(3, (1,), Shape(events=3000, values=values, length=(1, 1))))
    table = Decomposer(Options(components=components)).decompose(cells, rows, 1).table
    expected = -cells.weights @ np.log2(table.astype(float)[cells.index].prod(axis=1).sum(axis=1))
    assert code(cells, table, 1).bits == pytest.approx(expected, rel=1e-3)


def test_it_fits_as_well_as_drawing_every_assignment():
    ours, gibbs = held_out(swinging(4, (1, 2), Shape(events=3000, length=(4, 4))))
    assert ours <= gibbs


def test_the_gibbs_sampler_draws_from_the_models_posterior():
    events = np.array([[0, 0, 0], [0, 0, 0], [0, 1, 1], [1, 1, 1], [1, 1, 0]])
    (cells,), _ = encode(Stream(context_for("ab", 2), stack([events], names([2, 2])), None))
    prior = np.random.default_rng(0).uniform(0.2, 1, (6, 2)).astype(np.float32)
    mass = np.array([prior[2:][cells.fields == field].sum(axis=0) for field in range(2)])
    rows, exact = np.repeat(cells.index, cells.weights.astype(int), axis=0), Counter()
    for assignment in product(range(2), repeat=len(rows)):
        counts = np.zeros(prior.shape)
        np.add.at(counts, (rows, np.array(assignment)[:, None]), 1)
        chance = np.exp(gammaln(counts + prior).sum() - gammaln(counts[:2].sum(axis=0) + mass).sum())
        exact[tuple(counts.ravel())] += chance
    seeds = np.random.default_rng(1).integers(2**63, size=4000).tolist()
    drawn = Counter(tuple(fit_by_gibbs(cells, prior, mass.copy(), 30, seed).counts.round().ravel()) for seed in seeds)
    assert drawn.keys() <= exact.keys()
    assert sum(abs(drawn[each] / len(seeds) - exact[each] / exact.total()) for each in exact) < 0.08
