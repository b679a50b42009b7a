"""Versions of trained models. For each stream and detector, one is in service."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import func, insert, select, update

from regimewatch.agents.store.database import Database
from regimewatch.pipeline.training.models import Model
from regimewatch.schemas.errors import ModelError
from regimewatch.schemas.tables import models


def _own(stream: str, detector: str) -> tuple[Any, Any]:
    return models.c.stream == stream, models.c.detector == detector


def add_version(database: Database, stream: str, model: Model) -> int:
    """Stores it, and puts it in service."""
    own = _own(stream, model.detector)
    with database.exclusively() as connection:
        database.migrate(connection)
        version: int = connection.scalar(select(func.coalesce(func.max(models.c.version), 0) + 1).where(*own)) or 1
        connection.execute(update(models).where(*own).values(in_service=False))
        row = {"stream": stream, "detector": model.detector, "version": version, "in_service": True}
        connection.execute(insert(models).values(**row, report=model.report, data=model.encode()))
    return version


def list_versions(database: Database, stream: str) -> Sequence[Any]:
    columns = models.c["detector", "version", "in_service", "stored_at", "report"]
    return database.read(
        select(*columns).where(models.c.stream == stream).order_by(models.c.detector, models.c.version)
    )


def version_in_service(database: Database, stream: str, detector: str) -> int | None:
    rows = database.read(select(models.c.version).where(*_own(stream, detector), models.c.in_service))
    return int(rows[0].version) if rows else None


def read_version(database: Database, stream: str, detector: str, version: int) -> bytes:
    rows = database.read(select(models.c.data).where(*_own(stream, detector), models.c.version == version))
    if not rows:
        raise ModelError(f"{detector} has no version {version} for {stream}. `regimewatch models` lists them.")
    return bytes(rows[0].data)


def put_in_service(database: Database, stream: str, detector: str, version: int) -> None:
    with database.exclusively() as connection:
        connection.execute(update(models).where(*_own(stream, detector)).values(in_service=models.c.version == version))
