"""Short names for the types of NumPy arrays, for annotations throughout the package.

A name gives only the type of the elements. An array's shape is stated in the docstring of the
function that takes or returns it.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]  # of any width, signed or not
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.uint32]  # codes into a dictionary of distinct values
