"""CompBlast (Nakamura and others): latent components and regimes in streams of categorical events."""

from regimewatch.pipeline.detectors.compblast.detector import CompBlast
from regimewatch.pipeline.detectors.compblast.options import Options

__all__ = ["CompBlast", "Options"]
