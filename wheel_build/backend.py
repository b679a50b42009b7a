"""setuptools' build backend, with a wheel that carries its kernels compiled.

That adds a minute or two to a build, and spares every installation of the wheel the same wait on its first run.
To leave them out: pip install --config-settings precompile=no .
"""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import Any

from setuptools import build_meta
from setuptools.build_meta import (
    build_editable,
    build_sdist,
    get_requires_for_build_editable,
    get_requires_for_build_sdist,
    prepare_metadata_for_build_editable,
    prepare_metadata_for_build_wheel,
)

__all__ = [
    "build_editable",
    "build_sdist",
    "build_wheel",
    "get_requires_for_build_editable",
    "get_requires_for_build_sdist",
    "get_requires_for_build_wheel",
    "prepare_metadata_for_build_editable",
    "prepare_metadata_for_build_wheel",
]

_TO_COMPILE = ("cramjam", "msgspec", "numba", "numpy", "polars", "scipy", "threadpoolctl", "tzdata")
"""The dependencies that the readers and the default detectors import."""


def get_requires_for_build_wheel(config_settings: dict[str, Any] | None = None) -> list[str]:
    required: list[str] = build_meta.get_requires_for_build_wheel(config_settings)
    if not _precompiles(config_settings):
        return required
    dependencies = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    return [*required, "wheel", *(each for each in dependencies if re.split(r"[^\w.-]", each)[0] in _TO_COMPILE)]


def build_wheel(
    wheel_directory: str, config_settings: dict[str, Any] | None = None, metadata_directory: str | None = None
) -> str:
    name: str = build_meta.build_wheel(wheel_directory, config_settings, metadata_directory)
    if _precompiles(config_settings):
        try:
            _add_kernels(Path(wheel_directory, name).absolute())
        except subprocess.CalledProcessError as error:  # the wheel works without them
            print(f"The kernels were not compiled, so a first run will compile them. {error}", file=sys.stderr)
    return name


def _precompiles(config_settings: dict[str, Any] | None) -> bool:
    return bool((config_settings or {}).get("precompile") != "no")


def _add_kernels(wheel: Path) -> None:
    def run(*arguments: str | Path, cwd: Path) -> None:
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        subprocess.run([sys.executable, "-m", *arguments], check=True, cwd=cwd, env=environment)

    with tempfile.TemporaryDirectory() as name:
        run("wheel", "unpack", wheel, cwd=Path(name))
        (unpacked,) = Path(name).iterdir()
        run("regimewatch.pipeline.precompile", cwd=unpacked)
        run("wheel", "pack", unpacked, "--dest-dir", wheel.parent, cwd=Path(name))
