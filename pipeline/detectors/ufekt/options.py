"""UFEKT's table in the configuration."""

from importlib.util import find_spec
from typing import Annotated, Literal

from msgspec import Meta, Struct

Rank = Annotated[int, Meta(ge=1, le=2048)]
Scorer = Literal["knn", "lof", "ocsvm", "iforest"]
Clustering = Literal["kmeans", "agglomerative", "mixture", "dbscan"]


class Options(Struct, frozen=True):
    """The table [streams.NAME.detectors.ufekt]."""

    length: Annotated[int, Meta(ge=1, le=1024, description="Readings in a subsequence: the paper's w.")] = 2
    width: Annotated[float, Meta(ge=0.01, le=100, description="The kernel's sigma, in standard deviations.")] = 2.0
    rank: Annotated[Rank | Literal["select"], Meta(description="The Tucker rank. `select` is Algorithm 2.")] = 16
    scorer: Annotated[Scorer, Meta(description="The outlier scorer on the features.")] = "knn"
    neighbours: Annotated[int, Meta(ge=1, le=100, description="The neighbours that knn, lof and `select` go by.")] = 5
    residuals: Annotated[bool, Meta(description="Also score what the decomposition leaves unexplained.")] = True
    exact: Annotated[
        bool, Meta(description="Decompose the dense tensor with TensorLy, which is slow. It needs the extra `exact`.")
    ] = False
    context: Annotated[int, Meta(ge=64, le=2048, description="Past subsequences to compare a window with.")] = 512
    clustering: Annotated[Clustering | None, Meta(description="Report clusters of the features as regimes.")] = None
    clusters: Annotated[int, Meta(ge=2, le=16, description="The most clusters. DBSCAN finds its own number.")] = 6
    max_rank: Annotated[Rank, Meta(description="The highest rank that `select` tries. The paper tries all.")] = 48

    def __post_init__(self) -> None:
        if self.exact and not find_spec("tensorly"):
            raise ValueError("`exact` needs tensorly. Add it with: pip install 'regimewatch[exact]'")
