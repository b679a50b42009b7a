"""CompBlast's table in the configuration."""

from typing import Annotated, Literal

from msgspec import Meta, Struct


class Options(Struct, frozen=True, forbid_unknown_fields=True):
    """Regimes and strange windows in the mix of an event stream."""

    components: Annotated[int, Meta(ge=1, le=64, description="Latent components in a regime: the paper's K.")] = 8
    history: Annotated[int, Meta(ge=1, le=32, description="Past windows in a window's prior: the paper's L.")] = 2
    sweeps: Annotated[int, Meta(ge=1, le=1000, description="The most passes over a window's events in one fit.")] = 20
    rule: Annotated[
        Literal["evidence", "paper"], Meta(description="`paper` is Algorithm 2, with 8 bits a parameter.")
    ] = "evidence"
    max_regimes: Annotated[
        int, Meta(ge=2, le=1000, description="Regimes kept for a key. Beyond it, a long unused one is forgotten.")
    ] = 32
    max_values: Annotated[
        int, Meta(ge=2, le=100_000, description="Values modelled for each attribute. Further ones are pooled.")
    ] = 2000
    sampler: Annotated[
        Literal["expectation", "gibbs"],
        Meta(description="`gibbs` is Algorithm 1: it draws for each event, each sweep."),
    ] = "expectation"
