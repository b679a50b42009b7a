"""Records in a Schema Registry frame, through confluent-kafka's deserialisers."""

import time
from base64 import b64decode
from collections.abc import Callable
from io import BytesIO
from typing import Any
from uuid import UUID

from confluent_kafka import KafkaError, KafkaException

from regimewatch.pipeline.formats.limits import UnusableError
from regimewatch.pipeline.formats.records.decoder import SCHEMA_HEADER, Headers, Registry
from regimewatch.pipeline.formats.records.documents import read_json
from regimewatch.schemas.connections import Kafka, reveal
from regimewatch.schemas.errors import ConfigError

_FRAME_LENGTHS = {0: 5, 1: 17}  # by first byte: an id of four bytes follows, or a GUID of sixteen
_UNKNOWN_SECONDS = 30
_MOST_SCHEMAS = 10_000

_Reader = Callable[[bytes], Any]


def open_registry(settings: Kafka) -> Registry | None:
    if settings.schema_registry is None:
        return None
    try:
        from confluent_kafka.schema_registry import SchemaRegistryClient
    except ImportError:
        raise ConfigError(
            "`schema_registry` needs the extra `registry`. Install it: pip install '.[registry]'"
        ) from None
    options = {"url": reveal(settings.schema_registry, "The Schema Registry's URL"), "timeout": 5, "max.retries": 0}
    try:
        return Frames(
            SchemaRegistryClient.new_client(
                options | ({"ssl.ca.location": settings.ca_file} if settings.ca_file else {})
            )
        )
    except (ValueError, TypeError):  # its message may quote a password
        raise ConfigError("`schema_registry` is not a URL. Write it as https://user:password@host:8081.") from None


class Frames:
    """Decodes records that have a Schema Registry frame, with a cached deserializer for each schema."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._readers: dict[bytes, _Reader] = {}
        self._unknown: dict[bytes, float] = {}

    def __call__(self, value: bytes, headers: Headers) -> Any:
        value = (dict(headers).get(SCHEMA_HEADER) or b"") + value
        length = _FRAME_LENGTHS.get(value[0], 0) if value else 0
        if not 0 < length <= len(value):
            raise UnusableError("bad_frame", "it is too short for a Schema Registry frame")
        frame = value[:length]
        if frame not in self._readers:
            self._learn(frame)
        try:
            return self._readers[frame](value)
        except Exception as error:  # each codec has errors of its own for bytes that do not fit
            raise UnusableError("bad_frame", f"it does not fit its schema: {error!s:.200}") from None

    def _learn(self, frame: bytes) -> None:
        """An outage is waited out. Only the registry's own word makes a schema unknown."""
        from confluent_kafka.schema_registry.error import SchemaRegistryError

        name = UUID(bytes=frame[1:]) if frame[0] else int.from_bytes(frame[1:])
        if len(self._readers) + len(self._unknown) > _MOST_SCHEMAS:
            self._readers, self._unknown = {}, {}
        if time.monotonic() >= self._unknown.get(frame, 0):
            try:
                self._readers[frame] = self._reader(frame, name)
                return
            except Exception as error:
                status = error.http_status_code if isinstance(error, SchemaRegistryError) else None
                if status not in (400, 404, 422):
                    cause = f"it answered {status}" if status else type(error).__name__
                    raise KafkaException(
                        KafkaError(KafkaError._TRANSPORT, f"Schema Registry failed: {cause}")
                    ) from None
                self._unknown[frame] = time.monotonic() + _UNKNOWN_SECONDS
        raise UnusableError("unknown_schema", f"the Schema Registry has no schema {name}")

    def _reader(self, frame: bytes, name: UUID | int) -> _Reader:
        def schema(**options: str) -> Any:
            if isinstance(name, UUID):
                return self._client.get_schema_by_guid(str(name), **options)
            return self._client.get_schema(name, **options)

        # Protobuf must be asked for in its binary form, and the client keeps the first form that it was given.
        found = schema(fmt="serialized")
        if found.schema_type == "JSON":
            return lambda value: read_json(value[len(frame) :])
        return (
            _protobuf_reader(self._client, found)
            if found.schema_type == "PROTOBUF"
            else _avro_reader(self._client, found)
        )


def _references(client: Any, schema: Any, **options: str) -> list[tuple[str, Any]]:
    """Every schema that this one needs, each after those that it needs."""
    found = []
    for reference in schema.references or ():
        inner = client.get_version(reference.subject, reference.version, True, **options).schema
        found += [*_references(client, inner, **options), (reference.name, inner)]
    return found


def _avro_reader(client: Any, schema: Any) -> _Reader:
    from confluent_kafka.schema_registry.avro import AvroDeserializer

    _references(client, schema)  # now in the client's cache, so that no outage can pass for a bad record
    deserializer = AvroDeserializer(client)
    return lambda value: deserializer(value, None)


def _protobuf_reader(client: Any, schema: Any) -> _Reader:
    """The deserialiser needs a message class, which is built here from the schema."""
    from confluent_kafka.schema_registry.protobuf import ProtobufDeserializer
    from confluent_kafka.schema_registry.serde import SchemaId
    from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory

    files = [*_references(client, schema, fmt="serialized"), ("record.proto", schema)]
    pool, added = descriptor_pool.DescriptorPool(), dict[str, Any]()
    deserializers: dict[tuple[int, ...], Any] = {}

    def add(file: Any) -> None:
        for name in file.dependency:
            if name not in added:  # one of the well-known types, which a registry does not list
                add(
                    descriptor_pb2.FileDescriptorProto.FromString(
                        descriptor_pool.Default().FindFileByName(name).serialized_pb
                    )
                )
        added.setdefault(file.name, file)
        pool.Add(added[file.name])

    def read(value: bytes) -> Any:
        (place := SchemaId("PROTOBUF")).from_bytes(BytesIO(value))
        if (path := tuple(place.message_indexes or [0])) not in deserializers:
            for name, each in files:
                file = descriptor_pb2.FileDescriptorProto.FromString(b64decode(each.schema_str))
                file.name = name
                add(file)
            names, kinds = [file.package], file.message_type
            for index in path:
                names, kinds = [*names, kinds[index].name], kinds[index].nested_type
            kind = message_factory.GetMessageClass(pool.FindMessageTypeByName(".".join(filter(None, names))))
            deserializers[path] = ProtobufDeserializer(kind)
        message = deserializers[path](value, None)
        return json_format.MessageToDict(
            message, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
        )

    return read
