"""The five methods on their own, as scikit-learn estimators. They run the same kernels as the pipeline.

Bad data or a bad parameter raises a ValueError, as in scikit-learn, and a bad model file a `regimewatch.ModelError`.
Each estimator's `plot` gives its paper's main picture as a Plotly figure.

>>> from regimewatch.methods import UFEKT
>>> from regimewatch.testing import sample_readings
>>> readings = sample_readings().filter(device="pump-2").select("pressure", "flow")
>>> UFEKT(rank=8).fit_transform(readings).shape
(2160, 8)
"""

from regimewatch.methods._compblast import CompBlast
from regimewatch.methods._itime import ITime
from regimewatch.methods._mfad import MFAD
from regimewatch.methods._shapelets import ShapeletClassifier, partial_auc
from regimewatch.methods._ufekt import UFEKT

__all__ = ["MFAD", "UFEKT", "CompBlast", "ITime", "ShapeletClassifier", "partial_auc"]
