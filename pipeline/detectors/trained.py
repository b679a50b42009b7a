"""What a detector that is trained must do, beyond `Detector`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.progress import Progress
from regimewatch.pipeline.detectors.protocol import Detector, Findings, State
from regimewatch.pipeline.tensors import SensorWindows

UNKNOWN, NORMAL, ANOMALOUS = -1, 0, 1


@dataclass(frozen=True, slots=True)
class Example:
    """One window or cycle."""

    key: str
    start: int
    end: int
    values: NDArray[np.float64]
    """Slot by channel, with NaN for none."""
    label: int
    """Without labels every window is NORMAL. UNKNOWN is one that raised an alert and has no verdict."""
    slot_labels: NDArray[np.bool_] | None = None
    """Which slots are anomalous, where a file says."""
    judged: bool = False
    """Whether an operator gave its label, so that the model should get this one right above all."""


@dataclass(frozen=True, slots=True)
class TrainingSet:
    """What `fit` is given."""

    channels: tuple[str, ...]
    examples: Sequence[Example]
    """By key, and then in time order."""


@dataclass(frozen=True, slots=True)
class Fitted:
    """What `fit` gives."""

    weights: State
    usual: float
    """The typical score of a normal window."""
    threshold: float
    """The score from which a window raises an alert. It is above `usual`."""
    report: dict[str, Any]
    """Figures on held-out data, by names in plain words, for `train` to print. Values are numbers or text."""


class Trained(Detector, Protocol):
    """Until it has been given a model, its scores are NaN. Its state holds no weights.

    Its `Options` have `model: str | None = None`, a file to use instead of the version in Postgres. Problems that the
    user can mend are raised as ModelError. A class attribute `notice` is printed by `train`. One that learns from
    labels sets `supervised`, which lets it clear a repeat of another detector's false alarm.
    """

    @classmethod
    def fit(cls, data: TrainingSet, options: Any, seed: int, progress: Progress) -> Fitted: ...

    @classmethod
    def prepare(cls, weights: State, channels: tuple[str, ...], options: Any) -> Any:
        """Checks weights against the options, and makes what `use` takes. All keys share it, so it never changes."""

    def use(self, prepared: Any, version: str) -> None:
        """Called before every `update`. When the version differs from the last, state from the old model is stale."""


class Batched(Protocol):
    """A detector that is faster on many keys at once."""

    @classmethod
    def update_many(cls, detectors: Sequence[Any], runs: Sequence[SensorWindows]) -> list[Findings]:
        """Bit for bit what `update` gives for each. The detectors are distinct, and use one model."""
