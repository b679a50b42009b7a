"""Learns shapelets and classifier together: steps A12 to A14, and A17 and A18 where it prunes."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from regimewatch.pipeline.detectors.shapelets.candidates import first_shapelets
from regimewatch.pipeline.detectors.shapelets.classifiers import Classifier, Standardiser, similarities
from regimewatch.pipeline.detectors.shapelets.model import Model
from regimewatch.pipeline.detectors.shapelets.objective import onto_l1_ball, onto_l2_ball
from regimewatch.pipeline.detectors.shapelets.options import Options
from regimewatch.pipeline.detectors.shapelets.sample import Sample
from regimewatch.pipeline.detectors.shapelets.series import Flags, Floats

Loss = Callable[[Floats, Flags, Floats], tuple[float, Floats]]
"""From scores, labels and weights to a value and its gradient in the scores."""

BATCH_PER_CLASS = 64
"""Windows of each class in a step."""
SUPPORTS_PER_CLASS = 48
"""Windows of each class that are the kernel's support vectors."""
L2_RADIUS = 0.3
"""The bound on the weights' norm, eq. 4's lambda, for the linear classifier."""
L1_RADIUS = 1.2
"""The same with `prune`."""
KERNEL_RADIUS = 4.0
"""The same with `kernel`."""
WEIGHT_LEARNING_RATE = 0.1
"""The length of a step of the weights. Without `prune`, it is a share of the radius."""
SHAPE_LEARNING_RATE = 0.02
"""Adam's for the shapelets, in their channel's scale."""
NOISE_FACTOR = 1.0
"""Added to each batch against memorising, as a multiple of the distance of a close match."""
STEPS_BEFORE_PRUNING = 10
"""Steps before any shapelet is dropped, since the weights start at zero."""
_POWER_DECAY, _POWER_GAIN = 0.9, 0.1
"""The weights of the old and the new value in the moving mean of the squared length of the weights' gradient."""
_ADAM_BETA1, _ADAM_GAIN1 = 0.8, 0.2
"""The same for the shapelets' gradient."""
_ADAM_BETA2, _ADAM_GAIN2 = 0.95, 0.05
"""The same for its square."""


