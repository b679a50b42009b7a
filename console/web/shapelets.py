"""A stream's shapelet model, ready to draw."""

from hashlib import sha256

from regimewatch.agents.store.database import Database
from regimewatch.agents.store.models import read_version, version_in_service
from regimewatch.console.web.answers import ShapeletModel
from regimewatch.pipeline.training.models import Model, read_model_file
from regimewatch.schemas.durations import SECOND
from regimewatch.schemas.errors import ModelError
from regimewatch.schemas.streams import Stream

_DETECTOR = "shapelets"


def shapelet_model(name: str, stream: Stream, database: Database | None) -> ShapeletModel:
    """The one that a worker would use: the file that the configuration names, or else the version in service."""
    if path := stream.detectors.get(_DETECTOR, {}).get("model"):
        data = read_model_file(path)
        version = sha256(data).hexdigest()[:12]
    elif database and (number := version_in_service(database, name, _DETECTOR)):
        data = read_version(database, name, _DETECTOR, number)
        version = str(number)
    else:
        return ShapeletModel(stream=name, version=None, slot_seconds=stream.slot / SECOND, display=None)
    model = Model.decode(data, f"The model {path or version}")
    if model.detector != _DETECTOR:
        raise ModelError(f"The model {path} is for {model.detector}, not {_DETECTOR}. Name the right one.")
    from regimewatch.pipeline.detectors.shapelets import Shapelets  # slow to import, and rarely needed

    display = Shapelets.display(model.weights, model.channels)
    return ShapeletModel(stream=name, version=version, slot_seconds=model.slot / SECOND, display=display)
