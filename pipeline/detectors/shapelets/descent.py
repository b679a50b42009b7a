"""Learns shapelets and classifier together: steps A12 to A14, and A17 and A18 where it prunes."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from regimewatch.pipeline.detectors.shapelets.candidates import first_shapelets
from regimewatch.pipeline.detectors.shapelets.classifiers import Classifier, Standard, similarities
from regimewatch.pipeline.detectors.shapelets.model import Model
from regimewatch.pipeline.detectors.shapelets.objective import onto_l1_ball, onto_l2_ball
from regimewatch.pipeline.detectors.shapelets.options import Options
from regimewatch.pipeline.detectors.shapelets.sample import Sample
from regimewatch.pipeline.detectors.shapelets.series import Flags, Floats

Loss = Callable[[Floats, Flags, Floats], tuple[float, Floats]]
"""From scores, labels and weights to a value and its gradient in the scores."""

BATCH, SUPPORTS = 64, 48  # windows of each class
L2_RADIUS, L1_RADIUS, KERNEL_RADIUS = 0.3, 1.2, 4.0  # eq. 4's lambda
WEIGHT_RATE, SHAPE_RATE = 0.1, 0.02
NOISE = 1.0
"""Added to each batch against memorising, as a multiple of the distance of a close match."""
GRACE = 10
"""Steps before any shapelet is dropped, since the weights start at zero."""


class Descent:
    def __init__(self, sample: Sample, options: Options, loss: Loss, random: Generator) -> None:
        self._sample, self._options, self._loss, self._random = sample, options, loss, random
        self._bank = first_shapelets(sample, options, random)
        self._gauge = sample.draw(BATCH, random)[0]
        distances, anomalous = self._bank.match(sample.series, self._gauge)[0], sample.anomalous[self._gauge]
        self._standard = Standard.of(distances, anomalous)
        # In the nearer class, since a fault's distance from normal windows is the signal itself.
        close = np.minimum(self._standard.usual_distances(), Standard.of(distances, ~anomalous).usual_distances())
        self._noise = np.full(sample.series.sizes.shape[1], np.nan)
        for channel in np.unique(self._bank.channels):
            self._noise[channel] = NOISE * np.quantile(close[self._bank.channels == channel], 0.25)
        self._supports = sample.draw(SUPPORTS, random)[0] if options.kernel else None
        self._weights = np.zeros(len(self._bank if self._supports is None else self._supports))
        self._average, self._power, self._steps = self._weights, 0.0, 0
        self._momentum, self._squares = np.zeros(self._bank.shapes.shape), np.zeros(self._bank.shapes.shape)

    def step(self) -> None:
        self._steps += 1
        sample, (rows, weights) = self._sample, self._sample.draw(BATCH, self._random)
        batch, every = sample.series.jittered(rows, self._noise, self._random), np.arange(len(rows))
        anomalous, (distances, offsets) = sample.anomalous[rows], self._bank.match(batch, every)
        self._standard = self._standard.towards(Standard.of(distances, anomalous), 0.3)
        features, (supports, basis) = self._standard.features(distances), self._basis(self._standard, self._noise)
        classifier = Classifier(basis @ self._weights, supports)
        pulls = self._loss(classifier.scores(features), anomalous, weights)[1]
        slopes = pulls[:, None] * classifier.slopes(features) * self._standard.slopes(distances)
        self._move_weights(pulls @ (features if supports is None else similarities(features, supports)) @ basis)
        self._move_shapes(self._bank.gradient(batch, every, offsets, slopes))
        if self._options.prune and self._steps >= GRACE and self._weights.any():
            self._keep(self._weights != 0)

    def model(self) -> Model:
        """As it stands. Its scores are about 0 for a normal window and 1 for an anomaly, so that models compare."""
        distances = self._bank.match(self._sample.series, self._gauge)[0]
        anomalous = self._sample.anomalous[self._gauge]
        standard = Standard(Standard.of(distances, anomalous).usual, self._standard.spreads)  # without the noise
        supports, basis = self._basis(standard, 0 * self._noise)
        weights = basis @ self._average
        scores = Classifier(weights, supports).scores(standard.features(distances))
        base = float(np.median(scores[~anomalous]))
        unit = max(float(scores[anomalous].mean()) - base, float(scores[~anomalous].std()), 1e-9)
        return Model(self._sample.scaling, self._bank, standard, Classifier(weights / unit, supports), base / unit)

    def _basis(self, standard: Standard, noise: Floats) -> tuple[Floats | None, Floats]:
        """The support vectors, and the map from weights to their contributions, under which eq. 4 stays a ball."""
        if self._supports is None:
            return None, np.eye(len(self._bank))
        windows = self._sample.series.jittered(self._supports, noise, self._random)
        supports = standard.features(self._bank.match(windows, np.arange(len(windows)))[0])
        values, vectors = np.linalg.eigh(similarities(supports, supports))
        return supports, vectors / np.sqrt(np.maximum(values, 0) + 1e-3) @ vectors.T

    def _move_weights(self, gradient: Floats) -> None:
        """Projected gradient descent (paragraph 82), with steps of a set size."""
        self._power = 0.9 * self._power + 0.1 * float(gradient @ gradient)
        step = WEIGHT_RATE * gradient / np.sqrt(self._power / (1 - 0.9**self._steps) + 1e-12)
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
        self._momentum = 0.8 * self._momentum + 0.2 * gradient
        self._squares = 0.95 * self._squares + 0.05 * gradient**2
        size = np.sqrt(self._squares / (1 - 0.95**self._steps)) + 1e-9
        self._bank = self._bank.moved(-SHAPE_RATE * self._momentum / (1 - 0.8**self._steps) / size)

    def _keep(self, which: Flags) -> None:
        """Paragraph 169."""
        self._bank, self._standard = self._bank.take(which), self._standard.take(which)
        self._weights, self._average = self._weights[which], self._average[which]
        self._momentum, self._squares = self._momentum[which], self._squares[which]
