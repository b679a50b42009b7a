"""The paper's code lengths, against figures that were worked out from its equations."""

from math import log, log2
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.compblast.regimes import compblast
from benchmarks.events.generators import Shape, independent
from regimewatch.pipeline.detectors.compblast import Options
from regimewatch.pipeline.detectors.compblast.paper_rule import log_star, model_bits


@pytest.mark.parametrize(("number", "terms"), [(1, 0), (2, 1), (4, 2 + 1), (16, 4 + 2 + 1), (65_536, 16 + 4 + 2 + 1)])
def test_log_star_adds_the_positive_iterated_logarithms(number, terms):
    assert log_star(number) == pytest.approx(1.5186 + terms, abs=1e-4)


def test_log_star_is_the_length_of_a_prefix_code():
    beyond = (
        log(2) ** 5 / (1 - log(2)) / 2 ** log_star(1)
    )  # the integral from 2 ** 16, a term for each further logarithm
    assert sum(2 ** -log_star(number) for number in range(1, 2**16 + 1)) + beyond == pytest.approx(1, abs=1e-4)


def test_model_bits_follows_equations_2_to_4():
    b = [[5, 0, 0.4], [0, 2, 0]]
    first = [[5, 0, 0], [0, 2, 0.4]]
    second = [[1, 1, 0], [3, 0, 0], [1, 1, 0.4]]
    cells = SimpleNamespace(slot_sizes=np.zeros(2), fields=np.array([0, 0, 1, 1, 1]), sizes=np.array([2, 9]))
    window = SimpleNamespace(cells=cells, candidate=SimpleNamespace(counts=np.array(b + first + second)))
    attributes = 2 * (log2(1 * 3) + 8) + log_star(2) + 5 * (log2(8 * 3) + 8) + log_star(5)
    assert model_bits(window) == pytest.approx(attributes + 2 * (log2(2 * 2) + 8) + log_star(2))


def test_the_papers_sampler_and_rule_recover_its_pattern():
    stream = independent(0, (1, 2, 3, 2, 1), Shape(events=3000, length=(3, 3)))
    np.testing.assert_array_equal(compblast(stream, Options(rule="paper", sampler="gibbs")), stream.truth)