class Trainer:
    """One run of gradient descent. Each step moves the classifier's weights and the shapelets on a random batch."""

    def __init__(self, sample: Sample, options: Options, loss: Loss, random: Generator) -> None:
        self._sample = sample
        self._options = options
        self._loss = loss
        self._random = random
        self._bank = first_shapelets(sample, options, random)
        self._reference_rows, _ = sample.draw(BATCH_PER_CLASS, random)
        distances, _ = self._bank.match(sample.series, self._reference_rows)
        anomalous = sample.anomalous[self._reference_rows]
        self._standard = Standardiser.of(distances, anomalous)
        # In the nearer class, since a fault's distance from normal windows is the signal itself.
        close = np.minimum(self._standard.usual_distances(), Standardiser.of(distances, ~anomalous).usual_distances())
        self._noise = np.full(sample.series.sizes.shape[1], np.nan)
        for channel in np.unique(self._bank.channels):
            self._noise[channel] = NOISE_FACTOR * np.quantile(close[self._bank.channels == channel], 0.25)
        self._supports = sample.draw(SUPPORTS_PER_CLASS, random)[0] if options.kernel else None
        self._weights = np.zeros(len(self._bank if self._supports is None else self._supports))
        self._average = self._weights
        self._power = 0.0
        self._steps = 0
        self._momentum = np.zeros(self._bank.shapes.shape)
        self._squares = np.zeros(self._bank.shapes.shape)

    def step(self) -> None:
        self._steps += 1
        sample = self._sample
        rows, weights = self._sample.draw(BATCH_PER_CLASS, self._random)
        batch = sample.series.jittered(rows, self._noise, self._random)
        every = np.arange(len(rows))
        anomalous = sample.anomalous[rows]
        distances, offsets = self._bank.match(batch, every)
        features = self._standard.features(distances)
        supports, basis = self._basis(self._standard, self._noise)
        classifier = Classifier(basis @ self._weights, supports)
        _, score_gradient = self._loss(classifier.scores(features), anomalous, weights)
        slopes = score_gradient[:, None] * classifier.slopes(features) * self._standard.slopes(distances)
        self._move_weights(
            score_gradient @ (features if supports is None else similarities(features, supports)) @ basis
        )
        self._move_shapes(self._bank.gradient(batch, every, offsets, slopes))
        if self._options.prune and self._steps >= STEPS_BEFORE_PRUNING and self._weights.any():
            self._keep(self._weights != 0)

    def model(self) -> Model:
        """As it stands. Its scores are about 0 for a normal window and 1 for an anomaly, so that models compare."""
        distances, _ = self._bank.match(self._sample.series, self._reference_rows)
        anomalous = self._sample.anomalous[self._reference_rows]
        standard = Standardiser(
            Standardiser.of(distances, anomalous).usual, self._standard.spreads
        )  # without the noise
        supports, basis = self._basis(standard, 0 * self._noise)
        weights = basis @ self._average
        scores = Classifier(weights, supports).scores(standard.features(distances))
        base = float(np.median(scores[~anomalous]))
        unit = max(float(scores[anomalous].mean()) - base, float(scores[~anomalous].std()), 1e-9)
        return Model(self._sample.scaling, self._bank, standard, Classifier(weights / unit, supports), base / unit)

    def _basis(self, standard: Standardiser, noise: Floats) -> tuple[Floats | None, Floats]:
        """The support vectors, and the map from weights to their contributions, under which eq. 4 stays a ball."""
        if self._supports is None:
            return None, np.eye(len(self._bank))
        windows = self._sample.series.jittered(self._supports, noise, self._random)
        supports = standard.features(self._bank.match(windows, np.arange(len(windows)))[0])
        values, vectors = np.linalg.eigh(similarities(supports, supports))
        return supports, vectors / np.sqrt(np.maximum(values, 0) + 1e-3) @ vectors.T

    def _move_weights(self, gradient: Floats) -> None:
        """Projected gradient descent (paragraph 82), with steps of a set size."""
        self._power = _POWER_DECAY * self._power + _POWER_GAIN * float(gradient @ gradient)
        step = WEIGHT_LEARNING_RATE * gradient / np.sqrt(self._power / (1 - _POWER_DECAY**self._steps) + 1e-12)
        if self._options.prune:
            # The ball also closes in, since easy data meets the margin well inside it and nothing would be pruned.
            moved = self._weights - step
            self._weights = onto_l1_ball(moved, min(L1_RADIUS, 0.98 * float(np.abs(moved).sum())))
        else:
            radius = KERNEL_RADIUS if self._options.kernel else L2_RADIUS
            self._weights = onto_l2_ball(self._weights - radius * step, radius)
        self._average = 0.8 * self._average + 0.2 * self._weights

    def _move_shapes(self, gradient: Floats) -> None:
        """Paragraph 99, by Adam."""
        self._momentum = _ADAM_BETA1 * self._momentum + _ADAM_GAIN1 * gradient
        self._squares = _ADAM_BETA2 * self._squares + _ADAM_GAIN2 * gradient**2
        size = np.sqrt(self._squares / (1 - _ADAM_BETA2**self._steps)) + 1e-9
        self._bank = self._bank.moved(-SHAPE_LEARNING_RATE * self._momentum / (1 - _ADAM_BETA1**self._steps) / size)

    def _keep(self, which: Flags) -> None:
        """Paragraph 169."""
        self._bank = self._bank.take(which)
        self._standard = self._standard.take(which)
        self._weights = self._weights[which]
        self._average = self._average[which]
        self._momentum = self._momentum[which]
        self._squares = self._squares[which]
