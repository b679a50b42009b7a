"""Training as a whole: cross-validation says when to stop and where to put the threshold, and then all data is used."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from regimewatch.pipeline.core.progress import Progress
from regimewatch.pipeline.detectors.shapelets.descent import Loss, Trainer
from regimewatch.pipeline.detectors.shapelets.display import exhibits
from regimewatch.pipeline.detectors.shapelets.objective import partial_auc, ranking_loss, roc, training_loss
from regimewatch.pipeline.detectors.shapelets.options import ErrorRange, Options
from regimewatch.pipeline.detectors.shapelets.sample import Sample
from regimewatch.pipeline.detectors.shapelets.series import Flags, Floats
from regimewatch.pipeline.detectors.trained import Fitted, TrainingSet

FOLDS = 4
"""Of the cross-validation."""
STEPS_PER_ROUND = 20
"""Steps between looks at the held-out windows."""
MAX_ROUNDS = 10
"""Rounds of cross-validation, if the loss keeps falling."""
PATIENCE_ROUNDS = 2
"""Rounds without a gain that end training."""
_MIN_MARGIN = 0.05
"""Of the threshold over the usual score, since an alert's level is a multiple of it."""
_VALIDATION_WINDOWS_PER_CLASS = 512
"""Windows on which the held-out loss is measured."""


class _Validation(NamedTuple):
    """The held-out loss and scores after some rounds. The least is the best."""

    loss: float
    rounds: int
    scores: Floats


def fit(data: TrainingSet, options: Options, seed: int, progress: Progress) -> Fitted:
    random = np.random.default_rng(seed)
    within = options.error_range
    sample = Sample.of(data.examples, random)
    loss = partial(training_loss, within=within)
    sample = sample.without(calm := _calm_windows(sample, options, random))
    rounds, held_out = _cross_validate(sample, options, loss, random, progress)
    trainer = Trainer(sample, options, loss, random)
    for step in range(rounds * STEPS_PER_ROUND):
        trainer.step()
        progress("Training on all windows", step + 1, rounds * STEPS_PER_ROUND)
    model = trainer.model()
    anomalous = sample.anomalous

    # Holding to a range that nobody asked for could cost a flood of false alarms.
    bound = within if options.missed or options.false_alarms else ErrorRange(1, True)
    usual = float(np.median(held_out[~anomalous]))
    threshold = choose_threshold(held_out, anomalous, bound)
    judged = np.flatnonzero(sample.judged)
    judged_scores = model.scores_of(sample.series, judged)
    verdicts = anomalous[judged]
    threshold = max(respect_verdicts(threshold, judged_scores, verdicts), usual + _MIN_MARGIN)
    report = {
        "partial AUC": partial_auc(held_out, anomalous, within),
        "anomalies missed": f"{(held_out[anomalous] < threshold).sum()} of {anomalous.sum()}",
        "false alarms": f"{(held_out[~anomalous] >= threshold).sum()} of {(~anomalous).sum()}",
        "error range": str(within),
        "AUC": partial_auc(held_out, anomalous, ErrorRange(1, False)),
        "threshold": threshold,
        "shapelets": len(model.bank),
        "steps": rounds * STEPS_PER_ROUND,
    }
    if calm:
        report["windows of real alerts left out as normal"] = len(calm)
    if len(judged):
        report["judged windows right, after training"] = (
            f"{((judged_scores >= threshold) == verdicts).sum()} of {len(judged)}"
        )
    weights = {
        "model": model.dump(),
        "shortest": int(np.quantile(sample.series.sizes.max(1), 0.05)),
        "exhibits": exhibits(model, sample, held_out, within, threshold),
    }
    return Fitted(weights, usual, threshold, report)


def _calm_windows(sample: Sample, options: Options, random: Generator) -> list[int]:
    """An alert often outlasts its fault, and partial AUC would chase those last windows above all.

    They are the ones that a first model finds normal, in an episode of which it finds another anomalous.
    """
    if not (episodes := sample.episodes()):
        return []
    scores = np.empty(len(sample.rows))
    for part, rows in sample.folds(FOLDS, random):
        trainer = Trainer(part, options, partial(ranking_loss, within=ErrorRange(1, True)), random)
        for _ in range(STEPS_PER_ROUND):
            trainer.step()
        scores[rows] = trainer.model().scores_of(sample.series, rows)
    normal = np.quantile(scores[~sample.anomalous], 0.99)
    calm = [row for run in episodes for row in run if scores[row] - normal < (scores[run].max() - normal) / 4 > 0]
    return calm if sample.anomalous.sum() - len(calm) >= 2 else []


def _cross_validate(
    sample: Sample, options: Options, loss: Loss, random: Generator, progress: Progress
) -> tuple[int, Floats]:
    """The best number of rounds, and each window's score then by a model that never saw it."""
    folds = [(Trainer(part, options, loss, random), rows) for part, rows in sample.folds(FOLDS, random)]
    validations: list[_Validation] = []
    validation_rows, weights = sample.draw(_VALIDATION_WINDOWS_PER_CLASS, random)
    for done in range(1, MAX_ROUNDS + 1):
        scores = np.empty(len(sample.rows))
        for trainer, rows in folds:
            for _ in range(STEPS_PER_ROUND):
                trainer.step()
            scores[rows] = trainer.model().scores_of(sample.series, rows)
        # The loss, since partial AUC itself is coarse on a few windows and soon reaches 1.
        error, _ = ranking_loss(
            2 * scores[validation_rows], sample.anomalous[validation_rows], weights, options.error_range
        )
        validations.append(_Validation(error, done, scores))
        progress("Cross-validating", done, MAX_ROUNDS)
        if done - min(validations).rounds >= PATIENCE_ROUNDS:
            break
    best = min(validations)
    return best.rounds, best.scores


def choose_threshold(scores: Floats, anomalous: Flags, within: ErrorRange) -> float:
    """Paragraph 107. Within the range it makes the fewest mistakes, and it lies midway between two scores."""
    levels, false_alarms, missed = roc(scores, anomalous)
    allowed = (missed if within.of_anomalies else false_alarms) <= within.share + 1e-12
    if not allowed.any():
        return float(levels[0] + _MIN_MARGIN)
    mistakes = np.where(allowed, false_alarms * (~anomalous).sum() + missed * anomalous.sum(), np.inf).round()
    best = int(np.lexsort((missed, mistakes))[0])
    return float(levels[best : best + 2].mean())


def respect_verdicts(threshold: float, scores: Floats, anomalous: Flags) -> float:
    """Moves the threshold between the judged windows of the two classes, where the model tells them apart."""
    false = scores[~anomalous].max(initial=-np.inf)
    real = scores[anomalous].min(initial=np.inf)
    if false >= real:
        return threshold
    margin = min((real - false) / 4, 0.25)
    return float(np.clip(threshold, false + margin, real - margin))
