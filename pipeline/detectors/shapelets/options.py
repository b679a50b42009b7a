"""The shapelets' table in the configuration."""

from dataclasses import dataclass
from typing import Annotated, Literal

from msgspec import Meta, Struct

MAX_LENGTH = 512
"""Points in a shapelet."""
Share = Annotated[float, Meta(gt=0, le=1)]


@dataclass(frozen=True, slots=True)
class ErrorRange:
    """The part of the ROC curve that counts: from no errors of one kind, up to a share of them. The patent's beta."""

    share: float
    of_anomalies: bool

    def __str__(self) -> str:
        errors = "anomalies missed" if self.of_anomalies else "normal windows raising a false alarm"
        return f"up to {100 * self.share:g}% of {errors}"


class Options(Struct, frozen=True):
    """The table [streams.NAME.detectors.shapelets]."""

    missed: Annotated[Share | None, Meta(description="The share of anomalies that may be missed. Default: 0.1.")] = None
    false_alarms: Annotated[
        Share | None, Meta(description="Instead, the share of normal windows that may raise a false alarm.")
    ] = None
    count: Annotated[int, Meta(ge=1, le=512, description="Shapelets to learn; with `prune`, to start from.")] = 48
    lengths: Annotated[
        list[Annotated[int, Meta(ge=1)]],
        Meta(max_length=16, description="The shapelets' lengths in slots. By default, 10% to 60% of a window."),
    ] = []
    prune: Annotated[bool, Meta(description="Bound the weights' L1 norm, not L2, and drop shapelets at zero.")] = False
    kernel: Annotated[bool, Meta(description="Use an RBF classifier. It does not go with `prune`.")] = False
    model: Annotated[str | None, Meta(description="A model file to use instead of the version in Postgres.")] = None
    start: Annotated[
        Literal["greedy", "kmeans"], Meta(description="`kmeans` starts from centroids, as the patent does.")
    ] = "greedy"

    def __post_init__(self) -> None:
        if self.missed and self.false_alarms:
            raise ValueError("`missed` and `false_alarms` each state the error range. Remove one of them")
        if self.prune and self.kernel:
            raise ValueError("`prune` needs a weight for each shapelet, and `kernel` has none. Remove one of them")

    @property
    def error_range(self) -> ErrorRange:
        return ErrorRange(self.false_alarms, False) if self.false_alarms else ErrorRange(self.missed or 0.1, True)
