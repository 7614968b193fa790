"""Holds BLAS, the library behind NumPy's linear algebra, to one thread while matrices are small.

On a small matrix, waiting for the other threads costs more than the work itself. Fitting,
evaluation and selection therefore do their linear algebra inside `limit_blas_threads`.
"""

from __future__ import annotations

import importlib
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

# A design with more columns than this is wide. Its fits go through the span of the environments.
MOST_NARROW_COLUMNS = 200

# With more columns than this, the solver calls SciPy.
_MOST_COLUMNS_WITHOUT_SCIPY = MOST_NARROW_COLUMNS // 2

# Up to this many columns a factorisation takes milliseconds, and on a busy computer threads made
# it ten times slower.
_MOST_COLUMNS_FOR_ONE_THREAD = 1_500


class _SharedLimit:
    """A limit of one BLAS thread, which several Python threads may hold at the same time.

    The limit applies to the whole process. So the first thread to enter sets it, and the last one
    to leave lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_holders = 0
        self._active_limit = ExitStack()
        self._controller: ThreadpoolController | None = None
        self._controller_has_scipy = False

    def __enter__(self) -> None:
        with self._lock:
            if self._n_holders == 0:
                limit = self._get_controller().limit(limits=1, user_api="blas")
                self._active_limit.callback(limit.restore_original_limits)
            self._n_holders += 1

    def __exit__(self, *_error: object) -> None:
        with self._lock:
            self._n_holders -= 1
            if self._n_holders == 0:
                self._active_limit.close()

    def _get_controller(self) -> ThreadpoolController:
        """Return a controller of all the BLAS libraries that are loaded."""
        from threadpoolctl import ThreadpoolController

        # A new controller searches the process for libraries, which takes longer than a small fit.
        # So it is kept until SciPy is imported, which brings a second BLAS.
        has_scipy = "scipy.linalg" in sys.modules
        if self._controller is None or has_scipy != self._controller_has_scipy:
            self._controller = ThreadpoolController()
            self._controller_has_scipy = has_scipy
        return self._controller


_ONE_THREAD = _SharedLimit()


@contextmanager
def limit_blas_threads(n_columns: int) -> Iterator[None]:
    """Run the body with one BLAS thread, unless matrices of `n_columns` columns gain from more."""
    if n_columns > _MOST_COLUMNS_FOR_ONE_THREAD:
        yield
        return

    if n_columns > _MOST_COLUMNS_WITHOUT_SCIPY:
        # The limit reaches only libraries that are loaded already.
        importlib.import_module("scipy.linalg")
    with _ONE_THREAD:
        yield
