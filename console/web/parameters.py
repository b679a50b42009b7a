"""The types of the API's parameters, and their checks."""

from datetime import UTC, datetime
from typing import Annotated

from fastapi import Path, Query
from pydantic import AfterValidator, Field

from regimewatch.schemas.config import Config
from regimewatch.schemas.errors import NotFoundError, suggest


def storable(text: str) -> str:
    if "\0" in text or any("\ud800" <= character <= "\udfff" for character in text):
        raise ValueError("it holds a NUL or half of a surrogate pair")
    return text


def _in_range(moment: datetime) -> datetime:
    if not 2 <= moment.year <= 9998:
        raise ValueError("it must lie in the years 2 to 9998")
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


Text = Annotated[str, Field(max_length=2000), AfterValidator(storable)]
Time = Annotated[datetime, AfterValidator(_in_range)]
Search = Annotated[Text, Query(description="A part of the key, in any case.")]
Id = Annotated[Text, Path()]
Number = Annotated[int, Query(ge=0, lt=2**31)]
Offset = Annotated[int, Query(ge=0, le=10_000_000)]
Limit = Annotated[int, Query(ge=1, le=500)]


def known_stream(config: Config, stream: str) -> str:
    if stream not in config.streams:
        raise NotFoundError(f"There is no stream {stream!r:.80}. {suggest(stream, config.streams)}")
    return stream


def chosen_streams(config: Config, stream: str | None) -> list[str]:
    return list(config.streams) if stream is None else [known_stream(config, stream)]
