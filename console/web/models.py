"""A stream's trained models, and the shapelets ready to draw."""

from hashlib import sha256
from typing import NamedTuple

from regimewatch.agents.store.database import Database
from regimewatch.agents.store.models import read_version, version_in_service
from regimewatch.console.web.answers import ShapeletModel
from regimewatch.pipeline.training.models import Model, read_model_file
from regimewatch.schemas.durations import SECOND
from regimewatch.schemas.streams import Stream


class StoredModel(NamedTuple):
    data: bytes
    version: str
    what: str
    """Its name in errors."""


def model_in_service(name: str, stream: Stream, detector: str, database: Database | None) -> StoredModel | None:
    """The one that a worker would use: the file that the configuration names, or else the version in Postgres."""
    if path := stream.detectors.get(detector, {}).get("model"):
        data = read_model_file(path)
        return StoredModel(data, sha256(data).hexdigest()[:12], f"The model {path}")
    if database and (number := version_in_service(database, name, detector)):
        return StoredModel(read_version(database, name, detector, number), str(number), f"The model {number}")
    return None


def shapelet_model(name: str, stream: Stream, database: Database | None) -> ShapeletModel:
    if (found := model_in_service(name, stream, "shapelets", database)) is None:
        return ShapeletModel(stream=name, version=None, slot_seconds=stream.slot / SECOND, display=None)
    model = Model.decode(found.data, found.what)
    model.require("shapelets", found.what)
    from regimewatch.pipeline.detectors.shapelets import Shapelets  # slow to import, and rarely needed

    display = Shapelets.display(model.weights, model.channels)
    return ShapeletModel(stream=name, version=found.version, slot_seconds=model.slot / SECOND, display=display)
