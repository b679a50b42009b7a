"""Labelled windows for training, and how they are drawn and held out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from regimewatch.pipeline.detectors.shapelets.series import Flags, Floats, Ints, Scaling, Series
from regimewatch.pipeline.detectors.trained import ANOMALOUS, NORMAL, Example
from regimewatch.schemas.errors import ModelError

MIN_ANOMALOUS_WINDOWS = 3
"""Anomalous windows that training needs."""
MIN_NORMAL_WINDOWS = 6
"""Normal windows that training needs."""
MAX_WINDOWS_PER_CLASS = 4000
"""Windows of each class. Beyond that they are drawn at random, the judged ones first."""
_HOLDOUT_RUNS = 20
"""Each class is cut into this many runs of neighbours, which are dealt to the folds."""


@dataclass(frozen=True, slots=True)
class Sample:
    """The arrays cover all of `series`, and `rows` says which windows belong to this part of it."""

    examples: Sequence[Example]
    scaling: Scaling
    series: Series
    anomalous: Flags
    judged: Flags
    rows: Ints

    @classmethod
    def of(cls, examples: Sequence[Example], random: Generator) -> "Sample":
        usable = [each for each in examples if not np.isnan(each.values).all()]
        normal, odd = ([each for each in usable if each.label == label] for label in (NORMAL, ANOMALOUS))
        _check(len(normal), len(odd))
        return cls._of([*_at_most(normal, random), *_at_most(odd, random)])

    @classmethod
    def _of(cls, chosen: Sequence[Example]) -> "Sample":
        windows = [each.values for each in chosen]
        scaling = Scaling.of(windows)
        anomalous = np.array([each.label == ANOMALOUS for each in chosen])
        judged = np.array([each.judged for each in chosen])
        return cls(chosen, scaling, scaling.apply_to_each(windows), anomalous, judged, np.arange(len(chosen)))

    def without(self, rows: Sequence[int]) -> "Sample":
        return self._of([self.examples[row] for row in np.setdiff1d(self.rows, rows).tolist()]) if rows else self

    def episodes(self) -> list[list[int]]:
        """Runs of several windows in a row that were judged real."""
        runs: list[list[int]] = []
        for row in self.rows[(self.anomalous & self.judged)[self.rows]].tolist():
            own = self.examples[row]
            last = self.examples[runs[-1][-1]] if runs else None
            if last is None or own.key != last.key or own.start - last.end >= last.end - last.start:
                runs.append([])
            runs[-1].append(row)
        return [run for run in runs if len(run) > 1]

    def classes(self) -> tuple[Ints, Ints]:
        return self.rows[~self.anomalous[self.rows]], self.rows[self.anomalous[self.rows]]

    def draw(self, size: int, random: Generator) -> tuple[Ints, Floats]:
        """Up to `size` windows of each class, and their weights. Judged windows weigh at least half of their class."""
        rows = []
        weights = []
        for members in self.classes():
            judged, others = members[self.judged[members]], members[~self.judged[members]]
            judged_count = min(len(judged), max(size // 2, size - len(others)))
            parts = (judged, judged_count, max(len(judged), len(others))), (others, size - judged_count, len(others))
            for part, most, weight in parts:
                if count := min(len(part), most):
                    rows.append(part if count == len(part) else random.choice(part, count, replace=False))
                    weights.append(np.full(count, weight / count))
        return np.concatenate(rows), np.concatenate(weights)

    def folds(self, most: int, random: Generator) -> list[tuple["Sample", Ints]]:
        """What to train on, and what to hold out. Neighbours in time are alike, so they are held out in runs."""
        count = min(most, *map(len, self.classes()))
        fold = np.full(len(self.series), -1)
        for members in self.classes():
            runs = np.array_split(members, min(_HOLDOUT_RUNS, len(members)))
            for number, run in zip(random.permutation(len(runs)).tolist(), runs, strict=True):
                fold[run] = number % count
        own = fold[self.rows]
        return [(replace(self, rows=self.rows[own != each]), self.rows[own == each]) for each in range(count)]


def _check(normal: int, anomalous: int) -> None:
    mark = "With a file, name the field that is 1 for anomalous with --label; otherwise mark alerts real with `label`."
    if not anomalous:
        raise ModelError(f"No window is labelled anomalous, and shapelets learn from both classes. {mark}")
    if not normal:
        raise ModelError(
            "No window is labelled normal, and shapelets learn from both classes. Add normal windows, labelled 0: one "
            "reading labelled 1 makes its whole window anomalous."
        )
    if anomalous < MIN_ANOMALOUS_WINDOWS or normal < MIN_NORMAL_WINDOWS:
        raise ModelError(
            f"Too few windows: {anomalous} anomalous and {normal} normal, and shapelets need "
            f"{MIN_ANOMALOUS_WINDOWS} and {MIN_NORMAL_WINDOWS}. Label more, or shorten `window`."
        )


def _at_most(examples: list[Example], random: Generator) -> list[Example]:
    ranks = random.random(len(examples)) - np.array([each.judged for each in examples])
    return [examples[at] for at in np.sort(np.argsort(ranks)[:MAX_WINDOWS_PER_CLASS]).tolist()]
