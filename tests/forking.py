"""Starts `cvar-anchor run` in one fresh process after another, for a test that kills them.

Each process is a fork of this one, so the imports are paid for once. For every job, the test and
this program exchange four lines over stdin and stdout:

1. The test sends the path of a job file.
2. This program answers with the id of the process that runs it.
3. The test kills that process and sends an empty line.
4. This program answers with the process's wait status.
"""

import os
import sys

# The command would import these only when it needs them, which is after the fork.
import cvar_anchor_scale.job.runner
import cvar_anchor_scale.scanning.passes
import cvar_anchor_scale.scanning.reducer  # noqa: F401
from cvar_anchor_scale.cli.main import execute


def start_job(path):
    """Run a job in a child process, and return the child's id."""
    child_id = os.fork()
    if child_id == 0:
        sys.stdout = sys.stderr  # stdout is for the exchange with the test
        os._exit(execute(["run", path]))
    return child_id


def main():
    while path := sys.stdin.readline().strip():
        child_id = start_job(path)
        print(child_id, flush=True)

        # Until the child is reaped its id cannot be reused, so the test never kills a stranger.
        sys.stdin.readline()
        _, status = os.waitpid(child_id, 0)
        print(status, flush=True)


if __name__ == "__main__":
    main()
