"""The multi-view deep Markov model and its inference network. Equation numbers are the paper's."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from regimewatch.pipeline.detectors.itime.features import FEATURES
from regimewatch.pipeline.detectors.itime.kernels import MIN_VARIANCE
from regimewatch.pipeline.detectors.itime.parameters import TRANSITION_WIDTH

_MIN_STATE_VARIANCE = 1e-6
"""Keeps a latent state's variance above zero."""


class Gaussian(NamedTuple):
    """With a diagonal covariance."""

    mean: Tensor
    variance: Tensor


class ForwardPass(NamedTuple):
    """Piece by slot by view by dimension, but the emission is piece by slot by channel."""

    states: Tensor
    posterior: Gaussian
    prior: Gaussian
    emission: Gaussian
    doubt: Tensor
    """The log odds that a view's reading is out of place. It is not in the paper."""


class PerView(nn.Module):
    """A linear layer for each view, on view by row by input."""

    def __init__(self, views: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(views, inputs, outputs) / inputs**0.5)
        self.bias = nn.Parameter(torch.zeros(views, outputs))

    def forward(self, rows: Tensor) -> Tensor:
        return torch.baddbmm(self.bias[:, None], rows, self.weight)


class Transition(nn.Module):
    """The gated transition, which all views share."""

    def __init__(self, latent: int) -> None:
        super().__init__()
        self.gate, self.proposal = (
            nn.Sequential(nn.Linear(latent, TRANSITION_WIDTH), nn.ReLU(), nn.Linear(TRANSITION_WIDTH, latent))
            for _ in range(2)
        )
        self.linear = nn.Linear(latent, latent)
        self.spread = nn.Linear(latent, latent)
        nn.init.eye_(self.linear.weight)

    def forward(self, previous: Tensor) -> Gaussian:
        gate = torch.sigmoid(self.gate(previous))  # eq. 8
        proposed = self.proposal(previous)  # eq. 9
        mean = (1 - gate) * self.linear(previous) + gate * proposed  # eq. 10
        return Gaussian(mean, softplus(self.spread(proposed.relu())) + _MIN_STATE_VARIANCE)  # eq. 11


def _perceptron(views: int, inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(PerView(views, inputs, hidden), nn.ReLU(), PerView(views, hidden, outputs))


class Network(nn.Module):
    """Views are padded to one width, so that all go through a layer at once."""

    own_channels: Tensor
    other_channels: Tensor
    real: Tensor

    def __init__(self, sizes: Sequence[int], latent: int, hidden: int) -> None:
        super().__init__()
        views = len(sizes)
        channels = sum(sizes)
        widest = max(sizes)
        half = hidden // 2
        view_of = torch.repeat_interleave(torch.tensor(sizes)).tolist()
        own = [[channel for channel in range(channels) if view_of[channel] == view] for view in range(views)]
        others = [[channel for channel in range(channels) if view_of[channel] != view] for view in range(views)]
        most = max(channels - min(sizes), 1)
        for name, lists, width in (("own_channels", own, widest), ("other_channels", others, most)):
            padded = [each + [channels] * (width - len(each)) for each in lists]  # one past the last reads as zeros
            self.register_buffer(name, torch.tensor(padded), persistent=False)
        self.register_buffer("real", (self.own_channels.flatten() < channels).nonzero()[:, 0], persistent=False)

        self.own = _perceptron(views, FEATURES * widest, hidden, half)  # F1
        self.others = _perceptron(views, FEATURES * most, hidden, half)  # F2
        self.recurrent = nn.LSTM(2 * half, hidden, bidirectional=True)
        self.combiner = nn.Linear(latent, hidden)
        self.posterior = nn.Linear(hidden, 2 * latent)
        self.transition = Transition(latent)
        self.emitter = _perceptron(views, latent, hidden, 2 * widest)
        self.doubt = nn.Linear(hidden, 1)
        with torch.no_grad():  # states that start out as noise would be ignored for many steps
            self.posterior.weight[:latent] *= 6
            self.posterior.bias[latent:] = -3

    def forward(self, features: Tensor, noise: torch.Generator | None = None) -> ForwardPass:
        """On piece by slot by channel by feature. Without `noise`, each state is the mean of its distribution."""
        pieces = len(features)
        slots = features.shape[1]
        views = len(self.own_channels)
        left, right = self.recurrent(self._embed(features))[0].chunk(2, -1)
        both = left + right

        def draw(mean: Tensor, variance: Tensor) -> Tensor:  # eq. 20
            if noise is None:
                return mean
            return mean + variance.sqrt() * torch.randn(mean.shape, generator=noise, device=mean.device)

        origin = both.new_zeros(views * pieces, self.combiner.in_features)
        states = [draw(origin, origin + 1)]
        means = []
        variances = []
        for step in both.unbind():
            combined = (torch.tanh(self.combiner(states[-1])) + step) / 3  # eq. 16
            mean, spread = self.posterior(combined).chunk(2, -1)  # eq. 17
            means.append(mean)
            variances.append(softplus(spread) + _MIN_STATE_VARIANCE)  # eq. 18
            states.append(draw(mean, variances[-1]))

        def arrange(rows: Tensor) -> Tensor:
            return rows.view(slots, views, pieces, -1).permute(2, 0, 1, 3)

        chain = torch.stack(states)
        current = arrange(chain[1:])
        return ForwardPass(
            current,
            Gaussian(arrange(torch.stack(means)), arrange(torch.stack(variances))),
            Gaussian(*map(arrange, self.transition(chain[:-1]))),  # eq. 6
            self.emit(current),
            arrange(self.doubt(both))[..., 0],
        )

    def emit(self, states: Tensor) -> Gaussian:
        """Eq. 7, 12 and 13."""
        pieces, slots, views, latent = states.shape
        halves = self.emitter(states.permute(2, 0, 1, 3).reshape(views, -1, latent)).chunk(2, -1)
        mean, spread = (half.transpose(0, 1).reshape(pieces, slots, -1).index_select(2, self.real) for half in halves)
        return Gaussian(mean, softplus(spread) + MIN_VARIANCE)

    def _embed(self, features: Tensor) -> Tensor:
        """Eq. 19, as slot by view and piece by dimension."""
        pieces = len(features)
        slots = features.shape[1]
        views = len(self.own_channels)
        rows = nn.functional.pad(features, (0, 0, 0, 1)).permute(2, 3, 1, 0).reshape(-1, FEATURES, slots * pieces)
        parts = [
            layers(rows[channels].reshape(views, -1, slots * pieces).transpose(1, 2))
            for layers, channels in ((self.own, self.own_channels), (self.others, self.other_channels))
        ]
        return torch.cat(parts, -1).relu().view(views, slots, pieces, -1).transpose(0, 1).flatten(1, 2)


def negative_bound(found: ForwardPass, values: Tensor, kl_weight: float = 1.0) -> Tensor:
    """Minus eq. 14 and 15, up to a constant, for each slot and view. Missing readings are marginalised out."""
    mean, variance = found.emission
    posterior = found.posterior
    prior = found.prior
    misfit = (variance.log() + (values.nan_to_num() - mean) ** 2 / variance) * ~values.isnan()
    ratio = posterior.variance / prior.variance
    divergence = ratio - ratio.log() - 1 + (posterior.mean - prior.mean) ** 2 / prior.variance
    return (misfit.sum() + kl_weight * divergence.sum()) / (2 * found.doubt.numel())
