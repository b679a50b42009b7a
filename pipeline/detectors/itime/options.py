"""ITime's table in the configuration. All but `views` and `model` take effect in `train`, and stay with the model."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from regimewatch.pipeline.detectors.itime.pieces import LEAD_SLOTS

Score = Literal["disagreement", "paper"]
_View = Annotated[list[str], Meta(min_length=1)]


class Options(Struct, frozen=True):
    """The table [streams.NAME.detectors.itime]."""

    views: Annotated[list[_View] | None, Meta(description="Groups of channels. By default each channel is a view.")] = (
        None
    )
    model: Annotated[str | None, Meta(description="A file to use instead of the version in Postgres.")] = None
    score: Annotated[Score, Meta(description="`paper` trains on eq. 15 alone, and scores by eq. 22.")] = "disagreement"
    delay: Annotated[
        int, Meta(ge=1, le=LEAD_SLOTS + 1, description="The latent state delay K of the paper's score.")
    ] = 3
    latent: Annotated[int, Meta(ge=1, le=256, description="Dimensions of a view's latent state.")] = 20
    hidden: Annotated[int, Meta(ge=8, le=512, description="The width of the hidden layers.")] = 64
    steps: Annotated[int, Meta(ge=1, description="The most steps of the optimiser.")] = 1200
    learning_rate: Annotated[float, Meta(gt=0, le=1, description="Adam's learning rate, at its peak.")] = 0.005
    patience: Annotated[int, Meta(ge=1, description="Checks on held-out data without a gain that end training.")] = 5
    holdout: Annotated[
        float, Meta(ge=0.05, le=0.5, description="The latest share of each key's windows, which is held out.")
    ] = 0.15
