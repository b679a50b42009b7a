"""UFEKT and MFAD."""

import sys

import numpy as np
import polars as pl
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import homogeneity_score, normalized_mutual_info_score
from sklearn.pipeline import make_pipeline

from benchmarks.ufekt.atsf import lone_window
from regimewatch.methods import MFAD, UFEKT
from tests.pipeline.detectors.ufekt.test_ufekt import machine, modes


def test_ufekt_scores_as_the_pipeline_does_a_lone_window():
    values = machine(400)
    np.testing.assert_allclose(UFEKT().fit(values).outlier_scores_, lone_window(values))


@pytest.mark.parametrize("rank", [8, "select"])
def test_ufekts_features_are_an_orthonormal_time_factor(rank):
    model = UFEKT(rank=rank)
    features = model.fit_transform(machine(300))
    assert model.rank_ in ([8] if rank == 8 else range(10, 49))
    np.testing.assert_allclose(features.T @ features, np.eye(model.rank_), atol=0.02)


def test_ufekt_clusters_in_a_pipeline_and_in_its_picture():
    values, truth = modes("abacb"), np.repeat([0, 1, 0, 2, 1], 200)
    pipeline = make_pipeline(UFEKT(rank=8, whiten=False), KMeans(3, n_init=3, random_state=0))
    assert normalized_mutual_info_score(truth, pipeline.fit_predict(values)) > 0.95
    strip, *_ = pipeline[0].plot(values).data
    assert homogeneity_score(truth, strip.z[0]) > 0.95  # it is not told how many there are, and may split one


def test_ufekt_ranks_a_broken_relation_in_new_readings_first():
    model, values = UFEKT(contamination=0.02).fit(machine(1000)), machine(2000, seed=1)
    values[100:104, 1] *= -1
    assert set(model.score_samples(values).argsort()[:4]) == {100, 101, 102, 103}
    assert 0.01 < (model.predict(values) == -1).mean() < 0.04


def beats(channels=1):
    phase = np.arange(3000) % 100
    values = np.exp(-(((phase - 50) / 3) ** 2))[:, None] + np.random.default_rng(0).normal(0, 0.02, (3000, channels))
    values[1530:1570, -1] = np.exp(-(((phase[1530:1570] - 50) / 8) ** 2))
    return values


@pytest.mark.parametrize("window", [50, 100, 137, 200])
def test_mfad_finds_an_odd_beat_in_the_series_that_it_is_fitted_to(window):
    model = MFAD(window).fit(beats())
    assert abs(model.outlier_scores_.argmax() - 1550) <= window / 2 + 20
    np.testing.assert_array_equal(model.score_samples(beats()), -model.outlier_scores_)


@pytest.mark.parametrize("reduction", ["pca", "svd"])
def test_mfad_as_the_paper_has_it(reduction):
    model = MFAD(reduction=reduction, each_channel=False, level=False, steps=False, leave_out=False, gamma=0.01)
    subsequences = beats(2).reshape(30, 100, 2)
    assert model.fit_transform(subsequences).shape == (30, 6)
    assert model.get_feature_names_out()[0] == "component kurtosis"
    assert model.score_samples(subsequences).argmin() == 15


def test_mfad_names_the_channel_in_its_features_and_its_picture():
    frame = pl.DataFrame(beats(2), ["left", "right"])
    model = MFAD(100, stride=100).set_output(transform="polars")
    assert model.fit_transform(frame)["right kurtosis"].arg_min() == 1500
    figure = model.plot(frame)
    assert figure.layout.annotations[1].text.startswith("right: ")
    assert [at for at, colour in enumerate(figure.data[1].marker.color) if colour != "#8892a0"] == [15]


@pytest.mark.parametrize(
    ("model", "values", "words"),
    [
        (UFEKT(), np.ones((100, 2)), "No channel of X varies"),
        (UFEKT(), machine(6), "minimum of 7 is required"),
        (UFEKT(), np.arange(100.0), "Expected 2D array"),
        (UFEKT(), machine(100) * 1e200, "Rescale it"),
        (UFEKT(scorer="knm"), machine(100), r"UFEKT\.scorer: Invalid enum value 'knm'"),
        (UFEKT(contamination=0.9), machine(100), "a share up to 0.5"),
        (MFAD(), np.ones((10, 20)), "No channel of X varies"),
        (MFAD(), beats(), "set `window`"),
        (MFAD(), [[1, 2, 3, np.nan], [1, 2, 3, 4, 5]], "contains NaN"),
        (MFAD(), [np.ones((9, 2)), np.ones((9, 3))], "has 3 features"),
        (MFAD(2), beats(), "whole number of 4 or more"),
        (MFAD(3000), beats(), "set a shorter `window`"),
    ],
)
def test_bad_input(model, values, words):
    with pytest.raises(ValueError, match=words):
        model.fit(values)


def test_plot_names_the_extra_that_it_needs(monkeypatch):
    cycles = np.random.default_rng(0).normal(size=(12, 40))
    model = MFAD().fit(cycles)
    monkeypatch.setitem(sys.modules, "plotly", None)
    with pytest.raises(ImportError, match=r"regimewatch\[plot\]"):
        model.plot(cycles)
