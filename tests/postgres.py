"""A throwaway server from this machine's PostgreSQL, for the tests and the benchmarks."""

import contextlib
import os
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

MISSING = "needs PostgreSQL's server programs, such as from `apt-get install postgresql`"


@dataclass
class Server:
    folder: Path

    def uri(self, database="postgres"):
        return f"postgresql://postgres@/{database}?host={self.folder}"


def programs():
    """The folder with initdb and pg_ctl, or None. Debian keeps them off the PATH."""
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    return found and Path(found).resolve().parent


@contextlib.contextmanager
def running():
    """A server that listens only on a Unix socket in its own folder."""
    binaries = programs()
    assert binaries, MISSING
    user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
    with tempfile.TemporaryDirectory(prefix="pg-") as folder:

        def control(*arguments):
            command = [binaries / "pg_ctl", "--silent", "-D", folder, *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True)

        if user:
            shutil.chown(folder, user)
        control("init", "-o", "-U postgres --auth=trust --encoding=UTF8 --locale=C.UTF-8 --no-sync")
        control("start", "--log", "log", "-o", f"-h '' -k {folder}")
        try:
            yield Server(Path(folder))
        finally:
            control("stop", "--mode", "immediate")
