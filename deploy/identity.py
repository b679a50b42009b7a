"""Lets root run Postgres, which refuses user id 0, without a new account or wider permissions on any folder."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

from regimewatch.schemas.errors import ServiceError

_NOBODY = 65534
"""The user and group id of `nobody`."""


@dataclass(frozen=True)
class Identity:
    """A user to run Postgres as, and how to become it."""

    prefix: tuple[str, ...] = ()  # Goes before the command.
    owner: int | None = None  # Who must own the data on disk, if that needs arranging.

    def take(self, folder: Path) -> None:
        """Postgres insists on owning its data folder."""
        if self.owner is not None and folder.stat().st_uid != self.owner:
            for path in [*folder.rglob("*"), folder]:  # The folder last, so that an interrupted change is redone.
                os.chown(path, self.owner, self.owner, follow_symlinks=False)


# Needs no privilege: the process is `nobody` in a user namespace, and still the owner of root's files.
NAMESPACED = Identity(("unshare", "--user", f"--map-user={_NOBODY}", f"--map-group={_NOBODY}"), owner=0)

# For containers, which often forbid user namespaces: really `nobody`, but able to pass through private folders.
DEMOTED = Identity(
    (
        "setpriv",
        f"--reuid={_NOBODY}",
        f"--regid={_NOBODY}",
        "--clear-groups",
        "--securebits=+no_setuid_fixup",  # Without it, access(2) ignores the capability.
        "--inh-caps=+dac_override",
        "--ambient-caps=+dac_override",
        "--pdeathsig=keep",
    ),
    owner=_NOBODY,
)


def choose_identity(program: Path, folder: Path) -> Identity:
    """The first identity that can run `program` and write in `folder`."""
    if os.geteuid() != 0:
        return Identity()
    for identity in (NAMESPACED, DEMOTED):
        try:
            trial = subprocess.run([*identity.prefix, "test", "-x", program, "-a", "-w", folder], capture_output=True)
        except OSError:
            continue
        if trial.returncode == 0:
            return identity
    raise ServiceError(
        "it does not run as root, and neither `unshare` nor `setpriv` can give it another user here. "
        "Run as an ordinary user."
    )
