"""Decides which files in a folder are no part of its data, on disk and in object storage alike.

Two kinds of name are left out. A *bookkeeping* name, such as _SUCCESS or .git, is known to hold no
rows, and is left out silently. Any other *hidden* name only follows the convention for unfinished
files, so leaving it out earns a warning if the file looks like data.
"""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

from cvar_anchor_scale.errors import format_list, warn

_BOOKKEEPING_NAME = re.compile(
    r"""
      _(SUCCESS | temporary | (started|committed)_\w+)      # the state of Hadoop and Spark jobs
    | \.(spark|hive)-staging.*
    | _(metadata | common_metadata | spark_metadata)        # summaries of a folder's files
    | _delta_log | \.hoodie                                 # the logs of table formats
    | .*\.crc | .*_\$folder\$                               # Hadoop's checksums and folder markers
    | __MACOSX | \.DS_Store | \._.*                         # macOS
    | __pycache__ | \.git | \.ipynb_checkpoints
    | \.cvar-anchor-.*                                      # our own temporary files
    """,
    re.VERBOSE,
)
_DATA_ENDING = re.compile(r"\.(parquet|pq|[ct]sv|txt)(\.(gz|zst|bz2|lz4))?$", re.IGNORECASE)
_MOST_PATHS_IN_WARNING = 4


def is_bookkeeping(name: str) -> bool:
    """Whether writers and tools give this name to a file or folder that is certainly not data."""
    return _BOOKKEEPING_NAME.fullmatch(name) is not None


def _is_hidden_folder(name: str) -> bool:
    """Whether a folder is hidden. One that gives a column's value, such as "_day=3", is not."""
    return name.startswith((".", "_")) and "=" not in name


def drop_hidden_paths(paths: Sequence[str], prefix_length: int) -> list[str]:
    """Return the paths without a bookkeeping or hidden name, and warn of hidden ones like data.

    Writers keep unfinished files under names that begin with a dot, and in folders that begin with
    a dot or an underscore. The first `prefix_length` characters of every path are the folder that
    the user named, and may hold any names.
    """
    kept = []
    hidden_data = []
    for path in paths:
        names = path[prefix_length:].replace(os.sep, "/").split("/")
        if any(map(is_bookkeeping, names)):
            continue

        *folder_names, file_name = names
        is_hidden = file_name.startswith(".") or any(map(_is_hidden_folder, folder_names))
        if not is_hidden:
            kept.append(path)
        elif _DATA_ENDING.search(file_name):
            hidden_data.append(path)

    if hidden_data:
        warn(
            f"Left out, as they are hidden: {format_list(hidden_data, _MOST_PATHS_IN_WARNING)}. "
            "If they hold rows, name them as sources."
        )
    return kept
