"""What can be read: a file, a frame, or several files as one."""

import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

from regimewatch.pipeline.formats.files.frames import Frame
from regimewatch.schemas.errors import InputError

LINE_BITS = 40
"""A record's origin is its file's position, and below that its line in so many bits."""

_STANDARD_INPUT = Path("-")
_NOT_DATA = (".toml", ".md", ".html", ".model")
"""What lies beside the data in a folder that someone works in."""
_PACKED = (".gz", ".bz2", ".xz", ".zst", ".zip")


class File(NamedTuple):
    path: Path
    label: Path
    """What errors call it."""

    @property
    def key(self) -> str:
        """It stands for the Kafka key, so that a folder may hold a file for each device."""
        return Path(self.label.stem).stem if self.label.suffix in _PACKED else self.label.stem


@dataclass(frozen=True, slots=True)
class Files:
    """They are read one after another."""

    members: Sequence[File]
    label: Path
    is_part: bool = False
    """Whether there are others besides."""

    @property
    def may_be_empty(self) -> bool:
        """Whether one of them may, as a log is that has just been rotated."""
        return self.is_part or len(self.members) > 1


Input = Path | Frame | Files


def label_of(data: Input) -> Path:
    """What errors call it."""
    return data if isinstance(data, Path) else data.label


def files_of(data: Input) -> Sequence[File]:
    return [File(data, data)] if isinstance(data, Path) else data.members if isinstance(data, Files) else []


def place_of(data: Input, origin: int) -> str:
    """A record's line, and its file if there are several."""
    files, line = files_of(data), origin % 2**LINE_BITS
    return f"{line} of {files[origin >> LINE_BITS].label}" if files[1:] else str(line)


@contextmanager
def open_inputs(paths: Sequence[Path]) -> Iterator[Files]:
    """A folder stands for the files in it, and "-" for standard input. A pipe is kept on disk, to be read again."""
    with ExitStack() as stack:
        members = []
        for path in dict.fromkeys(paths):
            if path == _STANDARD_INPUT:
                members.append(File(_kept(sys.stdin.buffer, stack), Path("stdin")))
            elif path.is_fifo():
                members.append(File(_kept(stack.enter_context(path.open("rb")), stack), path))
            else:
                members += [File(each, each) for each in (_files_in(path) if path.is_dir() else [path])]
        yield Files(members, paths[0] if len(paths) == 1 and paths[0].is_dir() else _label(members))


def _label(members: Sequence[File]) -> Path:
    first = members[0].label
    return Path(f"{first} and {len(members) - 1:,} more") if members[1:] else first


def _files_in(folder: Path) -> list[Path]:
    """At any depth, but for hidden ones and marks such as Spark's _SUCCESS."""
    found = sorted(
        path
        for path in folder.rglob("*")
        if path.is_file()
        and path.suffix not in _NOT_DATA
        and not any(part.startswith((".", "_", "~$")) for part in path.relative_to(folder).parts)
    )
    if not found:
        raise InputError(f"The folder {folder} holds no file of data. Name one that does.")
    return found


def _kept(pipe: IO[bytes], stack: ExitStack) -> Path:
    try:
        copy = stack.enter_context(tempfile.NamedTemporaryFile(prefix="regimewatch-"))  # noqa: SIM115
        shutil.copyfileobj(pipe, copy)
        copy.flush()
    except OSError as error:
        raise InputError(f"The input cannot be kept in a temporary file: {error.strerror}. Set TMPDIR.") from None
    return Path(copy.name)
