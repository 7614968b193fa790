"""Command lines for the user to type next, which start the program as this process was started.

`cvar-anchor` need not be on the PATH: `make demo` runs it out of .venv-demo/bin, and others use
`python -m cvar_anchor_scale`. The lines never need a `cd`, which would break a relative path to the
program, or a `python -m` that finds the package in the working folder.
"""

from __future__ import annotations

import os
import shlex
import shutil
import sys
from pathlib import Path

_SCRIPT = "cvar-anchor"
_INDENT = "  "
_CONTINUATION = " \\"


def find_launcher() -> list[str]:
    """Return the words that start this program from the working folder."""
    if Path(sys.argv[0]).stem == _SCRIPT:
        return [_shorten_program(sys.argv[0])]
    return [_shorten_program(sys.executable), "-m", "cvar_anchor_scale"]


def format_command(*arguments: str) -> str:
    """Return an indented shell command, continued on further lines where it is too wide."""
    from cvar_anchor_scale.storage.secrets import redact
    from cvar_anchor_scale.terminal import LINE_WIDTH, escape_unprintable

    command = [*find_launcher(), *arguments]
    words = [shlex.quote(redact(word)) for word in command]
    lines = [_INDENT + words[0]]
    for word in words[1:]:
        extended = f"{lines[-1]} {word}"
        if len(extended) + len(_CONTINUATION) <= LINE_WIDTH:
            lines[-1] = extended
        else:
            lines.append(2 * _INDENT + word)
    return escape_unprintable(f"{_CONTINUATION}\n".join(lines))


def _shorten_program(program: str) -> str:
    """Return a program's bare name if the PATH leads to it, and otherwise a path."""
    # Links are not followed: an environment's Python links to one that lacks its packages.
    path = Path(os.path.abspath(program))
    on_path = shutil.which(path.name)
    if on_path and Path(os.path.abspath(on_path)) == path:
        return path.name
    if not path.is_relative_to(Path.cwd()):
        return str(path)

    relative = path.relative_to(Path.cwd())
    if len(relative.parts) == 1:  # The shell would look for a bare name on the PATH.
        return os.path.join(os.curdir, relative)
    return str(relative)
