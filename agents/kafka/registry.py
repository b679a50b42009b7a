"""Records in a Schema Registry frame, through confluent-kafka's deserialisers."""

import ssl
import time
from base64 import b64decode
from collections.abc import Callable
from io import BytesIO
from typing import Any
from urllib.parse import unquote, urlsplit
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
_MAX_ID = 2**31 - 1  # a Java int; the registry's router answers a larger one with a bare 404
_SCHEMA_NOT_FOUND = 40403
_VERDICTS = {(404, 40401), (404, 40402), (404, _SCHEMA_NOT_FOUND), (422, 42201), (422, 42202)}
"""The registry's statuses and codes for no such subject, version or schema, and for an invalid schema or version."""
_CHECK_URL = "Check `schema_registry` under [kafka], and any proxy before it"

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
    url = reveal(settings.schema_registry, "The Schema Registry's URL")
    try:
        options = {"timeout": 5, "max.retries": 0} | _address(url) | _tls(settings, url)
        return Frames(SchemaRegistryClient.new_client(options))
    except OSError as error:
        files = ", ".join(str(path) for name, path in options.items() if name.endswith(".location"))
        raise ConfigError(
            f"The Schema Registry's TLS files ({files}) cannot be used: {error.strerror}. Check that they are PEM "
            "files, that the key is the certificate's, and `schema_registry_key_password` under [kafka]."
        ) from None
    except (ValueError, TypeError):  # its message may quote a password
        raise ConfigError("`schema_registry` is not a URL. Write it as https://user:password@host:8081.") from None


def _address(url: str) -> dict[str, Any]:
    """The password is taken out of the URL, since httpx logs each URL that it asks for."""
    places = [urlsplit(each.strip()) for each in url.split(",")]
    bare = [each._replace(netloc=each.netloc.rpartition("@")[2]).geturl() for each in places]
    options = {"url": ",".join(bare)}
    if signed := next((each for each in places if each.username or each.password), None):
        options["basic.auth.user.info"] = f"{unquote(signed.username or '')}:{unquote(signed.password or '')}"
    return options


def _tls(settings: Kafka, url: str) -> dict[str, Any]:
    certificate, password = settings.schema_registry_certificate_file, settings.schema_registry_key_password
    if (certificate or settings.schema_registry_ca_file) and url.strip().startswith("http:"):
        raise ConfigError("The Schema Registry has TLS settings, but its URL is plain HTTP. Start it with https://.")
    options = {
        "ssl.ca.location": settings.schema_registry_ca_file or settings.ca_file or None,
        "ssl.certificate.location": certificate,
        "ssl.key.location": settings.schema_registry_key_file,
    }
    if certificate:  # with no password at all, OpenSSL would ask for one at the terminal
        options["ssl.key.password"] = reveal(password or "", "The Schema Registry's key password")
    return {name: value for name, value in options.items() if value is not None}


class _NoSchemaError(Exception):
    """The registry's own word that it cannot give a schema."""


class _OutageError(KafkaException):
    """A class of its own, since the deserialisers' errors for bad bytes are `KafkaException`s too."""


def _outage(cause: str) -> _OutageError:
    return _OutageError(KafkaError(KafkaError._TRANSPORT, f"Schema Registry failed: {cause}"))


def _explain(error: BaseException) -> str:
    """The cause and the remedy. Nothing that was sent or answered is quoted, since it may hold a password."""
    if status := getattr(error, "http_status_code", None):
        if status in (401, 403):
            return f"it answered {status}. Check the user and password in `schema_registry`, and their rights"
        if status >= 500 or status == 429:
            return f"it answered {status}"
        return f"it answered {status}, with none of a registry's codes for a missing schema. {_CHECK_URL}"
    inner: BaseException | None = error
    while inner is not None and not isinstance(inner, ssl.SSLError):
        inner = inner.__cause__ or inner.__context__
    if isinstance(inner, ssl.SSLCertVerificationError):
        return f"its certificate was refused: {inner.verify_message}. Check `schema_registry_ca_file` under [kafka]"
    if inner is not None:
        return f"TLS failed with {inner.reason}. Check the URL, and `schema_registry_certificate_file` under [kafka]"
    return f"{type(error).__name__}. {_CHECK_URL}"


class _Lookups:
    """The client, with each failure sorted into the registry's verdict or an outage.

    The Avro deserialiser is given this too, since it makes lookups of its own while it reads a record.
    """

    def __init__(self, client: Any) -> None:
        self._client = client

    def __getattr__(self, name: str) -> Any:
        return getattr(self._client, name)

    def get_schema(self, *args: Any, **options: Any) -> Any:
        return self._ask(self._client.get_schema, *args, **options)

    def get_schema_by_guid(self, *args: Any, **options: Any) -> Any:
        return self._ask(self._client.get_schema_by_guid, *args, **options)

    def get_version(self, *args: Any, **options: Any) -> Any:
        return self._ask(self._client.get_version, *args, **options)

    def _ask(self, lookup: Callable[..., Any], *args: Any, **options: Any) -> Any:
        try:
            found = lookup(*args, **options)
        except Exception as error:
            codes = _codes(error)
            if codes in _VERDICTS:
                raise _NoSchemaError from None
            if codes == (404, 404) and lookup == self._client.get_schema_by_guid and self._is_registry():
                raise _NoSchemaError from None  # a registry from before GUIDs has no such route
            raise _outage(_explain(error)) from None
        if not getattr(getattr(found, "schema", found), "schema_str", None):
            self._client.clear_caches()  # it takes any JSON for a schema, and keeps it
            raise _outage(f"its answer is not a schema. {_CHECK_URL}")
        return found

    def _is_registry(self) -> bool:
        """Whether the registry itself is answering: only it has a code for an id that is not in use."""
        try:
            self._client.get_schema(_MAX_ID)
        except Exception as error:
            return _codes(error) == (404, _SCHEMA_NOT_FOUND)
        return False


def _codes(error: Exception) -> tuple[int | None, int | None]:
    """The HTTP status, and the `error_code` in the body, where a proxy may have put anything."""
    code = getattr(error, "error_code", None)
    return getattr(error, "http_status_code", None), code if isinstance(code, int) else None


class Frames:
    """Decodes records that have a Schema Registry frame, with a cached deserializer for each schema."""

    def __init__(self, client: Any) -> None:
        self._client = _Lookups(client)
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
        except _OutageError:
            raise
        except _NoSchemaError:
            raise UnusableError("unknown_schema", "the Schema Registry no longer has its schema") from None
        except Exception as error:  # each codec has errors of its own for bytes that do not fit
            raise UnusableError("bad_frame", f"it does not fit its schema: {error!s:.200}") from None

    def _learn(self, frame: bytes) -> None:
        """An outage is waited out. Only the registry's own word makes a schema unknown."""
        name = UUID(bytes=frame[1:]) if frame[0] else int.from_bytes(frame[1:])
        if len(self._readers) + len(self._unknown) > _MOST_SCHEMAS:
            self._readers, self._unknown = {}, {}
        is_possible = isinstance(name, UUID) or name <= _MAX_ID
        if is_possible and time.monotonic() >= self._unknown.get(frame, 0):
            try:
                self._readers[frame] = self._reader(frame, name)
                return
            except _NoSchemaError:
                self._unknown[frame] = time.monotonic() + _UNKNOWN_SECONDS
            except _OutageError:
                raise
            except Exception as error:
                raise _outage(f"schema {name} cannot be loaded: {type(error).__name__}") from None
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

    _references(client, schema)  # so that a missing one is asked for once, and not for each record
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
