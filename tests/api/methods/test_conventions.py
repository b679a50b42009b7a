"""scikit-learn's own checks. Their data sets are tiny, so the least that training needs is lowered for them."""

import pytest
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import parametrize_with_checks

from regimewatch.methods import MFAD, UFEKT, CompBlast, ITime, ShapeletClassifier
from regimewatch.pipeline.detectors.itime import descent, training
from regimewatch.pipeline.detectors.shapelets import fitting, sample

IN_TIME_ORDER = dict.fromkeys(
    ["check_methods_sample_order_invariance", "check_methods_subset_invariance"],
    "a row's result depends on its neighbours",
)
# With subsequences of one reading, UFEKT's rows are independent, and every check applies.
ESTIMATORS = [
    UFEKT(length=1, contamination=0.1),
    MFAD(window=4, contamination=0.1),
    CompBlast(window=10),
    ITime(steps=1, hidden=8, latent=2, contamination=0.1),
    ShapeletClassifier(count=8),
]


@pytest.fixture(autouse=True)
def small_training(monkeypatch):
    monkeypatch.setattr(training, "MIN_SLOTS", 8)
    monkeypatch.setattr(training, "MIN_WINDOWS", 8)
    monkeypatch.setattr(descent, "_VALIDATION_BATCHES", 1)
    monkeypatch.setattr(sample, "MIN_NORMAL_WINDOWS", 3)
    monkeypatch.setattr(fitting, "MAX_ROUNDS", 1)


def not_applying(estimator):
    return IN_TIME_ORDER if isinstance(estimator, MFAD | ITime) else {}


@parametrize_with_checks(ESTIMATORS, expected_failed_checks=not_applying)
def test_check(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda each: type(each).__name__)
@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
    ],
)
def test_checks_of_frames(estimator, check):
    getattr(estimator_checks, check)(type(estimator).__name__, estimator)
