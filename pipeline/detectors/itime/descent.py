"""Algorithm 1: stochastic gradient ascent on the bound, with early stopping."""

import math
from copy import deepcopy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from regimewatch.pipeline.core.progress import Progress
from regimewatch.pipeline.detectors.itime.features import describe
from regimewatch.pipeline.detectors.itime.layout import Floats
from regimewatch.pipeline.detectors.itime.network import Network, negative_bound
from regimewatch.pipeline.detectors.itime.options import Options
from regimewatch.pipeline.detectors.itime.pieces import LEAD_SLOTS
from regimewatch.pipeline.detectors.itime.samples import MAX_PIECE_SLOTS, Sample, Series
from regimewatch.schemas.errors import ModelError

_BATCH_VIEW_SLOTS = 3200
"""The size of a batch, in slots times views."""
_MAX_BATCH_SLOTS = 640
"""The slots in a batch where there are few views."""
_MIN_BATCH_PIECES = 4
"""The pieces in a batch where there are many views."""
_EPOCHS = 100
"""Passes over the training data, within `_MIN_STEPS` and the option `steps`."""
_MIN_STEPS = 400
"""Steps of the optimiser, however little data there is."""
_VALIDATIONS = 20
"""How often in a full training the held-out loss is measured."""
_VALIDATION_BATCHES = 12
"""Batches of held-out data in that loss."""
_FAULT_LOSS_WEIGHT = 100.0
"""Of the fault classifier's loss against the bound. More favours lone faults, and less long ones."""
_MAX_GRADIENT_NORM = 5.0
"""Longer gradients are scaled down to this."""


class TrainedNetwork(NamedTuple):
    """The best parameters on held-out data, and the steps and the device that training took."""

    parameters: dict[str, Floats]
    steps: int
    device: str


def descend(
    learn: Series, held: Series, sizes: list[int], options: Options, seed: int, progress: Progress
) -> TrainedNetwork:
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    paper = options.score == "paper"
    random = np.random.default_rng(seed % 2**64)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(random.integers(2**63)))
        network = Network(sizes, options.latent, options.hidden).to(device)
    noise = torch.Generator(device).manual_seed(int(random.integers(2**63)))
    batch = min(_BATCH_VIEW_SLOTS // len(sizes), _MAX_BATCH_SLOTS)
    steps = min(options.steps, max(_EPOCHS * len(learn) // batch, _MIN_STEPS))

    def draw(series: Series) -> Sample:
        slots = int(random.integers(LEAD_SLOTS + 1, MAX_PIECE_SLOTS + 1))
        return series.draw(max(batch // slots, _MIN_BATCH_PIECES), slots, random, faults=not paper)

    def losses(model: Network, sample: Sample, noise: torch.Generator, kl_weight: float) -> tuple[Tensor, Tensor]:
        features, true, foreign = (
            torch.from_numpy(each).to(device)
            for each in (describe(sample.shown, not paper), sample.true, sample.foreign)
        )
        found = model(features, noise)
        fault_loss = binary_cross_entropy_with_logits(found.doubt, foreign.nan_to_num(), (~foreign.isnan()).float())
        return negative_bound(found, true, kl_weight), fault_loss

    trials = [draw(held) for _ in range(_VALIDATION_BATCHES)]

    def held_out_loss(model: Network) -> float:
        """That of the part which scores. Always the same draws, so that checks compare."""
        same = torch.Generator(device).manual_seed(0)
        with torch.no_grad():
            pairs = (losses(model, trial, same, 1.0) for trial in trials)
            return sum(float(bound if paper else fault_loss) for bound, fault_loss in pairs)

    optimiser = torch.optim.Adam(network.parameters(), betas=(0.9, 0.98), fused=True)
    average = deepcopy(network)  # judged and kept instead of the last step's, whose noise would end training early
    best = math.inf
    parameters = None
    stale = 0
    between = math.ceil(steps / _VALIDATIONS)
    for step in range(1, steps + 1):
        done = step / steps
        optimiser.param_groups[0]["lr"] = options.learning_rate * min(20 * done, 1, 1.5 * (1.02 - done))
        bound, fault_loss = losses(network, draw(learn), noise, min(0.1 + 3 * done, 1))  # a full KL at once empties z
        optimiser.zero_grad()
        torch.autograd.backward(bound if paper else bound + _FAULT_LOSS_WEIGHT * fault_loss)
        if torch.nn.utils.clip_grad_norm_(network.parameters(), _MAX_GRADIENT_NORM).isfinite():
            optimiser.step()
        with torch.no_grad():
            for mean, latest in zip(average.parameters(), network.parameters(), strict=True):
                mean.lerp_(latest, min(max(2 / between, 1 / step), 1))
        progress("Training", step, steps)
        if step % between == 0 or step == steps:
            loss = held_out_loss(average)
            stale += 1
            if loss < best:
                parameters = {name: each.cpu().numpy().copy() for name, each in average.state_dict().items()}
                best = loss
                stale = 0
            if stale >= options.patience:
                break
    if parameters is None:
        raise ModelError("Training diverged. Lower itime's `learning_rate`.")
    return TrainedNetwork(parameters, step, device.type)
