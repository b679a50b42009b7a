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
from regimewatch.pipeline.detectors.itime.pieces import LEAD
from regimewatch.pipeline.detectors.itime.samples import LONGEST, Sample, Series
from regimewatch.schemas.errors import ModelError

_BATCH, _MOST_SLOTS, _FEWEST_PIECES = 3200, 640, 4  # the first counts slots times views
_EPOCHS, _FEWEST_STEPS = 100, 400
_CHECKS, _HELD_BATCHES = 20, 12
_DOUBT_WEIGHT = 100.0  # more favours lone faults, and less long ones
_CLIP = 5.0


class Descended(NamedTuple):
    parameters: dict[str, Floats]
    steps: int
    device: str


def descend(
    learn: Series, held: Series, sizes: list[int], options: Options, seed: int, progress: Progress
) -> Descended:
    device, paper = torch.device("cuda" if torch.cuda.is_available() else "cpu"), options.score == "paper"
    random = np.random.default_rng(seed % 2**64)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(random.integers(2**63)))
        network = Network(sizes, options.latent, options.hidden).to(device)
    noise = torch.Generator(device).manual_seed(int(random.integers(2**63)))
    batch = min(_BATCH // len(sizes), _MOST_SLOTS)
    steps = min(options.steps, max(_EPOCHS * len(learn) // batch, _FEWEST_STEPS))

    def draw(series: Series) -> Sample:
        slots = int(random.integers(LEAD + 1, LONGEST + 1))
        return series.draw(max(batch // slots, _FEWEST_PIECES), slots, random, faults=not paper)

    def losses(model: Network, sample: Sample, noise: torch.Generator, kl_weight: float) -> tuple[Tensor, Tensor]:
        features, true, foreign = (
            torch.from_numpy(each).to(device) for each in (describe(sample.shown, not paper), *sample[1:])
        )
        found = model(features, noise)
        doubt = binary_cross_entropy_with_logits(found.doubt, foreign.nan_to_num(), (~foreign.isnan()).float())
        return negative_bound(found, true, kl_weight), doubt

    trials = [draw(held) for _ in range(_HELD_BATCHES)]

    def held_out_loss(model: Network) -> float:
        """That of the part which scores. Always the same draws, so that checks compare."""
        same = torch.Generator(device).manual_seed(0)
        with torch.no_grad():
            return sum(float(losses(model, trial, same, 1.0)[0 if paper else 1]) for trial in trials)

    optimiser = torch.optim.Adam(network.parameters(), betas=(0.9, 0.98), fused=True)
    average = deepcopy(network)  # judged and kept instead of the last step's, whose noise would end training early
    best, parameters, stale, between = math.inf, None, 0, math.ceil(steps / _CHECKS)
    for step in range(1, steps + 1):
        done = step / steps
        optimiser.param_groups[0]["lr"] = options.learning_rate * min(20 * done, 1, 1.5 * (1.02 - done))
        bound, doubt = losses(network, draw(learn), noise, min(0.1 + 3 * done, 1))  # a full KL at once empties z
        optimiser.zero_grad()
        torch.autograd.backward(bound if paper else bound + _DOUBT_WEIGHT * doubt)
        if torch.nn.utils.clip_grad_norm_(network.parameters(), _CLIP).isfinite():
            optimiser.step()
        with torch.no_grad():
            for mean, latest in zip(average.parameters(), network.parameters(), strict=True):
                mean.lerp_(latest, min(max(2 / between, 1 / step), 1))
        progress("Training", step, steps)
        if step % between == 0 or step == steps:
            loss, stale = held_out_loss(average), stale + 1
            if loss < best:
                parameters = {name: each.cpu().numpy().copy() for name, each in average.state_dict().items()}
                best, stale = loss, 0
            if stale >= options.patience:
                break
    if parameters is None:
        raise ModelError("Training diverged. Lower itime's `learning_rate`.")
    return Descended(parameters, step, device.type)
