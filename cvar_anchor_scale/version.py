"""The release number, read by the build and written into stored files."""

__version__ = "0.3.0"
