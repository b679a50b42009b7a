"""Makes the local services lose what they had acknowledged."""

import shutil
import subprocess


class Replica:
    """A physical copy of Postgres as it is now, which gets none of the later commits."""

    def __init__(self, postgres):
        self._postgres, self._copy = postgres, postgres.directory / "replica"
        command = [postgres.binaries / "pg_basebackup", "--checkpoint=fast", "--no-sync", "-D", self._copy]
        subprocess.run([*command, "-d", postgres.url], check=True, timeout=300)

    def take_over(self):
        """The primary dies, and the replica comes up at its address."""
        self._postgres.kill()
        shutil.rmtree(self._postgres.directory / "data")
        self._copy.rename(self._postgres.directory / "data")
        self._postgres.start()


class Tail:
    """All that is written to a partition from now on."""

    def __init__(self, kafka, topic, partition):
        self._folder = kafka.directory / "data" / f"{topic}-{partition}"
        self._segment = max(self._folder.glob("*.log"))
        self._size = self._segment.stat().st_size

    def lose(self):
        """The broker must have been killed, as by a power cut before its page cache was written."""
        for file in self._folder.glob("0*"):
            if file.stem > self._segment.stem:
                file.unlink()
        with self._segment.open("r+b") as file:
            file.truncate(self._size)
