"""Trained estimators in the pipeline's model files, which hold data alone."""

import os
from collections.abc import Sequence
from pathlib import Path

from regimewatch.pipeline.detectors.trained import Fitted
from regimewatch.pipeline.training.models import Model, read_model_file
from regimewatch.schemas.durations import Duration
from regimewatch.schemas.errors import ModelError

PathLike = str | os.PathLike[str]


def write(path: PathLike, detector: str, fitted: Fitted, channels: Sequence[str], slot: str, slots: int | None) -> None:
    """`slots` are those of a window, or None for cycles."""
    length = int(Duration.parse(slot))
    window = slots and slots * length
    model = Model(
        detector, list(channels), length, window, fitted.weights, fitted.usual, fitted.threshold, fitted.report
    )
    try:
        Path(path).write_bytes(model.encode())
    except OSError as error:
        raise ModelError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None


def read(path: PathLike, detector: str) -> tuple[Model, Fitted]:
    what = f"The model {path}"
    model = Model.decode(read_model_file(os.fspath(path)), what)
    model.require(detector, what)
    return model, Fitted(model.weights, model.usual, model.threshold, model.report)
