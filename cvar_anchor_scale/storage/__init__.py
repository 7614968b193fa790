"""Finds, reads and safely writes bytes on disk, in object storage and behind HTTP.

Start at `files`, which treats the three kinds of file alike: `LocalFile` in `local`, `ObjectFile`
in `objects` and `WebFile` in `web`. Each kind has the same members:

- `name` is for messages, and holds no secret.
- `path` ends in the file's name, from which its format is told.
- `address` identifies the file, whichever way it was spelt and whoever signed its URL.
- `read_stamp()` gives its current size and version.
- `open(size)` gives a seekable Arrow file.

This package knows nothing of specs or statistics, and imports no other package of the project.
"""
