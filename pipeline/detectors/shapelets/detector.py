"""The detector: scores each window by itself, with the model in service."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from regimewatch.pipeline.core.progress import Progress
from regimewatch.pipeline.detectors.protocol import Context, Findings, State
from regimewatch.pipeline.detectors.shapelets import display, fitting
from regimewatch.pipeline.detectors.shapelets import options as settings
from regimewatch.pipeline.detectors.shapelets.model import Model
from regimewatch.pipeline.detectors.shapelets.reasons import reasons
from regimewatch.pipeline.detectors.trained import Fitted, TrainingSet
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.schemas.messages import Reason

_WHOLE_WINDOW_SHARE = 0.9
"""A window may alert if it has this share of the points of a short training window."""


@dataclass(frozen=True, slots=True)
class Prepared:
    """A loaded model, which all keys of a stream share."""

    model: Model
    shortest: int
    """Points in a short training window."""


class Shapelets:
    """Finds windows that look like labelled faults. It must be trained first, on both classes.

    A shapelet is a short pattern in one channel. A window's features are its least distances to the shapelets (eq. 1
    and 2), and a linear or kernel classifier turns those into a score (eq. 13 and 14). Shapelets and classifier are
    learnt together, by gradient descent on a loss that stands in for partial AUC (eq. 3 to 9).

    The method and the equation numbers are those of US patent 12,393,882: see `notice`.
    """

    kinds: ClassVar[tuple[str, ...]] = ("sensors",)
    state_version: ClassVar[int] = 1
    Options: ClassVar[type[settings.Options]] = settings.Options
    supervised: ClassVar[bool] = True
    notice: ClassVar[str] = (
        "Patent notice: Toshiba holds a granted US patent, 12,393,882, on learning shapelets for partial AUC.\n"
        "Regimewatch never turns this detector on by default, and its licence gives you no rights under that patent.\n"
        "Check whether you need permission before you use it."
    )

    def __init__(self, context: Context, options: settings.Options) -> None:
        self._context = context
        self._prepared: Prepared | None = None

    @classmethod
    def fit(cls, data: TrainingSet, options: settings.Options, seed: int, progress: Progress) -> Fitted:
        return fitting.fit(data, options, seed, progress)

    @classmethod
    def prepare(cls, weights: State, channels: tuple[str, ...], options: settings.Options) -> Prepared:
        """The options shape training alone, so any model suits them."""
        return Prepared(Model.load(weights["model"], len(channels)), int(weights["shortest"]))

    @classmethod
    def display(cls, weights: State, channels: Sequence[str]) -> dict[str, Any]:
        """The model as JSON values: its range, its ROC curve on held-out data, and its shapelets over examples."""
        return display.display(weights, channels)

    def use(self, prepared: Prepared, version: str) -> None:
        self._prepared = prepared

    def update(self, windows: SensorWindows) -> Findings:
        if self._prepared is None:
            return Findings(np.full(len(windows), np.nan), lambda _: [])
        model = self._prepared.model
        series = model.scaling.apply(windows.values, windows.bounds)
        bank = model.bank
        distances, offsets = bank.match(series, np.arange(len(windows)))

        def explain(window: int) -> list[Reason]:
            firsts = series.leads[window, bank.channels] + np.maximum(offsets[window], 0)
            ends = firsts + np.minimum(bank.lengths, series.sizes[window, bank.channels])
            return reasons(model, self._context, distances[window], firsts, ends)

        # A part of a window lacks shapes for no fault of its own. A short cycle is whole, unless the input ended in it.
        whole = series.sizes.max(1) >= int(_WHOLE_WINDOW_SHARE * self._prepared.shortest)
        if self._context.cycles:
            whole[: len(windows) - windows.cut_short] = True
        return Findings(model.scores(distances), explain, whole)

    def dump(self) -> State:
        return {}

    def load(self, state: State, version: int) -> None:
        """It has no state."""
