"""Users' arrays and frames as readings, checked."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_array, validate_data

from regimewatch.methods._base import Floats

_MAX_READING = 1e100
"""As in the pipeline. Squares of more would overflow."""


def _bounded(values: Floats) -> Floats:
    if np.abs(values).max() > _MAX_READING:
        raise ValueError(f"X has a value beyond {_MAX_READING:g}. Rescale it, or remove that reading.")
    return values


def series_of(estimator: Any, X: Any, *, reset: bool, least: int = 1) -> Floats:
    """One series, as reading by channel."""
    return _bounded(validate_data(estimator, X, reset=reset, dtype=np.float64, order="C", ensure_min_samples=least))


def is_nested(X: Any) -> bool:
    """Whether it holds several series that are each reading by channel."""
    if isinstance(X, list | tuple):
        return bool(X) and np.ndim(X[0]) == 2
    return getattr(X, "ndim", None) == 3


def several_series(estimator: Any, X: Any, *, reset: bool) -> list[Floats]:
    """From a list of series, or an array of series by reading by channel."""
    return [series_of(estimator, each, reset=reset and not at) for at, each in enumerate(X)]


def subsequences_of(estimator: Any, X: Any, *, reset: bool, channels: int | None) -> list[Floats]:
    """Each as reading by channel. X has a row for each, of readings or of reading by channel. Lengths may differ."""
    if is_nested(X):
        found = several_series(estimator, X, reset=reset)
    elif isinstance(X, list | tuple) and len({np.shape(each) for each in X}) > 1:
        found = [_bounded(check_array(each, dtype=np.float64, ensure_2d=False, input_name="X"))[:, None] for each in X]
        if reset:
            for name in ("n_features_in_", "feature_names_in_"):
                vars(estimator).pop(name, None)
    else:
        found = list(series_of(estimator, X, reset=reset)[:, :, None])
    wanted = channels or found[0].shape[1]
    if wrong := {each.shape[1:] for each in found} - {(wanted,)}:
        raise ValueError(
            f"X has subsequences with {wrong.pop()[0]} channels, where {wanted} are expected. "
            "Give each as an array of reading by channel."
        )
    return found
