"""A throwaway server from the installed PostgreSQL, for the tests and the benchmarks."""

import contextlib
import os
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

MISSING = "needs PostgreSQL's server programs, such as from `apt-get install postgresql`"
_INITDB_OPTIONS = "-U postgres --auth=trust --encoding=UTF8 --locale=C.UTF-8 --no-sync"


@dataclass
class Server:
    """A running server. Its folder holds its data, its settings and its socket."""

    folder: Path

    def uri(self, database="postgres"):
        """Return the address at which the superuser connects without a password."""
        return f"postgresql://postgres@/{database}?host={self.folder}"


def programs():
    """Find the folder with initdb and pg_ctl, or return None."""
    initdb = shutil.which("initdb")
    if initdb is None:  # Debian keeps them off the PATH
        initdb = max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if initdb is None:
        return None
    return Path(initdb).resolve().parent


@contextlib.contextmanager
def running():
    """Yield a new `Server` that listens only on a Unix socket, and remove it afterwards."""
    program_folder = programs()
    assert program_folder, MISSING
    user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root

    with tempfile.TemporaryDirectory(prefix="pg-") as folder:

        def run_pg_ctl(*arguments):
            command = [program_folder / "pg_ctl", "--silent", "-D", folder, *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True)

        if user:
            shutil.chown(folder, user)
        run_pg_ctl("init", "-o", _INITDB_OPTIONS)
        # An empty list of hosts turns TCP off, and -k says where the socket goes.
        run_pg_ctl("start", "--log", "log", "-o", f"-h '' -k {folder}")
        try:
            yield Server(Path(folder))
        finally:
            run_pg_ctl("stop", "--mode", "immediate")
