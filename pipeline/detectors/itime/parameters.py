"""The network's parameters as plain arrays under their names in torch, which only training needs."""

from collections.abc import Mapping, Sequence

import numpy as np

from regimewatch.pipeline.detectors.itime.features import FEATURES
from regimewatch.pipeline.detectors.itime.kernels import Layer, Layers
from regimewatch.pipeline.detectors.itime.layout import Floats

TRANSITION_WIDTH = 32
"""Hidden units in the gate and the proposal of eq. 8 and 9."""


def shapes(sizes: Sequence[int], latent: int, hidden: int) -> dict[str, tuple[int, ...]]:
    """Of the parameters of a network whose views have so many channels."""
    half = hidden // 2
    perceptrons = {
        "own": (FEATURES * max(sizes), half),
        "others": (FEATURES * max(sum(sizes) - min(sizes), 1), half),
        "emitter": (latent, 2 * max(sizes)),
    }
    linear = {
        "combiner": (latent, hidden),
        "posterior": (hidden, 2 * latent),
        "doubt": (hidden, 1),
        "transition.linear": (latent, latent),
        "transition.spread": (latent, latent),
    }
    for name in ("gate", "proposal"):
        linear[f"transition.{name}.0"] = latent, TRANSITION_WIDTH
        linear[f"transition.{name}.2"] = TRANSITION_WIDTH, latent

    found: dict[str, tuple[int, ...]] = {}
    for name, (inputs, outputs) in perceptrons.items():
        for at, sides in ((0, (inputs, hidden)), (2, (hidden, outputs))):
            found[f"{name}.{at}.weight"] = (len(sizes), *sides)
            found[f"{name}.{at}.bias"] = len(sizes), sides[1]
    for name, (inputs, outputs) in linear.items():
        found[f"{name}.weight"] = outputs, inputs
        found[f"{name}.bias"] = (outputs,)
    for direction in ("l0", "l0_reverse"):
        for source, inputs in (("ih", 2 * half), ("hh", hidden)):
            found[f"recurrent.weight_{source}_{direction}"] = 4 * hidden, inputs
            found[f"recurrent.bias_{source}_{direction}"] = (4 * hidden,)
    return found


def layers_of(parameters: Mapping[str, Floats]) -> Layers:
    """As the kernels read them."""

    def layer(weight: Floats, bias: Floats) -> Layer:
        return Layer(np.array(weight, np.float32, order="C"), np.array(bias, np.float32, order="C"))

    def per_view(name: str) -> list[Layer]:
        return [layer(parameters[f"{name}.{at}.weight"], parameters[f"{name}.{at}.bias"]) for at in (0, 2)]

    def shared(name: str, outputs: int | None = None) -> Layer:
        return layer(parameters[f"{name}.weight"][:outputs].T[None], parameters[f"{name}.bias"][None, :outputs])

    def both(name: str) -> Floats:
        return np.stack([parameters[f"recurrent.{name}_l0{suffix}"].T for suffix in ("", "_reverse")])

    bias = both("bias_ih") + both("bias_hh")
    latent = parameters["combiner.weight"].shape[1]
    recurrent = layer(both("weight_ih"), bias), layer(both("weight_hh"), 0 * bias)
    inference = *per_view("own"), *per_view("others"), *recurrent, shared("combiner"), shared("posterior", latent)
    return Layers._make((*inference, *per_view("emitter"), shared("doubt")))
