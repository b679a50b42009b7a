"""Which channels make each view, and their units."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from regimewatch.schemas.errors import ModelError, suggest

Floats = NDArray[np.float32]
Views = list[list[str]]

MAX_VIEWS = 128
"""Each view reads all the others, so the network grows with the square of their number."""
_MAX_DEVIATIONS = 1e6
"""A standardised reading is clipped to this, so that its square fits a float32."""
_OUTLIER_RANGES = 20.0
"""A reading this many ranges outside the middle 98% does not count towards a channel's units."""
_MIN_RELATIVE_DEVIATION = 1e-7
"""A standard deviation below this share of the mean is rounding error."""


def resolve_views(views: Views | None, channels: tuple[str, ...]) -> Views:
    """Channels in no view are ignored."""
    views = views or [[channel] for channel in channels]
    for name, count in Counter(name for view in views for name in view).items():
        if name not in channels:
            raise ModelError(f"itime's `views` names {name!r}, which is not a channel. {suggest(name, channels)}")
        if count > 1:
            raise ModelError(f"itime's `views` names {name!r} {count} times. Put each channel in one view.")
    if len(views) > MAX_VIEWS:
        raise ModelError(f"itime takes up to {MAX_VIEWS} views, not {len(views)}. Group the channels with `views`.")
    return views


def columns_of(views: Views, channels: tuple[str, ...]) -> NDArray[np.int64]:
    return np.array([channels.index(name) for view in views for name in view], np.int64)


def units_of(values: NDArray[np.float64]) -> tuple[float, float]:
    """A channel's mean and standard deviation, without the wild readings that a broken sensor gives."""
    values = values[~np.isnan(values)]
    low, high = np.quantile(values, [0.01, 0.99], method="nearest")
    values = values[
        (values >= low - _OUTLIER_RANGES * (high - low)) & (values <= high + _OUTLIER_RANGES * (high - low))
    ]
    centre, scale = float(values.mean()), float(values.std())
    return centre, scale if scale > _MIN_RELATIVE_DEVIATION * abs(centre) else 0.1 * abs(centre) or 1.0


@dataclass(frozen=True, slots=True)
class Layout:
    """Inside the model, channels stand in the order of their views."""

    views: Views
    columns: NDArray[np.int64]
    centre: NDArray[np.float64]
    scale: NDArray[np.float64]

    @property
    def sizes(self) -> list[int]:
        return [len(view) for view in self.views]

    @property
    def edges(self) -> NDArray[np.int64]:
        return np.cumsum([0, *self.sizes], dtype=np.int64)

    def by_view(self, values: NDArray[np.float64]) -> list[tuple[list[str], NDArray[np.float64]]]:
        """Each view's channels, and their readings."""
        return list(zip(self.views, np.split(values[:, self.columns], self.edges[1:-1], axis=1), strict=True))

    def standardise(self, values: NDArray[np.float64]) -> Floats:
        with np.errstate(over="ignore"):
            standard = (values[:, self.columns] - self.centre) / self.scale
        return np.ascontiguousarray(np.clip(standard, -_MAX_DEVIATIONS, _MAX_DEVIATIONS), np.float32)
