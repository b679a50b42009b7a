"""Fetches the Kafka broker's jars from Maven, once for each user."""

import logging
import shutil
from collections.abc import Callable
from logging.handlers import BufferingHandler
from pathlib import Path

from regimewatch.schemas.errors import ServiceError

from .cache import cache_folder, downloading
from .process import Process

KAFKA_VERSION = "4.2.0"

_ARTIFACTS = (
    ("org.apache.kafka", "kafka_2.13", KAFKA_VERSION),
    ("org.slf4j", "slf4j-simple", "1.7.36"),  # Kafka brings no logging back end.
)
_COPY_GOAL = "org.apache.maven.plugins:maven-dependency-plugin:2.8:copy-dependencies"


def kafka_jars(progress: Callable[[str], None]) -> Path:
    """The folder that holds the broker's class path. It appears whole or not at all."""
    jars = cache_folder() / f"kafka-{KAFKA_VERSION}"
    if jars.is_dir():
        return jars

    progress(f"Downloading Apache Kafka {KAFKA_VERSION} to {jars} (first run only)")
    with downloading() as scratch:
        if not jars.is_dir():
            draft = scratch / "jars"
            draft.mkdir()
            if mvn := shutil.which("mvn"):
                _fetch_with_maven(Path(mvn).absolute(), draft)
            else:
                _fetch_with_jgo(draft)
            draft.rename(jars)
    return jars


def _fetch_with_maven(mvn: Path, target: Path) -> None:
    dependencies = "".join(
        f"<dependency><groupId>{group}</groupId><artifactId>{name}</artifactId><version>{version}</version></dependency>"
        for group, name, version in _ARTIFACTS
    )
    target.with_name("pom.xml").write_text(
        "<project><modelVersion>4.0.0</modelVersion>"
        "<groupId>regimewatch</groupId><artifactId>broker</artifactId><version>1</version>"
        f"<dependencies>{dependencies}</dependencies></project>"
    )
    options = ["--batch-mode", "--quiet", "--strict-checksums", "-DincludeScope=runtime"]
    maven = Process([mvn, *options, _COPY_GOAL, f"-DoutputDirectory={target}"], target.with_name("mvn.log"))
    if maven.wait() != 0:
        # Maven states the cause first, and follows it with boilerplate.
        cause = next((line for line in maven.output().splitlines() if "[ERROR]" in line), maven.cause())
        raise ServiceError(
            f"mvn could not download it: {cause[:600]}\nCheck the network, and any mirror in ~/.m2/settings.xml."
        )


def _fetch_with_jgo(target: Path) -> None:
    from jgo.maven import MavenContext  # Slow to import, and seldom needed.

    # jgo writes downloads in place, so a repository that outlived an interruption could hold half a jar.
    context = MavenContext(repo_cache=target.with_name("repository"))
    warnings = BufferingHandler(capacity=10_000)
    warnings.setLevel(logging.WARNING)
    logger = logging.getLogger("jgo")
    logger.addHandler(warnings)
    try:
        wanted = [context.create_dependency(":".join(artifact)) for artifact in _ARTIFACTS]
        direct, transitive = context.resolver.resolve(wanted)
        for dependency in [*direct, *(each for each in transitive if each.scope in ("compile", "runtime"))]:
            shutil.copy(dependency.artifact.resolve(), target)
    except Exception as error:  # jgo has no error type of its own.
        raise ServiceError(
            f"it could not be downloaded: {error}\n"
            "Check the network. Behind a Maven mirror, install mvn, which reads ~/.m2/settings.xml."
        ) from error
    finally:
        logger.removeHandler(warnings)
    # jgo only warns of a bad checksum.
    for record in warnings.buffer:
        if "checksum mismatch" in record.getMessage().lower():
            raise ServiceError(f"its download is damaged. {record.getMessage()}. Try again.")
