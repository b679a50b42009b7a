"""Where one stream's data stands in Kafka."""

from dataclasses import dataclass

from regimewatch.pipeline.monitor import Plan


@dataclass(frozen=True, slots=True)
class Layout:
    plan: Plan
    source: str
    blocks: str
    shards: int
    token: str
    """Blocks and Kafka offsets with another token belong to state that is gone, and are ignored."""

    @property
    def stream(self) -> str:
        return self.plan.name
