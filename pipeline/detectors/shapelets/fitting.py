"""Training as a whole: cross-validation says when to stop and where to put the threshold, and then all data is used."""

from functools import partial

import numpy as np
from numpy.random import Generator

from regimewatch.pipeline.core.progress import Progress
from regimewatch.pipeline.detectors.shapelets.descent import Descent, Loss
from regimewatch.pipeline.detectors.shapelets.display import exhibits
from regimewatch.pipeline.detectors.shapelets.objective import partial_auc, ranking_loss, roc, training_loss
from regimewatch.pipeline.detectors.shapelets.options import ErrorRange, Options
from regimewatch.pipeline.detectors.shapelets.sample import Sample
from regimewatch.pipeline.detectors.shapelets.series import Flags, Floats
from regimewatch.pipeline.detectors.trained import Fitted, TrainingSet

FOLDS = 4
ROUND, MOST_ROUNDS, PATIENCE = 20, 10, 2
"""Steps between looks at the held-out windows; the most such rounds; and how many may pass without a gain."""
_LEAST_MARGIN = 0.05  # of the threshold over the usual score, since an alert's level is a multiple of it


def fit(data: TrainingSet, options: Options, seed: int, progress: Progress, loss: Loss | None = None) -> Fitted:
    """`loss` replaces partial AUC's in the descent, for comparisons."""
    random, within = np.random.default_rng(seed), options.error_range
    sample, loss = Sample.of(data.examples, random), loss or partial(training_loss, within=within)
    sample = sample.without(calm := _calm_windows(sample, options, random))
    rounds, held_out = _cross_validate(sample, options, loss, random, progress)
    descent = Descent(sample, options, loss, random)
    for step in range(rounds * ROUND):
        descent.step()
        progress("Training on all windows", step + 1, rounds * ROUND)
    model, anomalous = descent.model(), sample.anomalous

    # Holding to a range that nobody asked for could cost a flood of false alarms.
    bound = within if options.missed or options.false_alarms else ErrorRange(1, True)
    usual, threshold = float(np.median(held_out[~anomalous])), choose_threshold(held_out, anomalous, bound)
    judged = np.flatnonzero(sample.judged)
    verdicts = model.scores_of(sample.series, judged), anomalous[judged]
    threshold = max(respect_verdicts(threshold, *verdicts), usual + _LEAST_MARGIN)
    report = {
        "partial AUC": partial_auc(held_out, anomalous, within),
        "anomalies missed": f"{(held_out[anomalous] < threshold).sum()} of {anomalous.sum()}",
        "false alarms": f"{(held_out[~anomalous] >= threshold).sum()} of {(~anomalous).sum()}",
        "error range": str(within),
        "AUC": partial_auc(held_out, anomalous, ErrorRange(1, False)),
        "threshold": threshold,
        "shapelets": len(model.bank),
        "steps": rounds * ROUND,
    }
    if calm:
        report["windows of real alerts left out as normal"] = len(calm)
    if len(judged):
        report["judged windows right, after training"] = (
            f"{((verdicts[0] >= threshold) == verdicts[1]).sum()} of {len(judged)}"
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
        descent = Descent(part, options, partial(ranking_loss, within=ErrorRange(1, True)), random)
        for _ in range(ROUND):
            descent.step()
        scores[rows] = descent.model().scores_of(sample.series, rows)
    normal = np.quantile(scores[~sample.anomalous], 0.99)
    calm = [row for run in episodes for row in run if scores[row] - normal < (scores[run].max() - normal) / 4 > 0]
    return calm if sample.anomalous.sum() - len(calm) >= 2 else []


def _cross_validate(
    sample: Sample, options: Options, loss: Loss, random: Generator, progress: Progress
) -> tuple[int, Floats]:
    """The best number of rounds, and each window's score then by a model that never saw it."""
    folds = [(Descent(part, options, loss, random), rows) for part, rows in sample.folds(FOLDS, random)]
    looks: list[tuple[float, int, Floats]] = []
    judges, weights = sample.draw(8 * 64, random)
    for done in range(1, MOST_ROUNDS + 1):
        scores = np.empty(len(sample.rows))
        for descent, rows in folds:
            for _ in range(ROUND):
                descent.step()
            scores[rows] = descent.model().scores_of(sample.series, rows)
        # The loss, since partial AUC itself is coarse on a few windows and soon reaches 1.
        error = ranking_loss(2 * scores[judges], sample.anomalous[judges], weights, options.error_range)[0]
        looks.append((error, done, scores))
        progress("Cross-validating", done, MOST_ROUNDS)
        if done - min(looks)[1] >= PATIENCE:
            break
    return min(looks)[1:]


def choose_threshold(scores: Floats, anomalous: Flags, within: ErrorRange) -> float:
    """Paragraph 107. Within the range it makes the fewest mistakes, and it lies midway between two scores."""
    levels, false_alarms, missed = roc(scores, anomalous)
    allowed = (missed if within.of_anomalies else false_alarms) <= within.share + 1e-12
    if not allowed.any():
        return float(levels[0] + _LEAST_MARGIN)
    mistakes = np.where(allowed, false_alarms * (~anomalous).sum() + missed * anomalous.sum(), np.inf).round()
    best = int(np.lexsort((missed, mistakes))[0])
    return float(levels[best : best + 2].mean())


def respect_verdicts(threshold: float, scores: Floats, anomalous: Flags) -> float:
    """Moves the threshold between the judged windows of the two classes, where the model tells them apart."""
    false, real = scores[~anomalous].max(initial=-np.inf), scores[anomalous].min(initial=np.inf)
    if false >= real:
        return threshold
    margin = min((real - false) / 4, 0.25)
    return float(np.clip(threshold, false + margin, real - margin))
