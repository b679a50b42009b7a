"""setuptools' build backend, with two things added to what is built.

The page's chart library is copied from the package plotly, whose other 60 MB few users need.

A wheel also gets its kernels, compiled. That adds a minute or two to a build, and spares every installation of the
wheel the same wait on its first run. To leave them out: pip install --config-settings precompile=no .
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from setuptools import build_meta
from setuptools.build_meta import (
    build_sdist,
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

Settings = dict[str, Any] | None

_TO_COMPILE = ("backports.zstd", "cramjam", "msgspec", "numba", "numpy", "polars", "tzdata")
"""The dependencies that the readers and the default detectors import."""


def get_requires_for_build_editable(config_settings: Settings = None) -> list[str]:
    return [*build_meta.get_requires_for_build_editable(config_settings), _plotly()]


def build_editable(
    wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None
) -> str:
    _copy_chart_library()
    return str(build_meta.build_editable(wheel_directory, config_settings, metadata_directory))


def get_requires_for_build_wheel(config_settings: Settings = None) -> list[str]:
    required = [*build_meta.get_requires_for_build_wheel(config_settings), _plotly()]
    if not _precompiles(config_settings):
        return required
    dependencies = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    return [*required, "wheel", *(each for each in dependencies if re.split(r"[^\w.-]", each)[0] in _TO_COMPILE)]


def build_wheel(wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None) -> str:
    _copy_chart_library()
    name: str = build_meta.build_wheel(wheel_directory, config_settings, metadata_directory)
    if _precompiles(config_settings):
        try:
            _add_kernels(Path(wheel_directory, name).absolute())
        except subprocess.CalledProcessError as error:  # the wheel works without them
            print(f"The kernels were not compiled, so a first run will compile them. {error}", file=sys.stderr)
    return name


def _plotly() -> str:
    """The version that the page is tested with."""
    return str(re.findall(r"^plotly==\S+", Path("constraints.txt").read_text(encoding="utf-8"), re.MULTILINE)[0])


def _copy_chart_library() -> None:
    if (spec := find_spec("plotly")) and spec.origin:  # a build without isolation may lack it
        shutil.copyfile(Path(spec.origin).parent / "package_data/plotly.min.js", "console/web/plotly.min.js")


def _precompiles(config_settings: Settings) -> bool:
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
