"""Training sets from files, and the fit itself."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import cast

import numpy as np

from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.core.progress import Progress
from regimewatch.pipeline.core.rejections import Rejections
from regimewatch.pipeline.detectors.registry import DetectorSpec, choose
from regimewatch.pipeline.detectors.trained import Example, Trained, TrainingSet
from regimewatch.pipeline.formats.files.reader import read_file
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.pipeline.training.models import Model
from regimewatch.pipeline.windows.ordering import closings
from regimewatch.pipeline.windows.windower import Windower
from regimewatch.schemas.errors import InputError, ModelError, UsageError
from regimewatch.schemas.streams import Stream

MAX_VALUES = 200_000_000
"""Slots times channels in a training set, which is held in memory."""


def trainable(name: str, stream: Stream, detector: str) -> DetectorSpec:
    """The detector with its options from the configuration, or with its defaults if it is not there."""
    (spec,) = choose(name, stream.replace(detectors={detector: stream.detectors.get(detector, {})}))
    if not spec.trained:
        raise UsageError(f"{detector} learns from the stream by itself. Only itime and shapelets are trained.")
    return spec


def examples_of_file(path: Path, stream: Stream, label: str | None, rejections: Rejections) -> Iterator[Example]:
    """A window is anomalous if any of its readings is."""
    if label in stream.channels:
        raise UsageError(f"{label!r} is one of the channels, so a model would only learn to copy it. Remove it there.")
    source = stream.replace(channels=[*stream.channels, label]) if label else stream

    def batches() -> Iterator[Batch]:
        for chunk in read_file(path, source):
            rows = chunk.decoded.batch
            rejections.add(chunk.decoded.rejects)
            if label and len(wrong := np.flatnonzero(~np.isin(rows.numbers[:, -1], (0, 1)))):
                raise InputError(
                    f"{path}, line {rows.origin[wrong[0]]}: {label!r} is not 0 or 1. Use 1 for anomalous, 0 for normal."
                )
            yield rows

    windower = Windower(source)
    for closed in closings(windower, batches(), rejections.add):
        rejections.add(closed.rejects)
        for key, run in windower.tensors(closed):
            assert isinstance(run, SensorWindows)
            for start, end, values in zip(run.starts.tolist(), run.ends.tolist(), run, strict=True):
                if label:
                    marked = values[:, -1] > 0
                    yield Example(key, start, end, values[:, :-1].copy(), int(marked.any()), marked)
                else:
                    yield Example(key, start, end, values, 0)


def fit(stream: Stream, spec: DetectorSpec, examples: Iterable[Example], seed: int, progress: Progress) -> Model:
    held, size = [], 0
    for example in examples:
        held.append(example)
        if (size := size + example.values.size) > MAX_VALUES:
            raise ModelError(f"The training set has over {MAX_VALUES:,} values. Train on a part of it.")
    if not held:
        raise ModelError("There is no window to train on. Name a file, or let a worker run and keep windows first.")
    data = TrainingSet(tuple(stream.channels), sorted(held, key=lambda example: (example.key, example.start)))
    fitted = cast(type[Trained], spec.detector).fit(data, spec.options, seed, progress)
    window = None if stream.cycle else int(stream.window)
    return Model(
        spec.name,
        stream.channels,
        int(stream.slot),
        window,
        fitted.weights,
        fitted.usual,
        fitted.threshold,
        fitted.report,
        stream.counters,
        stream.angles,
    )
