"""How to reach Kafka and Postgres. Secrets are read only when a connection is made, and never shown."""

import os
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from regimewatch.schemas.durations import DAY, Duration
from regimewatch.schemas.errors import ConfigError

BROKERS_VARIABLE = "REGIMEWATCH_BROKERS"
DATABASE_VARIABLE = "REGIMEWATCH_DATABASE_URL"

_TOKEN_PROPERTIES = ("sasl.oauthbearer.method", "enable.sasl.oauthbearer.unsecure.jwt")  # librdkafka's own sources


class Source(Struct, frozen=True, forbid_unknown_fields=True):
    """Where a secret is kept: `{ env = "NAME" }` or `{ file = "path" }`."""

    env: str | None = None
    file: str | None = None

    def __post_init__(self) -> None:
        if (self.env is None) == (self.file is None):
            raise ValueError('write { env = "NAME" } or { file = "path" }')


Secret = str | Source


def reveal(secret: Secret, setting: str) -> str:
    if isinstance(secret, str):
        return secret
    if secret.env is not None:
        if not os.environ.get(secret.env):
            raise ConfigError(f"{setting} is to come from the variable {secret.env}, which is not set. Set it.")
        return os.environ[secret.env]
    try:
        return Path(secret.file or "").read_text().rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not text"
        raise ConfigError(
            f"{setting} is to come from {secret.file}, which cannot be read: {cause}. Check it."
        ) from None


def from_environment(variable: str) -> Secret | None:
    """The variable's value, or the file that `<variable>_FILE` names."""
    file = os.environ.get(f"{variable}_FILE")
    return os.environ.get(variable) or (Source(file=file) if file else None)


class Kafka(Struct, kw_only=True):
    """The table [kafka]: the brokers, how to sign in to them, and the number of shards."""

    brokers: str = "localhost:9092"
    """`REGIMEWATCH_BROKERS` overrides it."""
    shards: Annotated[int, Meta(ge=1, le=1024)] = 8
    """The most workers that can share a stream with keys. It is fixed when the stream first runs."""
    replication_factor: Annotated[int, Meta(ge=1, le=32767)] | None = None
    """Of the topics that the pipeline makes. Without it, the broker's default applies."""
    tls: bool = False
    """Uses TLS, with the system's certificates unless `ca_file` is set."""
    ca_file: str | None = None
    """The authority that signed the brokers' certificates."""
    certificate_file: str | None = None
    """A client certificate."""
    key_file: str | None = None
    """The client certificate's key."""
    key_password: Secret | None = None
    """The password of that key."""
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] | None = None
    """How to sign in."""
    sasl_username: Secret | None = None
    """The user, for PLAIN and SCRAM."""
    sasl_password: Secret | None = None
    """That user's password."""
    sasl_token_provider: Literal["aws-msk-iam"] | None = None
    """With OAUTHBEARER, signs in to Amazon MSK with IAM."""
    aws_region: Annotated[str, Meta(pattern=r"^[a-z0-9-]+$")] | None = None
    """The region of the MSK cluster."""
    schema_registry: Secret | None = None
    """Its URL, which may hold a user and a password. `REGIMEWATCH_SCHEMA_REGISTRY` overrides it."""
    schema_registry_ca_file: str | None = None
    """Without it, `ca_file` serves, and without that the public authorities."""
    schema_registry_certificate_file: str | None = None
    """A client certificate, if the registry asks for one."""
    schema_registry_key_file: str | None = None
    """That certificate's key."""
    schema_registry_key_password: Secret | None = None
    """The password of that key."""
    properties: dict[str, Secret | int | bool] = {}
    """Properties of librdkafka, for every client."""

    def __post_init__(self) -> None:
        self._check_sasl()
        has_key = self.schema_registry_key_file or self.schema_registry_key_password
        if has_key and not self.schema_registry_certificate_file:
            raise ValueError("a key for the Schema Registry needs `schema_registry_certificate_file`. Add it")

    def _check_sasl(self) -> None:
        if (self.sasl_token_provider is None) != (self.aws_region is None):
            raise ValueError('`sasl_token_provider = "aws-msk-iam"` and `aws_region` go together. Add the other')
        if self.sasl_mechanism != "OAUTHBEARER":
            if self.sasl_token_provider:
                raise ValueError('`sasl_token_provider` needs `sasl_mechanism = "OAUTHBEARER"`. Set that')
            if len({each is None for each in (self.sasl_mechanism, self.sasl_username, self.sasl_password)}) > 1:
                raise ValueError(
                    "SASL needs all of `sasl_mechanism`, `sasl_username` and `sasl_password`. Add the rest"
                )
        elif self.sasl_username is not None or self.sasl_password is not None:
            raise ValueError("OAUTHBEARER signs in with a token. Remove `sasl_username` and `sasl_password`")
        elif bool(self.sasl_token_provider) == any(name in self.properties for name in _TOKEN_PROPERTIES):
            raise ValueError(
                "OAUTHBEARER needs one source of tokens. Set either `sasl_token_provider`, or "
                "`sasl.oauthbearer.method` in `properties`"
            )

    def __repr__(self) -> str:
        return f"Kafka({self.brokers!r}, ...)"

    def client_settings(self) -> dict[str, str | int | bool]:
        """As librdkafka names them."""
        tls = self.tls or self.ca_file or self.certificate_file or self.sasl_token_provider  # MSK takes no less
        protocol = ("sasl_" if self.sasl_mechanism else "") + ("ssl" if tls else "plaintext")
        given: dict[str, Secret | int | None] = {
            "bootstrap.servers": self.brokers,
            "security.protocol": protocol,
            "ssl.ca.location": self.ca_file,
            "ssl.certificate.location": self.certificate_file,
            "ssl.key.location": self.key_file,
            "ssl.key.password": self.key_password,
            "sasl.mechanism": self.sasl_mechanism,
            "sasl.username": self.sasl_username,
            "sasl.password": self.sasl_password,
            **self.properties,
        }
        return {
            name: reveal(value, f"Kafka's {name}") if isinstance(value, Source) else value
            for name, value in given.items()
            if value is not None
        }


class Postgres(Struct, kw_only=True):
    """The table [postgres]: the database, and how long it keeps scores and windows."""

    url: Secret = "postgresql://localhost/regimewatch"
    """As psql takes it. `REGIMEWATCH_DATABASE_URL` overrides it."""
    keep_scores: Duration = Duration(30 * DAY)
    """How long each window's scores are kept after they were stored."""
    keep_windows: Duration = Duration(7 * DAY)
    """The same for the readings and the mix of events, which training and the page use. `"0s"` stores none."""

    def __repr__(self) -> str:
        return "Postgres(...)"
