"""The `slices` detector."""

from collections.abc import Mapping
from typing import Annotated, ClassVar

from msgspec import Meta, Struct

from regimewatch.pipeline.detectors.counts.detector import CountDetector
from regimewatch.pipeline.detectors.counts.model import Model
from regimewatch.pipeline.detectors.counts.tables import NONE, Record
from regimewatch.pipeline.detectors.protocol import Context
from regimewatch.pipeline.detectors.wording import percent, phrase
from regimewatch.pipeline.tensors import MISSING, OVERFLOW
from regimewatch.schemas.messages import Reason


class Slices(CountDetector):
    """Finds a slice of the events that fails, vanishes or surges, and names the simplest slice that explains it.

    A slice is the events with one value, such as `carrier=UA`, or with a pair of values. Each has a forecast of its
    share that follows the hour and the weekday, and is scored as in `Rate`, with Bonferroni's correction for the number
    of slices. The strongest opens a cause, and what that explains of the others is discounted. docs/events.md has the
    method.
    """

    kinds: ClassVar[tuple[str, ...]] = ("events",)
    state_version: ClassVar[int] = 1
    adjustable = ("min_change",)
    supersedes = ("compblast",)

    class Options(Struct, frozen=True):
        min_change: Annotated[float, Meta(ge=1, description="A change by less than this factor is no alert.")] = 1.5
        max_values: Annotated[
            int, Meta(ge=2, le=2048, description="The most values followed, over all attributes.")
        ] = 512
        max_pairs: Annotated[int, Meta(ge=0, le=30_000, description="The most pairs of values followed.")] = 1024

    def __init__(self, context: Context, options: Options) -> None:
        model = Model(context, len(context.fields), options.min_change, options.max_values, options.max_pairs)
        super().__init__(context, model)

    def reason(self, news: Record, texts: Mapping[int, str]) -> Reason:
        parts = sorted(zip(news["fields"].tolist(), news["names"].tolist(), strict=True))
        named = [(self.context.fields[field], texts.get(name)) for field, name in parts if field != NONE]
        named = [(field, None if value == OVERFLOW else value) for field, value in named]
        observed, expected = min(float(news["observed"]), 1.0), min(float(news["expected"]), 1.0)
        observed, expected = round(observed, 7), round(expected, 7)
        subject = " with ".join(phrase(field, value) for field, value in named)
        values = [MISSING if value is None else value for _, value in named]
        return Reason(
            " & ".join(field for field, _ in named),
            " & ".join(values) or None,
            observed,
            expected,
            f"{subject} is {percent(observed)} of events, usually {percent(expected)}",
        )
