"""What the estimators share: their parameters, scikit-learn's conventions for outliers, and their pictures."""

from numbers import Real
from typing import Any, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray
from sklearn.base import OutlierMixin
from sklearn.utils import check_random_state

from regimewatch.console.web.figures import Figure
from regimewatch.schemas.errors import ConfigError
from regimewatch.schemas.validation import convert

T = TypeVar("T", bound=msgspec.Struct)
Floats = NDArray[np.float64]


def options_of(estimator: Any, kind: type[T], **others: Any) -> T:
    """The detector's options, from the estimator's parameters of the same names."""
    table = {name: value for name, value in estimator.get_params().items() if name in kind.__struct_fields__} | others
    try:
        plain = msgspec.to_builtins(table, enc_hook=lambda value: value.tolist())  # a grid holds numpy's numbers
        return convert(plain, kind, type(estimator).__name__)
    except ConfigError as error:
        raise ValueError(str(error)) from None
    except AttributeError:
        raise ValueError(f"The parameters of {estimator!r} must be numbers, text or lists of them.") from None


def whole_number(estimator: Any, name: str, least: int) -> int:
    value = getattr(estimator, name)
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{type(estimator).__name__}.{name} is {value!r}. Give a whole number of {least} or more.")
    return int(value)


def seed_of(random_state: Any) -> int:
    """A number is the seed that `regimewatch train --seed` takes."""
    generator = check_random_state(random_state)
    return int(random_state if isinstance(random_state, int | np.integer) else generator.randint(2**31))


def names_of(estimator: Any, count: int) -> list[str]:
    return list(getattr(estimator, "feature_names_in_", [f"x{at}" for at in range(count)]))


def as_plotly(figure: Figure) -> Any:
    try:
        from plotly import graph_objects
    except ModuleNotFoundError:
        raise ImportError("`plot` needs plotly. Add it with: pip install 'regimewatch[plot]'") from None

    return graph_objects.Figure(figure).update_layout(template="plotly_white")


def no_progress(task: str, done: int, total: int) -> None:
    """The API prints nothing."""


class OutlierDetector(OutlierMixin):  # type: ignore[misc]
    """As in scikit-learn, `score_samples` is lower for what is stranger, and `predict` gives -1 for an outlier."""

    contamination: Any
    offset_: float

    def decision_function(self, X: Any) -> Floats:
        """`score_samples` less `offset_`, so that it is negative for an outlier."""
        scores: Floats = self.score_samples(X)
        return scores - self.offset_

    def predict(self, X: Any) -> NDArray[np.int64]:
        """-1 for an outlier, and 1 otherwise."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def _check_contamination(self, *, has_threshold: bool = True) -> None:
        share = self.contamination
        if not (has_threshold and share == "auto") and not (isinstance(share, Real) and 0 < float(share) <= 0.5):
            remedy = "Give a share up to 0.5" + ', or "auto"' * has_threshold
            raise ValueError(f"{type(self).__name__}.contamination is {share!r}. {remedy}.")

    def _set_offset(self, X: Any, threshold: float = np.inf) -> None:
        """`threshold` is the method's own for "auto", on its scale where higher is stranger."""
        is_auto = self.contamination == "auto"
        self.offset_ = -threshold if is_auto else float(np.quantile(self.score_samples(X), self.contamination))
