"""CompBlast (Nakamura and others): latent components and regimes in streams of categorical events.

docs/compblast.md has the method and the paper, whose equation numbers the code cites. Start at `detector`, which takes
each window through four steps:

1. Lay out its events: `vocabulary`.
2. Split them among components (B-Decomp): `decompose`, with `sampler` or else `gibbs`.
3. Score it by the bits that a regime wastes on it, its *excess*: `excess`, `components`, `reasons`.
4. Place it in a regime (B-Compress): `library`, with `paper_rule` or else `evidence_rule` and `split_merge`.
"""

from regimewatch.pipeline.detectors.compblast.detector import CompBlast
from regimewatch.pipeline.detectors.compblast.options import Options

__all__ = ["CompBlast", "Options"]
