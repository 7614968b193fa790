"""Times the steps of a run, and logs when each starts and ends."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

_log = logging.getLogger(__name__)


class Steps:
    """The steps that a run has finished.

    Attributes:
        seconds: How long each took, by name, as the manifest has it.
    """

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def time(self, name: str) -> Iterator[None]:
        """Run the body as a step. The fields of its log records are those of `--log-json`."""
        _log.info("Starting: %s.", name, extra={"fields": {"event": "step_started", "step": name}})
        start = time.perf_counter()
        yield
        seconds = round(time.perf_counter() - start, 3)
        self.seconds[name] = seconds
        fields = {"event": "step_finished", "step": name, "seconds": seconds}
        _log.info("Finished: %s, in %.1f s.", name, seconds, extra={"fields": fields})
